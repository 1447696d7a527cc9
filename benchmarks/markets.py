"""Simulated markets and books, written as the files that users give."""

import numpy as np
import yaml

EURUSD_SPOT = 1.257


def _write(folder, name, market, maturity, k, vol):
    forward = market["spot"] * np.exp((market["rate"] - market["dividend"]) * maturity)
    rows = np.c_[maturity, forward * np.exp(k), vol]
    header = "maturity,strike,implied_vol"
    np.savetxt(folder / f"{name}.csv", rows, "%.8f,%.6f,%.6f", header=header, comments="")
    (folder / f"{name}.yaml").write_text(
        yaml.safe_dump({"market": market, "quotes": f"{name}.csv"})
    )
    return folder / f"{name}.yaml"


def _ssvi(maturities, deviations, short_vol, long_vol, rho, eta):
    """Gatheral and Jacquier's surface with a power law, which no Heston model fits."""
    maturity = np.repeat(maturities, len(deviations))
    variance = maturity * (long_vol + (short_vol - long_vol) * np.exp(-maturity / 1.5)) ** 2
    k = np.tile(deviations, len(maturities)) * np.sqrt(variance)
    bend = k * eta / (variance**0.45 * (1 + variance) ** 0.55)
    total = variance / 2 * (1 + rho * bend + np.sqrt((bend + rho) ** 2 + 1 - rho**2))
    return maturity, k, np.sqrt(total / maturity)


def equity_chain(folder, maturities=18, strikes=50):
    smiles = np.geomspace(0.1, 8, maturities), np.linspace(-4.0, 2.0, strikes)
    market = {"spot": 5000.0, "rate": 0.04, "dividend": 0.013}
    return _write(folder, "equity", market, *_ssvi(*smiles, 0.15, 0.2, -0.72, 1.05))


def fx_surface(folder, tenors=200, strikes=15):
    days = np.round(np.geomspace(7, 3650 - tenors, tenors)) + np.arange(tenors)
    smiles = days / 365, np.linspace(-2.0, 1.8, strikes)
    market = {"spot": 1.25, "rate": 0.03, "dividend": 0.015}
    return _write(folder, "fx", market, *_ssvi(*smiles, 0.09, 0.115, -0.2, 0.75))


def knock_outs(folder, count=200):
    """No two share a maturity, a strike or a barrier. A fifth have two barriers."""
    random, lines = np.random.default_rng(1), ["product,type,maturity,strike,lower,upper"]
    for _ in range(count):
        maturity, side = random.uniform(0.1, 3.0), random.choice(5)
        deviations = random.uniform([-0.4, -2.0, 0.7], [0.4, -0.7, 2.0])
        strike, lower, upper = EURUSD_SPOT * np.exp(0.11 * np.sqrt(maturity) * deviations)
        levels = f"{lower:.4f}" * bool(side < 3), f"{upper:.4f}" * bool(side > 1)
        kind = random.choice(["call", "put"])
        lines.append(f"knock_out,{kind},{maturity:.4f},{strike:.4f},{','.join(levels)}")
    (folder / "knock_outs.csv").write_text("\n".join(lines) + "\n")
    return folder / "knock_outs.csv"


def simulated_book(folder):
    (folder / "simulated.csv").write_text(
        "product,type,maturity,strike,fixings,start\n"
        "asian,call,1,1.26,12,\n"
        "asian,put,2,1.22,24,\n"
        "forward_start,call,2,1,,1\n"
    )
    return folder / "simulated.csv"

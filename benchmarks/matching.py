"""Matching exotics: the time and the errors, and how well tenors that are left out are priced."""

import csv
from pathlib import Path

import numpy as np
import yaml

import otlsv_cli
from otlsv_cli import Trade

ROOT = Path(__file__).parents[1]
TOUCHES = (
    {"product": "one_touch", "lower": -1.1},
    {"product": "one_touch", "upper": 1.0},
    {"product": "no_touch", "lower": -1.0, "upper": 0.9},
)  # levels are in deviations from the spot
BARRIERS = (
    {"product": "knock_out", "type": "call", "strike": 0.0, "upper": 1.3},
    {"product": "knock_out", "type": "put", "strike": 0.0, "lower": -1.5},
    {"product": "knock_in", "type": "call", "strike": 0.2, "lower": -0.5},
)


def config_of(name, **changes):
    config = yaml.safe_load((ROOT / "configs" / name).read_text())
    return config | {"quotes": ROOT / "configs" / config["quotes"]} | changes


def trade_of(exotic):
    return Trade(
        **{key: term for key, term in exotic.items() if key not in ("price", "bid", "ask")}
    )


def simulated(config, kinds, vol, mixings):
    """Return exotics priced by the classical model, at another mixing for each maturity."""
    exotics = []
    for maturity, mixing in mixings.items():
        model = otlsv_cli.calibrate(config | {"model": "classical", "mixing": mixing})
        for kind in kinds:
            terms = kind | {"maturity": maturity}
            for level in {"strike", "lower", "upper"} & kind.keys():
                terms[level] = model.surface.spot * float(np.exp(kind[level] * vol * maturity**0.5))
            exotics.append(terms | {"price": otlsv_cli.price(model, [Trade(**terms)])[0].price})
    return exotics


def tolerances_outside(row, price):
    low, high = row["bid"] or row["market_price"], row["ask"] or row["market_price"]
    return abs(price - np.clip(price, low, high)) / row["tolerance"]


def report(name, config, exotics):
    result = otlsv_cli.calibrate(config | {"exotics": exotics, "match_exotics": True})
    summary, rows = result.summary, result.summary["exotics"]
    before, after = (
        max(tolerances_outside(row, row[key]) for row in rows)
        for key in ("price_before", "model_price")
    )
    values = otlsv_cli.price(result, list(map(trade_of, exotics)), method="mc", paths=400_000)
    gap = max(abs(v.price - r["model_price"]) / v.stderr for v, r in zip(values, rows, strict=True))
    cells = f"{summary['seconds']:.1f} | {before:.0f} | {after:.2f} | {summary['max_miss_bp']:.2f}"
    print(f"| {name} | {result.status} | {cells} | {gap:.1f} |", flush=True)


def leave_out(config, touches):
    print("| left out | best single mixing | its worst error | matched to the rest |")
    for maturity in sorted({touch["maturity"] for touch in touches}):
        out = [touch for touch in touches if touch["maturity"] == maturity]
        rest = config | {"mixing": "fit", "exotics": [t for t in touches if t not in out]}
        errors = []
        for matches in (False, True):
            model = otlsv_cli.calibrate(rest | {"match_exotics": matches})
            values = otlsv_cli.price(model, list(map(trade_of, out)))
            errors.append(max(abs(v.price - t["price"]) for v, t in zip(values, out, strict=True)))
        mixing = model.summary["mixing"]
        print(f"| {maturity:g} | {mixing:.2f} | {errors[0]:.4f} | {errors[1]:.4f} |", flush=True)


def main():
    with (ROOT / "data/eurusd_touches.csv").open() as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    numbers = ("maturity", "lower", "upper", "price")
    touches = [
        {"product": row["product"]} | {key: float(row[key]) for key in numbers if row[key]}
        for row in rows
    ]
    spreads = [t | {"bid": t["price"] - 0.005, "ask": t["price"] + 0.005} for t in touches]
    fx = config_of("eurusd_2012-08-23.yaml", mixing=0.63)
    equity = config_of("heston_example2.yaml", mixing=0.6)
    equity["heston"] = {"kappa": 1.5, "theta": 0.07, "xi": 0.6, "eta_bar": -0.7, "v0": 0.04}
    falling = {0.25: 0.8, 0.5: 0.7, 0.75: 0.6, 1.0: 0.5}
    print("| quotes | status | solve, s | before | after | vanillas, bp | Monte Carlo |")
    for mixing in (0.63, 0.3, 1.0):
        report(f"EUR/USD touches, mixing {mixing:g}", fx | {"mixing": mixing}, touches)
    report("EUR/USD touches with spreads", fx, spreads)
    report("EUR/USD barrier options", fx, simulated(fx, BARRIERS, 0.11, falling))
    report("Equity touches", equity, simulated(equity, TOUCHES, 0.23, falling))
    report("Equity barrier options", equity, simulated(equity, BARRIERS, 0.23, falling))
    leave_out(fx, touches)


if __name__ == "__main__":
    main()

"""Roughness, gamma noise, error and time on EUR/USD, by rounds of smoothing."""

from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from otlsv_cli.api.calibrate import load_job, run_job
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.numerics.european import EuropeanLevels, european_prices
from otlsv_cli.numerics.forward import surface_sweep
from otlsv_cli.products.trade import Trade

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"


def total_variation(surface):
    """Sum |change of ln L| across x, per step, over the central 99% of x and V up to 4 E[V]."""
    mesh = EuropeanLevels(surface, surface.t[-1:], np.zeros(1)).mesh(1)
    below = surface_sweep(mesh, surface).cumsum(axis=1)
    total = 0.0
    for end, leverage in zip(surface.t[1:], surface.leverage(), strict=True):
        share = np.interp(surface.x, mesh.x, below[np.argmin(np.abs(mesh.t[1:] - end))])
        likely = leverage[(share > 0.005) & (share < 0.995)]
        likely = likely[:, surface.v[1:] < 4 * surface.heston.mean_variance(end)]
        total += np.abs(np.diff(np.log(likely), axis=0)).sum(axis=0).mean()
    return total / len(surface.sigma2)


def noise(values):
    """The rms fourth difference, which a smooth curve hardly has, as a share of the peak."""
    return np.sqrt(np.mean(np.diff(values, 4) ** 2)) / 16 / np.abs(values).max()


def greek_noise(surface, maturity=0.25):
    """Return the noise across strikes of gamma in the spot, and of gamma in the strike."""
    strikes = surface.spot * np.linspace(0.9, 1.1, 41)
    trades = [Trade(id=str(strike), strike=strike, maturity=maturity) for strike in strikes]
    gammas = [value.gamma for value in price_pde(surface, trades, greeks=True)]
    k = np.log(strikes / surface.forward_at(maturity))
    calls = european_prices(surface, np.full(41, maturity), k).price + np.maximum(-np.expm1(k), 0)
    return noise(gammas), noise(np.diff(calls, 2))


def main():
    job = load_job(CONFIG)
    print("| rounds | s | solves | max bp | variation | gamma noise | density noise |")
    print("|---" * 7 + "|")
    for rounds in (0, 2, 4, 8, 12):
        config = replace(job.settings, solver=replace(job.settings.solver, smoothing=rounds))
        results = [run_job(replace(job, settings=config)) for _ in range(5)]
        seconds = median(result.summary["seconds"] for result in results)
        summary, surface = results[0].summary, results[0].surface
        gamma, density = greek_noise(surface)
        print(
            f"| {rounds} | {seconds:.2f} | {summary['evaluations']} "
            f"| {summary['max_error_bp']:.2f} | {total_variation(surface):.2f} "
            f"| {gamma:.2%} | {density:.2%} |"
        )


if __name__ == "__main__":
    main()

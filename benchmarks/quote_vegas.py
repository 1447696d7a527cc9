"""Vegas by quote on EUR/USD, against bumping each quote and calibrating again."""

import time
from pathlib import Path

import numpy as np

from otlsv_cli.api.calibrate import load_job, run_job
from otlsv_cli.api.price import quote_vegas
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.market.quotes import Targets
from otlsv_cli.products.trade import Trade

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"
BUMP = 5e-4
TRADES = [
    Trade(id="up-and-out call", product="knock_out", strike=1.25, upper=1.42, maturity=1.0),
    Trade(id="double no-touch", product="no_touch", lower=1.1, upper=1.4, maturity=1.5),
    Trade(id="American put", product="american", type="put", strike=1.25, maturity=2.0),
    Trade(id="variance swap", product="variance_swap", maturity=1.0),
]


def main():
    job = load_job(CONFIG)
    config, targets, base = job.settings, job.prepared.targets, run_job(job)
    quote_vegas(base, TRADES)  # loads the kernels
    start = time.perf_counter()
    vegas = quote_vegas(base, TRADES)
    direct = time.perf_counter() - start

    def prices(bump):
        bumped = Targets.exact(targets.maturity, targets.k, targets.vol + bump)
        settings = config.reference, config.grid, config.solver
        surface = calibrate_model(bumped, job.prepared.market, *settings).surface
        return np.array([value.price for value in price_pde(surface, TRADES)])

    start = time.perf_counter()
    bumps = BUMP * np.eye(len(targets))
    expected = np.transpose([prices(bump) - prices(-bump) for bump in bumps]) * 0.01 / (2 * BUMP)
    print(f"from the dual {direct:.1f} s, by bumping {time.perf_counter() - start:.0f} s")
    for trade, found, row in zip(TRADES, vegas, expected, strict=True):
        print(f"{trade.id}: {np.abs(found - row).max() / np.abs(row).max():.2%} of the largest")


if __name__ == "__main__":
    main()

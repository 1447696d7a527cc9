"""Vegas on EUR/USD with matched touches, against bumping quotes and calibrating again."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from otlsv_cli import Trade, book_vegas, price
from otlsv_cli.api.calibrate import load_job, run_job
from otlsv_cli.calibration.market.exotics import QuotedExotics
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.market.quotes import Targets

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_touches.yaml"
MIXING = 0.63
VOL_BUMP, PRICE_BUMP = 1e-3, 5e-3  # large beside the tolerances at which the matching stops
TRADES = [
    Trade(id="one-touch", product="one_touch", upper=1.38, maturity=0.75),
    Trade(id="up-and-out call", product="knock_out", strike=1.25, upper=1.42, maturity=1.0),
    Trade(id="call", strike=1.3, maturity=0.85),
]


def main():
    job = load_job(CONFIG)
    reference = replace(job.settings.reference, mixing=MIXING)
    job = replace(job, settings=replace(job.settings, reference=reference, fits_mixing=False))
    config, targets = job.settings, job.prepared.targets
    base, start = run_job(job), time.process_time()
    found = book_vegas(base, TRADES).per_unit
    print(f"from the dual {time.process_time() - start:.0f} s")

    def prices(vols, quotes):
        bumped = Targets.exact(targets.maturity, targets.k, targets.vol + vols)
        moves = zip(job.exotics, quotes + np.zeros(len(job.exotics)), strict=True)
        exotics = QuotedExotics([replace(each, price=each.price + move) for each, move in moves])
        settings = job.prepared.market, reference, config.grid, config.solver
        surface = calibrate_model(bumped, *settings, exotics=exotics).surface
        return np.array([v.price for v in price(surface, TRADES, accuracy=1e-4)])

    for name, vegas, slope in (
        ("vanilla", found.by_quote, lambda one: prices(VOL_BUMP * one, 0) * 0.01 / VOL_BUMP),
        ("exotic", found.by_exotic, lambda one: prices(0, PRICE_BUMP * one) / PRICE_BUMP),
    ):
        sizes, gaps = np.abs(vegas), []
        for row in np.unique(sizes.argmax(axis=1)):  # the quote that matters most to each trade
            one = np.eye(vegas.shape[1])[row]
            expected = (slope(one) - slope(-one)) / 2
            print(name, row, vegas[:, row].round(5), "by bumping", expected.round(5), flush=True)
            gaps.append(np.abs(vegas[:, row] - expected) / sizes.max(axis=1))
        for trade, gap in zip(TRADES, np.max(gaps, axis=0), strict=True):
            print(f"{trade.id}: {gap:.1%} of its largest to any {name}")


if __name__ == "__main__":
    main()

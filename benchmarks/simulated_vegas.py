"""Monte Carlo vegas by quote on EUR/USD, against bumping quotes and calibrating again.

`own` bumps every quote, and prices on the very paths that gave the vegas. Their noise is then
shared, so this checks the method. `default` takes the vegas at default settings, and prices with
the engine on paths of its own, the same for each bump. That checks their accuracy too, but needs
millions of paths, so it stops at the quotes that matter most.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from otlsv_cli import Trade, book_vegas
from otlsv_cli.api.calibrate import load_job, run_job
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.engines.monte_carlo.factor import Factor, draw_factor
from otlsv_cli.engines.monte_carlo.gradient import REPLICATES, paths_for
from otlsv_cli.engines.monte_carlo.leverage import tabulate
from otlsv_cli.engines.monte_carlo.rules import (
    discounts_of,
    extrapolate_to_zero_band,
    rule_of,
    smoothed_rules,
)
from otlsv_cli.engines.monte_carlo.scheme import Paths, evolve
from otlsv_cli.engines.monte_carlo.simulation import Simulation
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.market.quotes import Targets

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"
TARF, CLIQUET = {"product": "tarf", "maturity": 1.0}, {"product": "cliquet", "maturity": 1.0}
TRADES = [
    Trade(id="tarf call", **TARF, strike=1.25, fixings=12, target=0.12, gearing=2.0),
    Trade(id="tarf put", **TARF, type="put", strike=1.3, fixings=4, target=0.2, gearing=1.5),
    Trade(
        id="monthly cliquet",
        **CLIQUET,
        fixings=12,
        local_floor=-0.02,
        local_cap=0.02,
        global_floor=0.0,
    ),
    Trade(id="quarterly cliquet", **CLIQUET, fixings=4, local_floor=0.0, local_cap=0.05),
]
RULES = [rule_of(trade) for trade in TRADES]


def bumped_surfaces(job, quote, bump):
    config, targets = job.settings, job.prepared.targets
    for side in (bump, -bump):
        vols = targets.vol + side * (np.arange(len(targets)) == quote)
        bumped = Targets.exact(targets.maturity, targets.k, vols)
        settings = config.reference, config.grid, config.solver
        yield calibrate_model(bumped, job.prepared.market, *settings).surface


def on_own_paths(job, base, paths, bump=1e-7):
    """The bump is tiny, as a path that lingers on a spike of the leverage is far from linear."""
    vegas = book_vegas(base, TRADES, paths=paths).per_unit.by_quote
    source, pairs = paths_for(base.surface, TRADES, 0), paths // (2 * REPLICATES)
    blocks = [block for n in range(REPLICATES) for block in source.blocks(n, pairs)]
    bands = [smoothed_rules(base.surface, rule) for rule in RULES]
    rules = [rule for each in bands for rule in each]

    def prices(surface):
        leverage, sums = tabulate(surface), np.zeros(len(rules))
        forward = surface.forward_at(source.times)[:, None]
        for noise, weights in blocks:
            factor, moved = Factor.empty(*noise.shape[1:]), Paths.empty(*noise.shape[1:])
            draw_factor(source.steps, noise[0], surface.heston.v0, factor)
            evolve(source.steps, leverage, noise, factor, moved)
            spots = forward * np.exp(moved.x)
            for row, rule in enumerate(rules):
                amounts = rule.pay(spots[nodes_at(source.times, rule.dates)])
                sums[row] += discounts_of(surface, rule) @ amounts @ weights
        by_trade = np.split(sums / (pairs * REPLICATES), np.cumsum([len(b) for b in bands])[:-1])
        return np.array([extrapolate_to_zero_band(each)[0] for each in by_trade])

    quotes = range(vegas.shape[1])
    changes = [np.subtract(*map(prices, bumped_surfaces(job, quote, bump))) for quote in quotes]
    expected = np.transpose(changes) * 0.01 / (2 * bump)
    for trade, found, row in zip(TRADES, vegas, expected, strict=True):
        print(f"{trade.id}: {np.abs(found - row).max() / np.abs(row).max():.1%} of the largest")


def at_default_settings(job, base, paths, count, bump=2e-3):
    start = time.process_time()
    vegas = book_vegas(base, TRADES).per_unit
    print(f"vegas in {time.process_time() - start:.0f} s of one core; all in % of the largest")
    largest = np.abs(vegas.by_quote).max(axis=1) / 100
    found, errors = vegas.by_quote.T / largest, vegas.by_quote_error.T / largest
    print("largest errors:", errors.max(axis=0).round(1))

    def prices(surface):
        simulation = Simulation(surface, tabulate(surface), RULES, 2**16, 1)
        simulation.extend(paths)
        return simulation.prices()[0]

    for quote in np.argsort(-np.abs(found).sum(axis=1))[:count]:
        replicates = np.subtract(*map(prices, bumped_surfaces(job, quote, bump)))
        replicates *= 0.01 / (2 * bump) / largest
        noise = 3 * replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
        for row in zip(
            TRADES, found[quote], errors[quote], replicates.mean(axis=0), noise, strict=True
        ):
            line = "quote {}, {.id}: {:.1f} +/- {:.1f}, by bumping {:.1f} +/- {:.1f}"
            print(line.format(quote, *row), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("own", "default"))
    parser.add_argument("--paths", type=int, help="for each price")
    parser.add_argument("--quotes", type=int, default=4, help="how many `default` bumps")
    options, job = parser.parse_args(), load_job(CONFIG)
    if options.check == "own":
        on_own_paths(job, run_job(job), options.paths or 2**13)
    else:
        at_default_settings(job, run_job(job), options.paths or 2**21, options.quotes)


if __name__ == "__main__":
    main()

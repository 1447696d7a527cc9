"""Check the Monte Carlo engine at its default accuracy against references and the PDE.

The cases are heston, feller, quotes and products. `--seeds N` instead compares the standard errors
of trades with control variates against their spread over so many seeds.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from reference import EQUITY, pure_heston, reference_book

import otlsv_cli
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.model.heston import Heston
from otlsv_cli.products.trade import Trade

ROOT = Path(__file__).parents[1]
EURUSD = ROOT / "configs/eurusd_2012-08-23.yaml"
PDE_ACCURACY = 1e-4


def shared_products(spot):
    lower, upper = 0.9 * spot, 1.12 * spot
    terms = {
        "digital": {"product": "digital", "strike": 1.03 * spot},
        "up_and_out_call": {"product": "knock_out", "strike": spot, "upper": upper},
        "down_and_in_put": {"product": "knock_in", "type": "put", "strike": spot, "lower": lower},
        "double_out_call": {"product": "knock_out", "strike": spot, "lower": lower, "upper": upper},
        "one_touch_up": {"product": "one_touch", "upper": upper},
        "one_touch_down": {"product": "one_touch", "lower": lower},
        "double_no_touch": {"product": "no_touch", "lower": lower, "upper": upper},
        "variance_swap": {"product": "variance_swap"},
    }
    return [Trade(id=name, maturity=1.0, **own) for name, own in terms.items()]


def against_pde(surface, trades):
    return surface, trades, [v.price for v in price_pde(surface, trades, accuracy=PDE_ACCURACY)]


def heston():
    surface, (trades, rows) = pure_heston(EQUITY), reference_book(without=["american"])
    return surface, trades, [float(row["value"]) for row in rows]


def feller():
    surface = pure_heston(Heston(0.8721, 0.0276, 0.5338, -0.3566, 0.012))
    return against_pde(surface, shared_products(surface.spot))


def quotes():
    calibration = otlsv_cli.calibrate(EURUSD)
    trades = [
        Trade(
            id=f"line {quote.line}", maturity=quote.maturity, strike=quote.strike, type=quote.type
        )
        for quote in calibration.quotes
    ]
    return against_pde(calibration.surface, trades)


def products():
    surface = otlsv_cli.calibrate(EURUSD).surface
    return against_pde(surface, shared_products(surface.spot))


def report(name, seed, surface, trades, expected):
    price_mc(surface, trades, paths=64)  # compiles
    wall, processor = time.perf_counter(), time.process_time()
    valuations = price_mc(surface, trades, seed=seed)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"\n{name}: {wall:.1f} s, {processor:.1f} s of processor time")
    print(f"{'':26}{'price':>12}{'reference':>12}{'stderr':>9}{'miss':>9}{'/stderr':>9}")
    scores = []
    for valuation, value in zip(valuations, expected, strict=True):
        scores.append((valuation.price - value) / valuation.stderr)
        print(
            f"{valuation.id:26}{valuation.price:12.7f}{value:12.7f}{valuation.stderr / value:9.3%}"
            f"{valuation.price / value - 1:9.3%}{scores[-1]:9.1f}"
        )
    worst, typical = np.abs(scores).max(), np.sqrt(np.mean(np.square(scores)))
    print(f"misses in standard errors: largest {worst:.1f}, rms {typical:.2f}")


def coverage(seeds, paths=2**14):
    surface = otlsv_cli.calibrate(EURUSD).surface
    spot, monthly = surface.spot, {"maturity": 1.0, "fixings": 12}
    trades = [
        Trade(product="asian", strike=spot, **monthly),
        Trade(product="forward_start", strike=1.0, start=0.5, maturity=1.0),
        Trade(product="tarf", strike=0.98 * spot, target=0.25 * spot, gearing=2, **monthly),
        Trade(product="lookback", type="put", **monthly),
        Trade(product="volatility_swap", **monthly),
    ]
    runs = [price_mc(surface, trades, paths=paths, seed=seed) for seed in range(seeds)]
    price, stderr = np.transpose([[(v.price, v.stderr) for v in run] for run in runs], (2, 0, 1))
    scores = (price - price.mean(axis=0)) / stderr
    print(f"rms {np.sqrt(np.mean(scores**2)):.2f}, beyond three {np.mean(np.abs(scores) > 3):.1%}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (heston, feller, quotes, products)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=cases, help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    if arguments.seeds:
        coverage(arguments.seeds)
    else:
        for name in arguments.case or cases:
            report(name, arguments.seed, *cases[name]())

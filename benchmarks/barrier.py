"""Time the reference barriers against QuantLib's Heston barrier engine.

Run `python benchmarks/barrier.py` with the `dev` extra installed. Both sides use one thread, and
each time is the median of several runs, taken in turn, after the kernels are loaded.
"""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import QuantLib as ql
from reference import DIVIDEND, EQUITY, RATE, SPOT, pure_heston, reference_book

from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.products.trade import Trade

QUANTLIB_GRID = 200, 400, 100  # t, x, v
RUNS = 3
ACCURACY, SPEED_UP = 1e-3, 10.0  # the targets


def single_barriers() -> list[tuple[Trade, float]]:
    """Return the reference trades that QuantLib's engine takes, with their values."""
    return [
        (trade, float(row["value"]))
        for trade, row in zip(*reference_book(), strict=True)
        if trade.product.startswith("knock") and bool(trade.lower) != bool(trade.upper)
    ]


def otlsv_price(trade: Trade) -> float:
    return price_pde(pure_heston(EQUITY), [trade], accuracy=ACCURACY)[0].price


def quantlib_price(trade: Trade) -> float:
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))
        for rate in (RATE, DIVIDEND)
    )
    spot, h = ql.QuoteHandle(ql.SimpleQuote(SPOT)), EQUITY
    process = ql.HestonProcess(*curves, spot, h.v0, h.kappa, h.theta, h.xi, h.eta_bar)
    kind = ("Down" if trade.lower else "Up") + ("In" if trade.product == "knock_in" else "Out")
    side = ql.Option.Call if trade.type == "call" else ql.Option.Put
    option = ql.BarrierOption(
        getattr(ql.Barrier, kind),
        trade.lower or trade.upper,
        0.0,
        ql.PlainVanillaPayoff(side, trade.strike),
        ql.EuropeanExercise(today + round(360 * trade.maturity)),
    )
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), *QUANTLIB_GRID))
    return float(option.NPV())


def timed(price: Callable[[], float]) -> tuple[float, float]:
    start = time.process_time()
    value = price()
    return time.process_time() - start, value


def main() -> int:
    print(f"QuantLib {ql.__version__} at {QUANTLIB_GRID}; CPU seconds, median of {RUNS}")
    print(f"{'trade':20}{'otlsv':>9}{'error':>10}{'QuantLib':>10}{'error':>10}{'ratio':>8}")
    met = True
    for trade, value in single_barriers():
        otlsv_price(trade)  # compiles or loads the kernels
        engines = partial(otlsv_price, trade), partial(quantlib_price, trade)
        ours, theirs = zip(*([timed(e) for e in engines] for _ in range(RUNS)), strict=True)
        fast, slow = (statistics.median(run[0] for run in runs) for runs in (ours, theirs))
        error, their_error = ours[0][1] / value - 1, theirs[0][1] / value - 1
        figures = f"{fast:9.3f}{error:10.4%}{slow:10.2f}{their_error:10.4%}{slow / fast:8.0f}"
        print(f"{trade.id:20}{figures}")
        met &= abs(error) <= ACCURACY and slow / fast >= SPEED_UP
    print(
        f"Target of {ACCURACY:.1%} at {SPEED_UP:.0f} times the speed: {'met' if met else 'MISSED'}"
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

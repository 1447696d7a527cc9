"""Price a book by Monte Carlo: choose the number of paths, and estimate each price's error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.engines.monte_carlo.controls import Vanillas, vanillas_for
from otlsv_cli.engines.monte_carlo.greeks import add_greeks
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.noise import MAX_DRAWS
from otlsv_cli.engines.monte_carlo.pilot import leverage_with_extra_steps
from otlsv_cli.engines.monte_carlo.rules import SMALL_PRICE, payoff_sizes, rule_of
from otlsv_cli.engines.monte_carlo.simulation import (
    MIN_CONTROLLED_PATHS,
    REPLICATES,
    STANDARD_ERRORS,
    Simulation,
    standard_error,
)
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import MIN_TIME_VALUE
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import PathRule
from otlsv_cli.products.trade import Trade, Valuation, product_of, zero_price
from otlsv_cli.progress import Tally, stage

# Work is counted in steps of one path and never timed, so that a seed fixes the result.
BUDGET = 1.2e9
_FIRST_PATHS = 2**14
_RESTART_SHARE = 0.6  # of the paths that seem to be needed, with which finer steps begin
_MIN_GROWTH = 0.05  # a smaller share of new paths is not worth a round
_MIN_GREEK_PATHS = 2**20  # gamma is far noisier than the price
# The bias of the time steps is estimated as a share of the change to longer ones. Steps four times
# as long had 6 to 16 times the bias, on cliquets with Fourier prices.
_COARSENING, _BIAS_SHARE = 4, 1 / 5
_NOISE_SHARE = 0.75  # of the accuracy, for a trade that always has such a bias added to its error
_LOW_NOISE = 0.1  # of a price: with less noise than this in a path, the bias may be the larger
_MAX_CONTROL_GAIN = 1.7  # controls lower the error by up to this factor before they save any paths


@dataclass(frozen=True)
class _Job:
    """What all the simulations for one book's prices share."""

    surface: Surface
    leverage: Leverage
    rules: Sequence[PathRule]
    seed: int
    vanillas: Vanillas | None
    tally: Tally

    def plan(self, paths: int, fineness: float) -> Simulation:
        given = self.surface, self.leverage, self.rules, paths, self.seed
        return Simulation(*given, fineness=fineness, vanillas=self.vanillas)

    def run(self, simulation: Simulation, paths: int, later: float = 0.0) -> Simulation:
        """Extend it to `paths`. `later` is the work that is likely to follow."""
        self.tally.expect((paths - simulation.paths) * simulation.cost + later)
        simulation.extend(paths, self.tally)
        return simulation


def price_mc(
    surface: Surface,
    trades: Sequence[Trade],
    *,
    accuracy: float = 1e-3,
    paths: int | None = None,
    seed: int = 0,
    greeks: bool = False,
) -> list[Valuation]:
    """Price all the trades on one set of paths, in their order.

    Without `paths`, they are added until each standard error is under `accuracy` of its price, or
    the budget is spent. The standard errors then show what was reached.
    """
    _check(accuracy, paths, seed)
    if not trades:
        return []
    rules = [rule_of(trade) for trade in trades]
    settled = [rule.is_settled(surface.spot) for rule in rules]
    sizes = np.where(settled, 0.0, payoff_sizes(surface, trades))
    zeros = np.array([zero_price(trade) for trade in trades])
    with stage("Monte Carlo", BUDGET) as tally:
        leverage = leverage_with_extra_steps(surface, trades)
        # With a fixed number of paths, the error falls about as their root.
        target = accuracy if paths is None else 0.5 / math.sqrt(paths)
        can_regress = paths is None or paths >= MIN_CONTROLLED_PATHS
        vanillas = vanillas_for(surface, rules, target) if can_regress else None
        job = _Job(surface, leverage, rules, seed, vanillas, tally)
        price, stderr, error, used = _price(job, sizes, zeros, accuracy, paths)
    # Only rounding takes a price below its product's bound.
    price = np.maximum(price, [product_of(trade).min_price for trade in trades])
    vols = _implied_vols(surface, trades, price, stderr)
    valuations = [
        Valuation(
            id=str(row + 1) if trade.id is None else trade.id,
            trade=trade,
            method="mc",
            price=float(price[row]),
            error_estimate=float(error[row]),
            stderr=float(stderr[row]),
            implied_vol=vols.get(row),
        )
        for row, trade in enumerate(trades)
    ]
    if not greeks:
        return valuations
    count, budget = (paths, math.inf) if paths else (max(used, _MIN_GREEK_PATHS), BUDGET)
    with stage("Monte Carlo Greeks", BUDGET) as tally:
        return add_greeks(surface, leverage, valuations, count, seed, budget, tally)


def _check(accuracy: float, paths: int | None, seed: int) -> None:
    if not 0 < accuracy < math.inf:
        raise InputError(f"accuracy: {accuracy:g} cannot be reached. Give a number above 0.")
    if paths is not None and not 0 < paths <= REPLICATES * MAX_DRAWS:
        raise InputError(f"paths: {paths}. Give a number from 1 to {REPLICATES * MAX_DRAWS}.")
    if seed < 0:
        raise InputError(f"seed: {seed} is negative. Give a whole number from 0.")


def _price(
    job: _Job, sizes: Floats, zeros: Floats, accuracy: float, paths: int | None
) -> tuple[Floats, Floats, Floats, int]:
    """Return the prices, their standard errors, their whole errors, and the number of paths."""
    per_period = np.array([rule.period_share > 0 for rule in job.rules])
    targets = accuracy * np.where(per_period, _NOISE_SHARE, 1.0)
    has_vol_of_vol = bool(job.surface.heston.xi)
    has_bias = has_vol_of_vol or not job.leverage.constant.all()
    for fineness in (1.0, 2.0):  # the second, if only the steps' bias keeps an error too large
        if paths is None:
            simulation = _converge(job, sizes, zeros, targets, fineness)
        else:
            simulation = job.run(job.plan(paths, fineness), paths)
        price, stderr = _estimate(simulation, sizes)
        scale = np.maximum(np.abs(price - zeros), SMALL_PRICE * sizes)
        error = STANDARD_ERRORS * stderr
        low_noise = (stderr > 0) & (stderr * math.sqrt(simulation.paths) < _LOW_NOISE * scale)
        if (biased := (low_noise & has_bias) | (per_period & has_vol_of_vol)).any():
            error += biased * _step_bias(job, simulation, biased, price, fineness)
        too_biased = (stderr <= targets * scale) & (error > STANDARD_ERRORS * accuracy * scale)
        if paths or not too_biased.any():
            break
    if (extra := job.leverage.extra_steps).any():
        # On a rough surface the bias may fall only as the root of the step. It is then as large as
        # the change from steps four times as long.
        coarse = replace(job, leverage=job.leverage._replace(extra_steps=extra / 4))
        check = coarse.run(coarse.plan(simulation.paths, fineness), simulation.paths)
        error += np.abs(_estimate(check, sizes)[0] - price)
    return price, stderr, error, simulation.paths


def _converge(
    job: _Job, sizes: Floats, zeros: Floats, accuracy: Floats, fineness: float
) -> Simulation:
    """Add paths until the errors meet the accuracy. For many more, restart with finer steps."""

    def plan(paths: int, budget: float) -> Simulation:
        while True:
            planned = job.plan(paths, fineness)
            if paths * planned.cost <= budget or paths <= REPLICATES:
                return planned
            paths //= 2

    simulation, left = plan(_FIRST_PATHS, BUDGET), BUDGET
    count = simulation.planned
    job.run(simulation, count, later=left - count * simulation.cost)
    left -= count * simulation.cost
    while (shortfall := _shortfall(simulation, sizes, zeros, accuracy)) > 1:
        # Sobol errors fall a little faster than the root of the paths, if those are a round number.
        wanted = _rounded_up(count * min(1.2 * shortfall**1.9, 2.0**16))
        finer = plan(wanted, left) if wanted > 2 * simulation.planned else None
        if finer and finer.planned > 1.5 * count:
            # A guess from few paths is rough, and more are easily added.
            simulation, count = finer, min(finer.planned, _rounded_up(_RESTART_SHARE * wanted))
        else:
            more = min(count * (1.1 * min(shortfall, 2.0) ** 2 - 1), left / simulation.cost)
            if more < _MIN_GROWTH * count:
                break
            count += _rounded_up(more)
        left -= (count - simulation.paths) * simulation.cost
        job.run(simulation, count)
    return simulation


def _rounded_up(paths: float) -> int:
    """Return the next number with three binary digits that fills every replicate."""
    unit = max(1 << max(math.floor(math.log2(paths)) - 2, 0), REPLICATES)
    return unit * math.ceil(paths / unit)


def _shortfall(simulation: Simulation, sizes: Floats, zeros: Floats, accuracy: Floats) -> float:
    """Return the largest ratio of a standard error to its target."""
    price, stderr = _estimate(simulation, sizes)
    plain = standard_error(simulation.prices()[0])
    counted = np.clip(plain, stderr, _MAX_CONTROL_GAIN * stderr)
    target = accuracy * np.maximum(np.abs(price - zeros), SMALL_PRICE * sizes)
    return float(np.max(np.divide(counted, target, out=0 * stderr, where=target > 0)))


def _step_bias(
    job: _Job, simulation: Simulation, wanted: Bools, price: Floats, fineness: float
) -> Floats:
    """Estimate the steps' bias, at least in the prices that are `wanted`, from longer steps."""
    controlled = np.array([rule.takes_controls for rule in job.rules])
    rows = wanted | controlled & wanted[controlled].any()  # the controls lie on all their dates
    vanillas = job.vanillas if controlled[rows].any() else None
    own = replace(job, rules=list(compress(job.rules, rows)), vanillas=vanillas)
    # A price with low noise is far inside its target, so its check can be noisier.
    fewer = 1 if any(rule.period_share for rule in own.rules) else _COARSENING
    paths = max(simulation.paths // fewer, min(simulation.paths, _FIRST_PATHS))
    check = own.run(own.plan(simulation.planned, fineness / _COARSENING), paths)
    bias = np.zeros(len(rows))
    bias[rows] = _BIAS_SHARE * np.abs(check.controlled_prices()[0].mean(axis=0) - price[rows])
    return bias


def _estimate(simulation: Simulation, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the prices and their standard errors."""
    replicates, from_controls = simulation.controlled_prices()
    spread = np.hypot(standard_error(replicates), from_controls)
    # A payoff that no path reached shows no spread, but is uncertain by one path's payoff.
    stderr = np.where(sizes > 0, np.maximum(spread, sizes / simulation.paths), 0.0)
    return replicates.mean(axis=0), stderr


def _implied_vols(
    surface: Surface, trades: Sequence[Trade], price: Floats, stderr: Floats
) -> dict[int, float]:
    """Return the vols, by row, of the Europeans whose time value is larger than its error."""
    rows = [row for row, trade in enumerate(trades) if product_of(trade).has_implied_vol]
    maturity = np.array([trades[row].maturity for row in rows], float)
    forward = surface.forward_at(maturity)
    k = np.log(np.array([trades[row].strike for row in rows], float) / forward)
    scale = forward * surface.discount_at(maturity)
    value = price[rows] / scale - black.intrinsic(k, [trades[row].type == "call" for row in rows])
    vol = black.implied_vol(value, k, maturity)
    noise = np.maximum(STANDARD_ERRORS * stderr[rows] / scale, MIN_TIME_VALUE)
    return {rows[n]: float(vol[n]) for n in np.flatnonzero(np.isfinite(vol) & (value > noise))}

"""Price a book by Monte Carlo: choose the number of paths, and report."""

import math
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import SMALLEST_TIME_VALUE
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.monte_carlo.greeks import add_greeks
from otlsv_cli.pricing.monte_carlo.leverage import Leverage, tabulate
from otlsv_cli.pricing.monte_carlo.noise import MOST_DRAWS
from otlsv_cli.pricing.monte_carlo.periods import feels_periods
from otlsv_cli.pricing.monte_carlo.pilot import with_enough_steps
from otlsv_cli.pricing.monte_carlo.rules import rule_of
from otlsv_cli.pricing.monte_carlo.scales import SMALL_PRICE, payoff_sizes
from otlsv_cli.pricing.monte_carlo.simulation import REPLICATES, Simulation
from otlsv_cli.products.parts.paths import PathRule, Watched
from otlsv_cli.products.trade import Trade, Valuation, product_of

# Work is counted in steps of one path and never timed, so that a seed fixes the result.
BUDGET = 1.2e9
_FIRST_PATHS = 2**14
_LEAST_GAIN = 0.05  # a smaller share of new paths is not worth a round
_GREEK_PATHS = 2**20  # gamma is far noisier than the price
_ERRORS = 3.0
# Steps four times as long had 6 to 16 times the bias, on cliquets with Fourier prices.
_COARSER, _BIAS_SHARE = 4, 1 / 5
_NOISE_SHARE = 0.75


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
    leverage = with_enough_steps(surface, tabulate(surface), trades)
    settled = [_is_settled(rule, surface.spot) for rule in rules]
    sizes = np.where(settled, 0.0, payoff_sizes(surface, trades))
    # Where the steps' bias is measured, it needs a share of the error that is allowed.
    aims = accuracy * np.where([feels_periods(rule) for rule in rules], _NOISE_SHARE, 1.0)
    start = [(0.0, surface.heston.v0)]
    for fineness in (1.0, 2.0):
        if paths is None:
            simulation = _converge(surface, leverage, rules, sizes, aims, seed, fineness)
        else:
            simulation = Simulation(surface, leverage, rules, paths, seed, start)
            simulation.extend(paths)
        price, stderr = _estimate(simulation, sizes)
        error = _ERRORS * stderr + _period_bias(
            surface, leverage, rules, simulation, seed, fineness
        )
        scale = np.maximum(np.abs(price), SMALL_PRICE * sizes)
        if paths or not np.any((stderr <= aims * scale) & (error > _ERRORS * accuracy * scale)):
            break
    if leverage.extra_steps.any():
        # On a rough surface the bias may fall only as the root of the step. It is then as large as
        # the change from steps four times as long.
        coarse, count = leverage._replace(extra_steps=leverage.extra_steps / 4), simulation.paths
        check = Simulation(surface, coarse, rules, count, seed, start, fineness=fineness)
        check.extend(count)
        error += np.abs(_estimate(check, sizes)[0] - price)
    # Only rounding takes a price below its product's bound.
    price = np.maximum(price, [product_of(trade).least_price for trade in trades])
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
    count, budget = (paths, math.inf) if paths else (max(simulation.paths, _GREEK_PATHS), BUDGET)
    return add_greeks(surface, leverage, valuations, count, seed, budget)


def _check(accuracy: float, paths: int | None, seed: int) -> None:
    if not 0 < accuracy < math.inf:
        raise InputError(f"accuracy: {accuracy:g} cannot be reached. Give a number above 0.")
    if paths is not None and not 0 < paths <= REPLICATES * MOST_DRAWS:
        raise InputError(f"paths: {paths}. Give a number from 1 to {REPLICATES * MOST_DRAWS}.")
    if seed < 0:
        raise InputError(f"seed: {seed} is negative. Give a whole number from 0.")


def _is_settled(rule: PathRule, spot: float) -> bool:
    """Whether a breached barrier has left a payoff that is the same on every path."""
    if not (isinstance(rule, Watched) and rule.is_breached(spot)):
        return False
    return rule.strike is None or not rule.knocks_in


def _converge(
    surface: Surface,
    leverage: Leverage,
    rules: Sequence[PathRule],
    sizes: Floats,
    accuracy: Floats,
    seed: int,
    fineness: float,
) -> Simulation:
    """Add paths where few are missing. For many more, start again with finer steps."""

    start = [(0.0, surface.heston.v0)]

    def plan(paths: int, budget: float) -> Simulation:
        while True:
            planned = Simulation(surface, leverage, rules, paths, seed, start, fineness=fineness)
            if paths * planned.cost <= budget or paths <= REPLICATES:
                return planned
            paths //= 2

    simulation, left = plan(_FIRST_PATHS, BUDGET), BUDGET
    count = simulation.planned
    while True:
        left -= (count - simulation.paths) * simulation.cost
        simulation.extend(count)
        price, stderr = _estimate(simulation, sizes)
        target = accuracy * np.maximum(np.abs(price), SMALL_PRICE * sizes)
        shortfall = float(np.max(np.divide(stderr, target, out=0 * stderr, where=target > 0)))
        if shortfall <= 1:
            return simulation
        # Sobol errors fall a little faster than the root of the paths, if those are a power of 2.
        wanted = 1 << math.ceil(math.log2(count) + min(1.7 * math.log2(shortfall), 16))
        if wanted > 2 * simulation.planned:
            finer = plan(wanted, left)
            if finer.planned > 1.5 * count:
                simulation, count = finer, finer.planned
                continue
        more = min(count * (1.1 * min(shortfall, 2.0) ** 2 - 1), left / simulation.cost)
        if more < _LEAST_GAIN * count:
            return simulation
        count += REPLICATES * math.ceil(more / REPLICATES)


def _period_bias(
    surface: Surface,
    leverage: Leverage,
    rules: Sequence[PathRule],
    simulation: Simulation,
    seed: int,
    fineness: float,
) -> Floats:
    """Return the steps' bias in the payoffs that feel short periods, from longer steps."""
    bias, rows = np.zeros(len(rules)), [i for i, rule in enumerate(rules) if feels_periods(rule)]
    if rows and surface.heston.xi:
        own, start = [rules[row] for row in rows], [(0.0, surface.heston.v0)]
        check = Simulation(
            surface, leverage, own, simulation.planned, seed, start, fineness=fineness / _COARSER
        )
        check.extend(simulation.paths)
        change = check.prices()[0] - simulation.prices()[0][:, rows]
        bias[rows] = _BIAS_SHARE * np.abs(change.mean(axis=0))
    return bias


def _estimate(simulation: Simulation, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the prices and their standard errors."""
    replicates = simulation.prices()[0]
    spread = replicates.std(axis=0, ddof=1) / math.sqrt(REPLICATES)
    # A payoff that no path reached shows no spread, but is uncertain by one path's worth.
    stderr = np.where(sizes > 0, np.maximum(spread, sizes / simulation.paths), 0.0)
    return replicates.mean(axis=0), stderr


def _implied_vols(
    surface: Surface, trades: Sequence[Trade], price: Floats, stderr: Floats
) -> dict[int, float]:
    """Return the vols, by row, of the Europeans whose time value stands clear of its error."""
    rows = [row for row, trade in enumerate(trades) if product_of(trade).has_implied_vol]
    maturity = np.array([trades[row].maturity for row in rows], float)
    forward = surface.forward_at(maturity)
    k = np.log(np.array([trades[row].strike for row in rows], float) / forward)
    scale = forward * surface.discount_at(maturity)
    value = price[rows] / scale - black.intrinsic(k, [trades[row].type == "call" for row in rows])
    vol = black.implied_vol(value, k, maturity)
    noise = np.maximum(_ERRORS * stderr[rows] / scale, SMALLEST_TIME_VALUE)
    return {rows[n]: float(vol[n]) for n in np.flatnonzero(np.isfinite(vol) & (value > noise))}

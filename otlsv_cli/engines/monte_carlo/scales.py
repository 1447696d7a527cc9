"""Rough sizes, which set bumps and the floor under an error target. No price depends on them."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows, PathRule, Watched
from otlsv_cli.products.trade import Trade, product_of

# MERGED pricing.monte_carlo.rules
# Each trade's rule for paths, from its product.


def rule_of(trade: Trade) -> PathRule:
    declared = product_of(trade).paths
    if declared is None:
        raise InputError(f"product: Monte Carlo cannot price {trade.product}. Use the method pde.")
    rule = declared(trade)
    dates = list(rule.dates)
    # A payoff function says when it pays, so it may have its last fixing sooner.
    if isinstance(rule, Cashflows):
        dates.append(trade.maturity)
    if dates[-1:] != [trade.maturity] or dates[0] < 0 or dates != sorted(dates):
        raise InputError(
            f"the dates of this {trade.product} do not run in order from today to its maturity. "
            "Check its terms."
        )
    return rule


# MERGED pricing.monte_carlo.scales

SMALL_PRICE = 0.05  # of the payoff's size: a cheaper trade is held to this price's error


def central_leverage(surface: Surface, time: float, v: float) -> float:
    """Return L at x = 0."""
    values = surface.sigma2[np.searchsorted(surface.t[1:-1], time), :, 1:] / surface.v[1:]
    return float(np.interp(v, surface.v[1:], [np.interp(0.0, surface.x, c) for c in values.T]))


def deviations(surface: Surface, rules: Sequence[PathRule]) -> Floats:
    """Return the deviation of X over each trade's life, if X stayed at 0 and V at its mean."""
    dates = np.array([[rule.start or 0.0, rule.maturity] for rule in rules])
    start, end = surface.typical_deviation(dates).T ** 2
    return np.asarray(np.sqrt(np.maximum(end - start, 0.0)))


def payoff_sizes(surface: Surface, trades: Sequence[Trade]) -> Floats:
    """Return the size of each discounted payoff on a path that pays."""
    maturity = np.array([trade.maturity for trade in trades])
    size = np.array([product_of(trade).size for trade in trades])
    rules = [rule_of(trade) for trade in trades]
    deviation = deviations(surface, rules)
    forward, discount = surface.pure.forward_at(maturity), surface.discount_at(maturity)
    paid = discount * np.where(size == "payout", 1.0, forward * np.minimum(deviation, 1.0))
    sizes = np.where(size == "variance", deviation**2 / maturity, paid)
    for row, rule in enumerate(rules):
        if isinstance(rule, Cashflows) and rule.size:
            own = rule.size(forward[row], min(deviation[row], 1.0))
            sizes[row] = own * discount[row] if rule.discounted else own
        elif isinstance(rule, Watched) and rule.strike is not None:
            sizes[row] = max(sizes[row], rule.rebate * discount[row])
    return sizes

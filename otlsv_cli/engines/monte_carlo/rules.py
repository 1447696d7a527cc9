"""Each trade's rule for paths, and what follows from a rule on a given surface.

That is its discounts and dividends, its smoothed forms, and its rough size. The sizes set bumps and
the floor under an error target, and no price depends on them. Nothing here imports Numba.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows, PathRule
from otlsv_cli.products.trade import Trade, product_of

SMALL_PRICE = 0.05  # of the payoff's size: a cheaper trade is held to this price's error
_BAND = 0.4  # on either side of a jump, in deviations of the period up to its date
_MIN_BAND = 1e-9

_Rule = TypeVar("_Rule", bound=PathRule)


def rule_of(trade: Trade) -> PathRule:
    declared = product_of(trade).paths
    if declared is None:
        raise InputError(f"product: Monte Carlo cannot price {trade.product}. Use the method pde.")
    rule = declared(trade)
    spots = trade.past.spots if trade.past else ()
    if (spots or trade.weights) and (cashflows := rule.as_cashflows()):
        rule = replace(cashflows.after(spots), weights=trade.weights)
    dates = [*rule.dates, trade.maturity] if rule.may_fix_early else list(rule.dates)
    if dates[-1:] != [trade.maturity] or dates[0] < 0 or dates != sorted(dates):
        raise InputError(
            f"the dates of this {trade.product} do not run in order from today to its maturity. "
            "Check its terms."
        )
    return rule


def with_dividends(surface: Surface, rule: Cashflows) -> Cashflows:
    """Return the rule with the cash dividends that go ex in each of its periods."""
    if not surface.cash:
        return rule
    gone = surface.cash.gone_by(rule.dates, np.ones_like)
    return replace(rule, dividends=np.diff(gone, prepend=0.0))


def discounts_of(surface: Surface, rule: Cashflows) -> Floats:
    """Return the discount factor of each payment."""
    if not rule.discounted:
        return np.ones(len(rule.payments))
    discounts = surface.discount_at(np.maximum(rule.payments, 0.0))
    return discounts * np.array(rule.weights) if rule.weights else discounts


def smoothed_rules(surface: Surface, rule: _Rule) -> list[_Rule]:
    """Return the rule with its jumps smoothed over three bands, or alone if it has no jump.

    A bump moves few paths across a jump, and each by the whole of it, so derivatives of the exact
    payoff are noisy. The bias of smoothing grows as the square of the band. Two bands therefore
    remove it, and the third shows what is left.
    """
    if not rule.has_jumps:
        return [rule]
    dates = np.array([0.0, *rule.dates])
    periods = np.sqrt(np.diff(surface.typical_deviation(dates) ** 2))
    bands = np.maximum(_BAND * periods, _MIN_BAND) * surface.pure.forward_at(dates[1:])
    return [rule.smoothed(bands * math.sqrt(square)) for square in (1, 2, 4)]


def extrapolate_to_zero_band(values: Sequence[Floats]) -> tuple[Floats, Floats]:
    """From a figure for each of `smoothed_rules`, return two estimates of it without smoothing.

    The second has twice the bias of the first, where the spot's density is smooth over the band.
    """
    if len(values) == 1:
        return values[0], values[0]
    narrow, middle, wide = values
    return narrow + (narrow - wide) / 3, middle + (middle - wide)


def deviations(surface: Surface, rules: Sequence[PathRule]) -> Floats:
    """Return the deviation of X over each trade's life, if X stayed at 0 and V at its mean."""
    dates = np.array([[rule.start or 0.0, rule.maturity] for rule in rules])
    start, end = surface.typical_deviation(dates).T ** 2
    return np.asarray(np.sqrt(np.maximum(end - start, 0.0)))


def payoff_sizes(surface: Surface, trades: Sequence[Trade]) -> Floats:
    """Return the size of each discounted payoff on a path that pays."""
    rules = [rule_of(trade) for trade in trades]
    maturity = np.array([trade.maturity for trade in trades])
    kind = np.array([product_of(trade).size for trade in trades])
    whole, forward = deviations(surface, rules), surface.pure.forward_at(maturity)
    deviation = np.minimum(whole, 1.0)
    kinds = [kind == "payout", kind == "variance"]
    usual = np.select(kinds, [1.0, whole**2 / maturity], forward * deviation)
    sizes = [rule.payoff_size(usual[n], forward[n], deviation[n]) for n, rule in enumerate(rules)]
    return np.where([rule.discounted for rule in rules], surface.discount_at(maturity), 1.0) * sizes

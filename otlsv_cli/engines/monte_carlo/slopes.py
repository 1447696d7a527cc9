"""The derivative of a rule's discounted payoff in the spot on each of its dates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.cashflows import discounts_of, with_dividends
from otlsv_cli.engines.monte_carlo.greeks import sharpened, softened_rules
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows, PathRule, Struck

_BUMP = 1e-7  # of a spot, for a rule that has no slopes


class Slopes(NamedTuple):
    dates: tuple[float, ...]
    # From spots (dates, paths) to their derivatives and, if the payoff jumps, to how far wider
    # bands around its triggers would move those.
    at: Callable[[Floats], list[Floats]]
    cost: float  # of a path, in steps


def payoff_slopes(surface: Surface, rule: PathRule) -> Slopes:
    if isinstance(rule, Struck) and not rule.digital:
        dates = rule.dates if rule.start is None else (rule.start, *rule.dates)
        discount = float(surface.discount_at(rule.maturity))
        return Slopes(dates, lambda spots: [discount * _of_struck(rule, spots)], 0.0)
    if not isinstance(rule, Cashflows):
        raise InputError(
            "product: it has no vegas by quote, which need a rule for the PDE, or its payoff as "
            "cashflows. Leave it out of the trades."
        )
    rules, count = banded(surface, rule), len(rule.dates)
    cost = len(rules) * count * (0.2 if rule.slopes else 0.05 * count)
    return Slopes(rule.dates, partial(_of_cashflows, rules, discounts_of(surface, rule)), cost)


def banded(surface: Surface, rule: Cashflows) -> list[Cashflows]:
    """Return the rules whose slopes are taken: one for each band, as for the Greeks."""
    bands = softened_rules(surface, rule)
    return [with_dividends(surface, each) for each in bands if isinstance(each, Cashflows)]


def _of_struck(rule: Struck, spots: Floats) -> Floats:
    base, fixings = (1.0, spots) if rule.start is None else (spots[0], spots[1:])
    pays = rule.sign * (fixings.mean(axis=0) - rule.strike * base) > 0
    weights = np.full(len(spots), 1 / len(fixings))
    if rule.start is not None:
        weights[0] = -rule.strike
    return np.outer(rule.sign * weights, pays)


def _of_cashflows(rules: Sequence[Cashflows], discounts: Floats, spots: Floats) -> list[Floats]:
    each = [(rule.slopes or partial(_by_differences, rule.pay))(spots, discounts) for rule in rules]
    if len(each) == 1:
        return each
    sharp, soft = sharpened(np.stack(each, axis=-1), [rules])
    return [sharp[..., 0], (soft - sharp)[..., 0]]


def _by_differences(pay: Callable[[Floats], Floats], spots: Floats, discounts: Floats) -> Floats:
    def value(at: Floats) -> Floats:
        return np.asarray(discounts @ np.atleast_2d(pay(at)))

    unbumped, bumped, changes = value(spots), spots.copy(), np.empty_like(spots)
    for date, row in enumerate(spots):
        bumped[date] = row * (1 + _BUMP)
        changes[date] = value(bumped) - unbumped
        bumped[date] = row
    return np.asarray(changes / (_BUMP * spots))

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


class Slopes(NamedTuple):
    dates: tuple[float, ...]
    # From spots (dates, paths) to their derivatives and, if the payoff jumps, to how far wider
    # bands around its triggers would move those.
    at: Callable[[Floats], list[Floats]]
    cost: float  # of a path, in steps


def payoff_slopes(surface: Surface, rule: PathRule) -> Slopes:
    cashflows = rule.cashflows if isinstance(rule, Struck) else rule
    if not isinstance(cashflows, Cashflows):
        raise InputError(
            "product: it has no vegas by quote, which need a rule for the PDE, or a payoff "
            "function. Leave it out of the trades."
        )
    rules, dates = banded(surface, cashflows), cashflows.dates
    slopes = partial(_slopes, rules, discounts_of(surface, cashflows))
    return Slopes(dates, slopes, 0.2 * len(rules) * len(dates))


def banded(surface: Surface, rule: Cashflows) -> list[Cashflows]:
    """Return the rules whose slopes are taken: one for each band, as for the Greeks."""
    bands = softened_rules(surface, rule)
    return [with_dividends(surface, each) for each in bands if isinstance(each, Cashflows)]


def _slopes(rules: Sequence[Cashflows], discounts: Floats, spots: Floats) -> list[Floats]:
    each = [rule.slopes(spots, discounts) for rule in rules]
    if len(each) == 1:
        return each
    sharp, soft = sharpened(np.stack(each, axis=-1), [rules])
    return [sharp[..., 0], (soft - sharp)[..., 0]]

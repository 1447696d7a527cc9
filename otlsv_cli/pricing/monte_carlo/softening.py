"""Greeks of payoffs that jump on dates.

A bump moves few paths across a trigger, and each by the whole jump, so differences of the exact
payoff are noisy. They are taken with the triggers spread over three bands. The bias grows as
the square of the band, so two of them remove it, and the third shows what is left.
"""

import math
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.parts.paths import Cashflows, PathRule

_BAND = 0.4  # either side of a trigger, in deviations of the period up to its date
_NARROWEST = 1e-9
_NEAR_BUMP = 0.5  # in deviations up to a date, for a spot that is at that date's level


def bump_for_levels(surface: Surface, rule: PathRule) -> float:
    """Return the largest bump in X over which the price is smooth.

    A date's kink or jump is blurred only by the time until then, however long the trade lasts.
    """
    if not (isinstance(rule, Cashflows) and rule.levels):
        return math.inf
    dates, levels = np.transpose(rule.levels)
    blur = surface.typical_deviation(dates)
    clear = (np.abs(surface.x_of(levels, dates)) - 2 * blur) / 2  # differences reach two bumps
    return float(np.maximum(clear, _NEAR_BUMP * blur).min())


def softened_rules(surface: Surface, rule: PathRule) -> list[PathRule]:
    """Return the rule with each of the three bands, or the rule alone if it has no jump."""
    if not (isinstance(rule, Cashflows) and rule.softened):
        return [rule]
    dates = np.array([0.0, *rule.dates])
    periods = np.sqrt(np.diff(surface.typical_deviation(dates) ** 2))
    moving = surface.pure.forward_at(dates[1:]) / surface.forward_at(dates[1:])
    share = np.maximum(_BAND * periods * moving, _NARROWEST)[:, None]
    return [rule.softened(share * math.sqrt(square)) for square in (1, 2, 4)]


def sharpened(prices: Floats, groups: Sequence[Sequence[PathRule]]) -> tuple[Floats, Floats]:
    """From the prices (..., rules) of all the groups, return each trade's at no band, twice.

    The second has twice the bias of the first, where the spot's density is smooth over the band.
    """
    counts = np.array([len(group) for group in groups])
    first = np.cumsum(counts) - counts
    narrow, middle, wide = (prices[..., first + np.minimum(n, counts - 1)] for n in range(3))
    return narrow + (narrow - wide) / 3, middle + (middle - wide)

"""Greeks of payoffs that jump on dates.

A bump moves few paths across a trigger, and each by the whole jump, so differences of the exact
payoff are noisy. They are taken with the triggers spread over a band, and over one twice as wide.
The bias grows as the square of the band, so the pair both removes it and shows its size.
"""

import math
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.parts.paths import Cashflows, PathRule

_BAND = 0.25  # either side of a trigger, in deviations of the usual period between dates
_NEAR_BUMP = 0.3  # in deviations up to a date, for a spot that is at that date's level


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


def softened_pair(surface: Surface, rule: PathRule, bump: float) -> list[PathRule]:
    """Return the rule with a band and with twice that, or the rule alone if it has no jump."""
    if not (isinstance(rule, Cashflows) and rule.softened):
        return [rule]
    variances = surface.typical_deviation(np.array([0.0, *rule.dates])) ** 2
    band = min(_BAND * math.sqrt(np.median(np.diff(variances))), 2 * bump)
    share = band * surface.pure.spot / surface.spot
    return [rule.softened(share), rule.softened(2 * share)]


def sharpened(prices: Floats, pairs: Sequence[Sequence[PathRule]]) -> tuple[Floats, Floats]:
    """From the prices (..., rules) of all the pairs, return each trade's at no band and at one."""
    ends = np.cumsum([len(pair) for pair in pairs])
    narrow, wide = prices[..., np.append(0, ends[:-1])], prices[..., ends - 1]
    return narrow + (narrow - wide) / 3, narrow

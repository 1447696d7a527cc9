"""The operations from which payoffs are written, and their derivatives."""

import numpy as np
import pytest

from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import (
    above,
    alive_before,
    clip,
    log,
    maximum,
    minimum,
    sqrt,
    sum_before,
)

DATES = (0.25, 0.5, 0.75, 1.0)
SPOTS = 100 * np.exp(np.random.default_rng(0).normal(0, 0.05, (4, 200)).cumsum(axis=0))
BANDS = np.array([1.0, 2.0, 3.0, 4.0])
AMOUNTS = {
    "arithmetic": lambda s: (2 - s[0]) * s[1] / (s[2] + 1) - 50 / -s[3],
    "a value used twice": lambda s: (s * s).mean(),
    "rows and one number": lambda s: (s / s[0] - s[1:2]).sum(),
    "numbers by row": lambda s: (np.arange(4) * s + s[1] * [1, 2, 3, 4]).sum(),
    "log and root": lambda s: sqrt(log(s).sum()),
    "root of nothing": lambda s: sqrt(maximum(s[0] - 100, 0) + maximum(s[1] - 100, 0)),
    "kinks": lambda s: maximum(s[0], s[1]) * minimum(s[2], s[3]) / clip(s, 98, 103).sum(),
    "extremes": lambda s: s.max() / s[1:].min(),
    "jump": lambda s: (above(s[1:], s[:-1]) * s[0]).sum(),
    "earlier rows": lambda s: (alive_before(above(s, 102)) * sum_before(s)).sum(),
    "loop": lambda s: sum(n * above(spot, 101) for n, spot in enumerate(s)),
}


def paying(amount, **options):
    return Cashflows(dates=DATES, payoff=lambda path: path.pay(amount(path.spots), 1.0), **options)


@pytest.mark.parametrize("name", AMOUNTS)
def test_derivatives_are_those_of_finite_differences(name):
    rule = paying(AMOUNTS[name]).smoothed(BANDS)
    bumps = 1e-6 * np.eye(4)[:, :, None]
    expected = [0.9 * (rule.pay(SPOTS + b) - rule.pay(SPOTS - b))[0] / 2e-6 for b in bumps]
    assert np.any(expected)
    assert rule.slopes(SPOTS, np.array([0.9])) == pytest.approx(np.array(expected), 1e-5, 1e-5)


def test_a_loop_over_the_fixings_is_the_same_as_operations_on_all_of_them():
    def in_a_loop(path):
        alive = 1.0
        for spot, date in zip(path.spots, DATES, strict=True):
            path.pay(alive * (spot - 100), at=date)
            alive *= 1 - above(spot, 104)

    def at_once(path):
        path.pay(alive_before(above(path.spots, 104)) * (path.spots - 100), at=DATES)

    one, other = (Cashflows(dates=DATES, payoff=f, bands=BANDS) for f in (in_a_loop, at_once))
    discounts = np.linspace(0.99, 0.9, 4)
    assert one.payments == other.payments == DATES
    assert one.levels(100) == other.levels(100)
    assert one.pay(SPOTS) == pytest.approx(other.pay(SPOTS))
    assert one.slopes(SPOTS, discounts) == pytest.approx(other.slopes(SPOTS, discounts))


def test_a_jump_is_smoothed_over_the_band_of_its_own_date():
    rule = paying(lambda s: above(s[1], 100))
    spots = np.tile([98.0, 99.0, 100.0, 102.0], (4, 1))
    assert rule.has_jumps
    assert rule.pay(spots)[0] == pytest.approx([0, 0, 1, 1])
    assert rule.smoothed(BANDS).pay(spots)[0] == pytest.approx([0, 0.15625, 0.5, 1])
    assert not paying(AMOUNTS["kinks"]).has_jumps


def test_past_fixings_come_first_and_are_never_smoothed():
    rule = paying(lambda s: above(s[0], 100) * s[2], past=(100.0, 90.0), bands=BANDS)
    assert rule.pay(SPOTS)[0] == pytest.approx(SPOTS[0])
    assert rule.slopes(SPOTS, np.ones(1)).mean(axis=1) == pytest.approx([1, 0, 0, 0])


@pytest.mark.parametrize(
    "amount",
    [lambda s: 1.0 if s[0] else 0.0, lambda s: max(s[0], 100), np.log, lambda s: s[0].sum()],
)
def test_what_would_mix_paths_or_lose_derivatives_is_refused(amount):
    with pytest.raises(TypeError):
        paying(amount).pay(SPOTS)

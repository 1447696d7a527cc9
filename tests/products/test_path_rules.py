"""What each product pays on given paths, and the slopes of that."""

import numpy as np
import pytest

from otlsv_cli import Trade
from otlsv_cli.pricing.monte_carlo.rules import rule_of

TARF = {"product": "tarf", "strike": 100, "target": 20, "gearing": 2}
CLIQUET = {"product": "cliquet", "local_floor": -0.03, "local_cap": 0.04}
TRADES = [
    TARF,
    TARF | {"type": "put", "accrued": 19.5},
    CLIQUET,
    CLIQUET | {"global_floor": 0, "global_cap": 0.08, "accrued": -0.01},
]


def rule(terms, fixings=6):
    return rule_of(Trade(maturity=1, fixings=fixings, **terms))


def walks(dates, paths=400, seed=1):
    moves = np.random.default_rng(seed).normal(0, 0.05, (len(dates), paths))
    return 100 * np.exp(moves.cumsum(axis=0))


@pytest.mark.parametrize("share", [0, 0.03])
@pytest.mark.parametrize("terms", TRADES, ids=lambda terms: terms["product"])
def test_slopes_are_those_of_the_payments(terms, share):
    own = rule(terms)
    own = own.softened(share) if own.softened and share else own
    spots, discounts = walks(own.dates), np.linspace(0.99, 0.9, len(own.payments or [1]))

    def value(spots):
        return discounts @ np.atleast_2d(own.pay(spots))

    bumps = 1e-6 * np.eye(len(spots))[:, :, None]
    expected = np.array([(value(spots + bump) - value(spots - bump)) / 2e-6 for bump in bumps])
    assert own.slopes(spots, discounts) == pytest.approx(expected, abs=1e-6)
    assert np.any(expected) or (own.softened and not share)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tarf_cuts_its_last_gain_and_then_pays_nothing(sign):
    spots = 100 + sign * np.array([[8.0], [-3], [9], [7], [-5], [4]])
    paid = rule(TARF | {"type": "call" if sign > 0 else "put"}).pay(spots)
    assert paid[:, 0] == pytest.approx([8, -6, 9, 3, 0, 0])

"""What each product pays on given paths, and the slopes of that."""

from dataclasses import replace

import numpy as np
import pytest

from otlsv_cli import InputError, Trade
from otlsv_cli.engines.monte_carlo.rules import rule_of
from otlsv_cli.products.paths import AverageOption
from otlsv_cli.products.trade import warning_on

TARF = {"product": "tarf", "strike": 100, "target": 20, "gearing": 2}
CLIQUET = {"product": "cliquet", "local_floor": -0.03, "local_cap": 0.04}
AUTOCALL = {"product": "autocall", "strike": 100, "trigger": 105, "coupon": 0.02, "protection": 90}
ASIAN = {"product": "asian", "strike": 100}
EARLY = {"dates": (0.01, 0.2, 0.3, 0.5, 0.6, 0.9)}
TRADES = [
    AUTOCALL,
    AUTOCALL | EARLY | {"past_fixings": 3},
    AUTOCALL | {"protection": 110},
    ASIAN | {"past_fixings": 3, "past_average": 104},
    ASIAN,
    ASIAN | EARLY | {"type": "put"},
    {"product": "volatility_swap"},
    {"product": "volatility_swap", "elapsed": 0.3, "accrued": 0.01, "last_fixing": 98},
    CLIQUET | {"last_fixing": 98},
    {"product": "variance_swap", "past_fixings": 3, "accrued": 0.02},
    *(
        {"product": "lookback", "type": type_} | more
        for type_ in ("call", "put")
        for more in ({}, {"strike": 101}, {"past_extreme": 98})
    ),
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
    own = own.cashflows if isinstance(own, AverageOption) else own
    if share:
        own = own.smoothed(np.full(len(own.dates), 100 * share))
        own = replace(own, dividends=np.array([0, 0.5, 2, 0, 0, 1, 0])[-len(own.dates) :])
    spots, discounts = walks(own.dates), np.linspace(0.99, 0.9, len(own.payments))

    def value(spots):
        return discounts @ own.pay(spots)

    bumps = 1e-6 * np.eye(len(spots))[:, :, None]
    expected = np.array([(value(spots + bump) - value(spots - bump)) / 2e-6 for bump in bumps])
    assert own.slopes(spots, discounts) == pytest.approx(expected, abs=1e-6)
    assert np.any(expected)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        (AUTOCALL, [(1 / 3, 105), (2 / 3, 105)]),
        (TARF, [(1 / 3, 100), (1 / 3, 120), (2 / 3, 100), (2 / 3, 110)]),
        (CLIQUET | {"last_fixing": 110}, [(1 / 3, 110 * 0.97), (1 / 3, 110 * 1.04)]),
        (CLIQUET | {"local_floor": 0, "global_floor": 0.01}, []),
        ({"product": "lookback", "strike": 104}, []),
    ],
)
def test_the_levels_at_which_a_payoff_jumps_or_bends(terms, expected):
    found = {(date, round(level, 6)) for date, level in rule(terms, fixings=3).levels(101.0)}
    assert np.array(sorted(found)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tarf_cuts_its_last_gain_and_then_pays_nothing(sign):
    spots = 100 + sign * np.array([[8.0], [-3], [9], [7], [-5], [4]])
    paid = rule(TARF | {"type": "call" if sign > 0 else "put"}).pay(spots)
    assert paid[:, 0] == pytest.approx([8, -6, 9, 3, 0, 0])


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"product": "lookback", "type": "put"}, 110 - 99),
        ({"product": "lookback", "type": "call"}, 99 - 90),
        ({"product": "lookback", "type": "call", "strike": 104}, 110 - 104),
        ({"product": "lookback", "type": "put", "strike": 104}, 104 - 90),
        ({"product": "lookback", "type": "put", "strike": 80}, 0),
        ({"product": "lookback", "type": "put", "past_extreme": 120}, 120 - 99),
        ({"product": "lookback", "type": "put", "strike": 104, "past_extreme": 85}, 104 - 85),
        (CLIQUET | {"last_fixing": 110}, 0 - 0.03 + 0.04),
        (
            {"product": "variance_swap", "elapsed": 3, "accrued": 0.1, "last_fixing": 110},
            (0.1 + np.log(1.1) ** 2 + np.log(9 / 11) ** 2) / 4,
        ),
        (CLIQUET, 0.04 - 0.03 + 0.04),
        (CLIQUET | {"accrued": 0.1, "global_cap": 0.12}, 0.12),
        (CLIQUET | {"accrued": -0.1, "global_floor": -0.01}, -0.01),
        (ASIAN | {"past_fixings": 1, "past_average": 121}, 5),
        (AUTOCALL | {"past_fixings": 2}, 1.06),
        (AUTOCALL | {"trigger": 111}, 1),
        (AUTOCALL | {"trigger": 111, "protection": 99.5}, 0.99),
        (
            {"product": "variance_swap", "past_fixings": 6, "accrued": 0.1},
            (0.1 + 2 * np.log(1.1) ** 2 + np.log(9 / 11) ** 2) / 3,
        ),
    ],
)
def test_the_payoff_of_one_path(terms, expected):
    own = rule(terms, fixings=3)
    spots = np.array([[100.0], [110], [90], [99]])[-len(own.dates) :]
    assert np.sum(own.pay(spots)) == pytest.approx(expected)


@pytest.mark.parametrize("terms", [TARF, TARF | {"type": "put"}, CLIQUET, AUTOCALL])
def test_a_trade_pays_what_its_first_fixings_and_its_begun_self_do(terms):
    whole = rule(terms)
    for spots in walks(whole.dates, paths=40).T[:, :, None]:
        paid = whole.pay(spots)
        if terms is CLIQUET:
            returns = np.clip(spots[1:3] / spots[:2] - 1, -0.03, 0.04)
            state, before = {"accrued": returns.sum()}, 0
        elif terms is AUTOCALL:
            state, before = {"past_fixings": 2}, paid[:2].sum()
        else:
            state, before = {"accrued": np.maximum(paid[:2], 0).sum()}, paid[:2].sum()
        has_ended = before > 0 if terms is AUTOCALL else state["accrued"] > 20 - 1e-9
        after = 0 if has_ended else rule(terms | state, fixings=4).pay(spots[2:]).sum()
        assert before + after == pytest.approx(paid.sum())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (CLIQUET | {"local_cap": -0.04}, "local_floor, local_cap: the cap"),
        (CLIQUET | {"global_floor": 0.1, "global_cap": 0}, "global_floor, global_cap: the cap"),
        ({"product": "volatility_swap", "elapsed": 1}, "accrued: missing"),
        (
            {"product": "volatility_swap", "past_fixings": 2, "accrued": 0.01} | EARLY,
            "elapsed: give",
        ),
        (TARF | {"accrued": 20}, "the trade has ended"),
        (TARF | {"accrued": -1}, "accrued: -1"),
        (ASIAN | {"past_fixings": 3}, "past_average: missing"),
        (ASIAN | {"past_average": 100}, "Give past_fixings"),
        ({"product": "volatility_swap", "accrued": 0.01}, "Give past_fixings"),
        ({"product": "volatility_swap", "past_fixings": 2}, "accrued: missing"),
        ({"product": "volatility_swap"} | EARLY, "Give the last date as the maturity"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        rule(terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (CLIQUET | {"local_cap": 2}, "1% is 0.01"),
        (CLIQUET | {"global_floor": 0.3}, "the same payoff on every path"),
        (CLIQUET | EARLY | {"accrued": 0.01}, "Give `last_fixing`"),
        (TARF | {"gearing": 200}, "200% is 2"),
        (TARF | {"target": 1e5}, "out of reach"),
        (AUTOCALL | {"coupon": 8}, "8% is 0.08"),
        (AUTOCALL | {"trigger": 1}, "trigger is 1 and"),
        (AUTOCALL | {"strike": 1.25, "trigger": 1, "protection": 0.7}, "trigger is 1 and"),
        (AUTOCALL | {"protection": 0.7}, "protection is 0.7 and"),
        (AUTOCALL | {"trigger": 70, "protection": 105}, "swapped"),
        (ASIAN | {"past_fixings": 6, "past_average": 600}, "not a sum"),
        ({"product": "volatility_swap", "past_fixings": 6, "accrued": 20}, "squared log returns"),
    ],
)
def test_probable_slips_are_warned_of(terms, message):
    assert message in warning_on(Trade(maturity=1, fixings=6, **terms))


def test_usual_terms_have_no_warning():
    usual = [terms for terms in TRADES if terms.get("protection") != 110]
    assert not any(warning_on(Trade(maturity=1, fixings=6, **terms)) for terms in usual)

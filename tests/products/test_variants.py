"""The terms that vary a product: against references, their plain products, and bumps."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from models import EQUITY, heston_surface
from otlsv_cli import InputError, Trade, price, totals
from otlsv_cli.app.cli.commands import app
from otlsv_cli.engines.monte_carlo.rules import rule_of
from otlsv_cli.model.heston import Heston

FLAT = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
BLACK = heston_surface(FLAT, horizon=2, rate=0.03, dividend=0.01)
HESTON = heston_surface(EQUITY, horizon=2, rate=0.03, dividend=0.01)
with (Path(__file__).parents[1] / "term_sheets_black_scholes.csv").open(encoding="utf-8") as file:
    ROWS = {row["id"]: row for row in csv.DictReader(file) if not row["payout_currency"]}
TARF = {"product": "tarf", "type": "call", "strike": 96, "maturity": 1, "fixings": 6, "gearing": 2}
NOTE = {"product": "autocall", "strike": 100, "maturity": 2, "fixings": 8, "trigger": 100}
NOTE |= {"coupon": 0.02, "protection": 65}
SWAP = {"product": "variance_swap", "maturity": 1, "fixings": 12}
KIKO = {"product": "kiko", "type": "call", "strike": 100, "maturity": 1}
KIKO |= {"knock_in": 92, "knock_out": 130}


def terms_of(row):
    return {key: cell for key, cell in row.items() if cell and key not in ("value", "accuracy")}


def read(row):
    return price(BLACK, [row], method="mc", paths=128)[0].trade


def paid(terms, spots):
    """Return the sum of the payments on paths (days, paths), with 24 days to a year."""
    rule = rule_of(Trade(**terms)).as_cashflows()
    days = np.rint(24 * np.array(rule.dates)).astype(int)
    return np.exp(-0.03 * np.array(rule.payments)) @ rule.pay(spots[days])


def random_paths(seed):
    steps = np.random.default_rng(seed).normal(0, 0.05, (49, 200))
    return 100 * np.exp(np.cumsum(steps, axis=0) - steps[0])


@pytest.mark.parametrize("name", ROWS)
def test_the_reference_values(name):
    row = ROWS[name]
    [value] = price(BLACK, [terms_of(row)], paths=2**19 if row["fixings"] == "52" else 2**17)
    found = value.price if value.value is None else value.value
    expected = float(row["value"])
    assert found == pytest.approx(expected, abs=float(row["accuracy"]) + 0.002 * abs(expected))


@pytest.mark.parametrize("seed", range(5))
def test_a_term_that_is_off_leaves_the_plain_product(seed):
    spots, random = random_paths(seed), np.random.default_rng(seed)
    strike, level = random.uniform(90, 110, 2)
    kind, far, near = ("call", 1e9, 1e-9) if seed % 2 else ("put", 1e-9, 1e9)
    strip = TARF | {"type": kind, "strike": strike}
    tarf, endless = strip | {"target": random.uniform(5, 30)}, strip | {"target": 1e9}
    note = NOTE | {"trigger": level}
    phoenix = note | {"coupon_barrier": 0}
    accumulator = strip | {"product": "accumulator"}
    asian = {"product": "asian", "strike": strike, "maturity": 1, "fixings": 4}
    pairs = [
        (tarf, {"last_payment": "capped"}),
        (tarf, {"knock_in": strike}),
        (tarf, {"knock_out": far}),
        (tarf | {"type": "call"}, {"pivot": 1e4, "upper_strike": 1e4}),
        (endless, {"last_payment": "full"}),
        (endless, {"last_payment": "none"}),
        (endless, {"target": None, "target_count": 6}),
        (endless | {"gearing": 0}, {"gearing": 2, "knock_in": near}),
        (endless, accumulator | {"target": None, "knock_out": far}),
        (accumulator, {"knock_out": strike, "guaranteed": 6}),
        (note, {"step_down": 0, "first_call": 1, "monitoring": 1}),
        (note, {"trigger": [level] * 8}),
        (note, {"protection_dates": [2]}),
        (note | {"step_down": 2}, {"step_down": None, "trigger": level - 2 * np.arange(8)}),
        (note | {"first_call": 3}, {"first_call": None, "trigger": [1e9] * 2 + [level] * 6}),
        (note, {"coupon_barrier": level, "memory": "yes"}),
        (phoenix, {"memory": "yes"}),
        (phoenix | {"protection": 1e9, "monitoring": 8}, {"protection": 65, "knocked": "yes"}),
        (SWAP, {"strike": 0.2, "cap": 1e3, "annualisation": 12, "start": 0}),
        (SWAP | {"start": 0.5, "fixings": 2}, {"fixings": None, "dates": [0.75, 1]}),
        (
            asian | {"fixings": None, "dates": [0.75, 1]},
            {"start": 0.5, "fixings": 2, "dates": None},
        ),
    ]
    for plain, terms in pairs:
        assert paid(plain | terms, spots) == pytest.approx(paid(plain, spots), abs=1e-9), terms


@pytest.mark.parametrize("name", [n for n, row in ROWS.items() if row["product"] != "kiko"])
def test_the_derivatives_along_a_path_match_a_bump(name):
    rule = rule_of(read(terms_of(ROWS[name])))
    rule = rule.smoothed(np.full(len(rule.dates), 3.0))
    random = np.random.default_rng(0)
    spots = 100 * np.exp(np.cumsum(random.normal(0, 0.03, (len(rule.dates), 50)), axis=0))
    bump, ones = 1e-6 * random.normal(size=spots.shape), np.ones(len(rule.payments))
    change = ones @ (rule.pay(spots + bump) - rule.pay(spots - bump)) / 2
    assert (rule.slopes(spots, ones) * bump).sum(axis=0) == pytest.approx(change, abs=1e-10)


@pytest.mark.parametrize(
    "terms",
    [
        KIKO,
        KIKO | {"type": "put", "knock_in": 108, "knock_out": 80, "monitoring": 12},
        NOTE | {"step_down": 2.5, "first_call": 2},
        {"product": "forward", "strike": 98, "maturity": 1},
    ],
)
@pytest.mark.filterwarnings("ignore:.* is withheld")
def test_the_engines_agree_under_heston(terms):
    [solved] = price(HESTON, [Trade(**terms)], greeks=True, accuracy=0.01)
    [simulated] = price(HESTON, [Trade(**terms)], method="mc", greeks=True, paths=2**14)
    error = simulated.error_estimate + solved.error_estimate + 1e-6
    assert simulated.price == pytest.approx(solved.price, abs=error)
    assert simulated.delta == pytest.approx(solved.delta, abs=simulated.delta_error + 1e-4)


def test_none_is_a_choice_of_last_payment_as_a_flag_too():
    surface = Path(__file__).parents[1] / "io/surface_v2.npz"
    terms = TARF | {"maturity": 0.1, "target": 20, "last-payment": "none", "paths": 128}
    flags = [f"--{name}={value}" for name, value in terms.items()]
    run = CliRunner().invoke(app, ["price", f"--surface={surface}", "--json", *flags])
    assert '"last_payment": "none"' in run.stdout


def test_a_kiko_that_has_knocked_in_is_a_knock_out():
    out = Trade(product="knock_out", strike=100, upper=130, maturity=1)
    knocked, plain = price(BLACK, [Trade(**KIKO, knocked="yes"), out], accuracy=0.01)
    assert knocked.price == plain.price


@pytest.mark.filterwarnings("ignore:a swap's value")
def test_a_swap_with_a_mark_counts_in_the_totals():
    swap = Trade(product="variance_swap", maturity=1, strike=0.18, vega_notional=1000, side="sell")
    values = price(BLACK, [swap, replace(swap, vega_notional=None)], greeks=True)
    mark, weight = 0.04 - 0.18**2, -np.exp(-0.03) * 1e5 / 0.36
    found = totals(values)
    assert values[0].price == pytest.approx(0.04, rel=1e-4)
    assert found["value"].amount == values[0].value == pytest.approx(weight * mark, rel=1e-3)
    assert found["theta"].amount == pytest.approx(0.03 * weight * mark, rel=0.02)
    assert found["value"].left_out == ("2",)


@pytest.mark.parametrize(
    ("row", "cells", "terms"),
    [
        (TARF, {"target": 20, "EKI": 88}, {"target": 20, "knock_in": 88}),
        (TARF, {"target (count)": 4}, {"target_count": 4}),
        (TARF, {"target": 20, "Target type": "no gain"}, {"target": 20, "last_payment": "none"}),
        (TARF, {"target": 20, "last_payment": "none"}, {"target": 20, "last_payment": "none"}),
        (TARF, {"target (big figures)": 20}, {"target": 20}),
        (TARF, {"target": "2000 pips"}, {"target": 20}),
        (TARF | {"product": "decumulator", "type": "put"}, {"KO": 90}, {"knock_out": 90}),
        (NOTE, {"non-call period": "1y"}, {"first_call": 4}),
        (NOTE, {"non-call (months)": 6}, {"first_call": 2}),
        (NOTE, {"non-call periods": 2}, {"first_call": 3}),
        (NOTE, {"first_call": "9m"}, {"first_call": 3}),
        (NOTE, {"protection": "", "knock-in": "50%"}, {"protection": 50}),
        (NOTE, {"step down": "2.5%"}, {"step_down": 2.5}),
        (NOTE | {"fixings": 2}, {"trigger": "100%; 50%"}, {"trigger": (100, 50)}),
        (NOTE, {"coupon barrier": "50%", "memory": "Y"}, {"coupon_barrier": 50, "memory": "yes"}),
        (NOTE, {"observation frequency": "quarterly"}, {"monitoring": None}),
        (NOTE, {"barrier monitoring": "weekly"}, {"monitoring": 104}),
        (SWAP, {"vol strike": "20%", "vega notional": 5}, {"strike": 0.2, "vega_notional": 5}),
        (SWAP, {"start": "6m", "fixings": "monthly"}, {"start": 0.5, "fixings": 6}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_words_that_desks_use(row, cells, terms):
    trade = read(row | cells)
    assert {name: getattr(trade, name) for name in terms} == terms


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (KIKO | {"knock_in": 110}, "opposite sides of the spot"),
        (NOTE | {"monitoring": "continuous"}, "Write daily"),
        (NOTE | {"non-call period": 1}, "has no unit"),
        (NOTE | {"product": "phoenix"}, "coupon_barrier"),
        (NOTE | {"trigger": "100;95"}, "2 levels for 8"),
        (NOTE | {"coupon_barrier": 80, "memory": "yes", "past_fixings": 2}, "missed_coupons"),
        (TARF | {"target": 5, "target_count": 2}, "only one target"),
        (SWAP | {"strike": 20}, "not a vol"),
        (SWAP | {"strike": 0.2, "notional": 5}, "vega_notional"),
    ],
)
def test_terms_with_two_readings_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        read(row)

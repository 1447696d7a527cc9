"""Chains on a stock whose spot less its dividends is lognormal, so that all is in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
import yaml

import otlsv_cli
from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.batch.task import find_inputs

RATE, VOL = 0.04, 0.25
PAID = ((0.4, 3.0), (0.9, 3.0))
TIMES = (0.1, 0.25, 0.5, 0.75, 1.0)
MONTHS = tuple(np.arange(1, 13) / 12)
CURVES = {"spot": 100, "rate": RATE, "dividend": 0}


def forward(time, paid=PAID, q=0.0):
    gone = sum(cash * np.exp((RATE - q) * (time - ex)) for ex, cash in paid if ex <= time)
    return 100 * np.exp((RATE - q) * time) - gone


def price(time, strike, kind, paid=PAID, q=0.0):
    escrow = sum(cash * np.exp(-RATE * (ex - time)) for ex, cash in paid if ex > time)
    terms = (strike - escrow, forward(time, paid, q) - escrow, VOL * time**0.5)
    return ql.blackFormula(getattr(ql.Option, kind), *terms, np.exp(-RATE * time))


def black_vol(time, strike, kind):
    terms = (strike, forward(time), price(time, strike, kind), np.exp(-RATE * time))
    deviation = ql.blackFormulaImpliedStdDev(getattr(ql.Option, kind), *terms, 0, 0.2, 1e-12)
    return deviation / time**0.5


def chain(paid=PAID, q=0.0, times=TIMES, more=""):
    rows = [
        f"{time},{strike},{kind},{price(time, strike, kind, paid, q)}\n"
        for time in times
        for strike in (round(forward(time, paid, q) * m) for m in (0.9, 0.95, 1, 1.05, 1.1))
        for kind in ("Call", "Put")
    ]
    Path("chain.csv").write_text("maturity,strike,type,price\n" + "".join(rows) + more)


def config(paid=PAID, **market):
    listed = [{"ex": ex, "amount": cash} for ex, cash in paid]
    return {"quotes": "chain.csv", "market": {"cash_dividends": listed or None} | market}


def prepare(paid=PAID, **market):
    return load_job(config(paid, **market)).prepared


def warnings_of(prepared):
    return "\n".join(prepared.warnings)


@pytest.mark.parametrize("left_out", ["", "spot", "rate", "dividend", "spot rate dividend"])
def test_whatever_is_left_out_is_implied_beside_the_cash(left_out):
    chain(q=0.02)
    market = CURVES | {"dividend": 0.02}
    prepared = prepare(**{key: market[key] for key in market if key not in left_out})
    times = np.linspace(0, 1, 23)
    assert prepared.market.forward(times) == pytest.approx([forward(t, q=0.02) for t in times])
    assert prepared.targets.vol == pytest.approx(VOL, abs=1e-6)
    assert not prepared.warnings


def test_an_option_that_expires_on_the_ex_date_is_on_the_lower_spot():
    chain(paid := ((0.5, 3.0),))
    prepared = prepare((("6m", 3),), **CURVES)
    assert prepared.market.forward(0.5) == pytest.approx(forward(0.5, paid))
    assert not prepared.warnings


def test_a_dividend_of_nearly_half_the_spot_makes_no_second_underlying():
    chain(paid := ((0.3, 45.0),))
    assert prepare(paid).targets.vol == pytest.approx(np.full(25, VOL), abs=1e-6)


def test_given_vols_and_their_noise_are_blacks_on_the_forward():
    rows = [f"{t},{k},{black_vol(t, k, 'Put')}\n" for t in TIMES for k in (90, 100, 110)]
    Path("chain.csv").write_text("maturity,strike,implied_vol\n" + "".join(rows))
    prepared = load_job(
        config(**CURVES) | {"quotes": {"file": "chain.csv", "noise_bp": 4}}
    ).prepared
    assert prepared.targets.vol == pytest.approx(VOL, abs=1e-7)
    half_width = prepared.as_quoted(prepared.targets.high) - prepared.quoted_targets.vol
    assert half_width == pytest.approx(10e-4)


def test_a_calibration_reports_blacks_vols_and_saves_the_forwards():
    chain()
    result = otlsv_cli.calibrate(config(**CURVES) | {"mixing": 0})
    assert result.status == "calibrated"
    for quote in (quote for quote in result.quotes if quote.status == "fitted"):
        vol = black_vol(quote.maturity, quote.strike, quote.type.title())
        assert quote.market_vol == pytest.approx(vol, abs=1e-8)
        assert quote.model_vol == pytest.approx(vol, abs=1e-4)
        assert quote.model_price == pytest.approx(quote.market_price, abs=4e-3)
    result.save("out.npz")
    times = [0.39, 0.4, 0.41, 0.95]
    saved = otlsv_cli.load_surface("out.npz").forward_at(times)
    assert saved == pytest.approx([forward(time) for time in times])


def test_a_strike_that_the_spot_cannot_reach_is_dropped():
    chain(more="0.1,5,Put,0.01\n")
    assert prepare(**CURVES).reasons[-1].startswith("below the dividends")


def test_dividends_outside_the_quotes_are_told_of():
    chain(more="2,100,Put,500\n")  # the last maturity keeps no quote
    listed = (("2026-12-01", 1), ("2027-01-04", 1), *PAID, (1.5, 3), (5, 3))
    prepared = prepare(listed, valuation_date="2027-01-04", **CURVES)
    assert "2 went ex by the valuation" in warnings_of(prepared)
    assert "2 of market.cash_dividends go ex after the last maturity" in warnings_of(prepared)
    assert prepared.reasons[-1].startswith("out of bounds")
    assert prepared.targets.vol == pytest.approx(VOL)


@pytest.mark.parametrize(
    ("paid", "market", "cause"),
    [
        (((0.4, 300),), CURVES, "leaves nothing of a spot of 100"),
        (((0.4, 300),), {"spot": 100}, "leaves nothing of a spot of 100"),
        (((0.4, -3),), {}, r"cash_dividends\[0\].amount"),
        ((("soon", 3),), {}, r"cash_dividends\[0\]: ex: 'soon'"),
        ((("2027-06-24", 3),), {}, "Set market.valuation_date"),
    ],
)
def test_impossible_dividends_are_refused(paid, market, cause):
    chain()
    with pytest.raises(InputError, match=cause):
        prepare(paid, **market)


def test_a_file_of_dividends_is_an_input_beside_its_config():
    chain()
    Path("sub").mkdir()
    Path("sub/paid.csv").write_text("Ex-date;Amount\n27.05.2027;3,0\n0,9;3\n")
    market = {"cash_dividends": "paid.csv", "valuation_date": "2027-01-01"}
    Path("sub/c.yaml").write_text(yaml.dump({"quotes": "../chain.csv", "market": market}))
    job = load_job("sub/c.yaml")
    assert job.prepared.market.cash.rows() == [{"ex": ex, "amount": cash} for ex, cash in PAID]
    assert Path("sub/paid.csv").absolute() in job.config.inputs
    assert "sub/paid.csv" in find_inputs(Path("sub/c.yaml")).pack()
    Path("sub/paid.csv").write_text("ex,amount\n0.4,3%\n")
    with pytest.raises(InputError, match="line 2: amount"):
        load_job("sub/c.yaml")


@pytest.mark.parametrize(
    ("paid", "q", "times"),
    [
        (((0.3, 4.0),), 0.0, (0.25, 0.5, 1.0)),
        (((0.3, 4.0),), 0.0, (0.25, 0.5)),
        (((0.12, 0.5), (0.37, 0.5), (0.62, 0.5), (0.87, 0.5)), 0.01, MONTHS),
    ],
)
def test_a_step_is_proposed_and_the_spot_is_not_carried_through_it(paid, q, times):
    chain(paid, q, times)
    prepared = prepare(())
    assert prepared.market.spot == pytest.approx(100, abs=0.03)
    assert "market.cash_dividends" in warnings_of(prepared)
    for step, (ex, cash) in zip(prepared.resolved.implied_dividends, paid, strict=True):
        assert step.after < ex <= step.by
        assert step.amount == pytest.approx(cash, rel=0.01)


def test_the_proposals_of_init_and_check_end_the_warning(otlsv):
    chain()
    otlsv("init", "chain.csv")
    proposed = json.loads(otlsv("check", "chain.yaml", "--json").stdout)["proposed_dividends"]
    assert [(row["ex_after"], row["ex_by"]) for row in proposed] == [(0.25, 0.5), (0.75, 1.0)]
    assert "- {ex: 0.375, amount: 2.997}" in otlsv("check", "chain.yaml").stdout
    text = Path("chain.yaml").read_text()
    Path("chain.yaml").write_text(
        text.replace("# cash_div", "cash_div").replace("#   - {", "  - {")
    )
    prepared = load_job("chain.yaml").prepared
    assert (len(prepared.market.cash), prepared.warnings) == (2, ())
    assert not prepare((), cash_dividends=[]).warnings


@pytest.mark.parametrize(
    ("given", "warning"),
    [(((0.4, 3), (0.9, 5)), "less by 2 between 0.75 and 1"), (PAID[:1], "by 3 between 0.75 and 1")],
)
def test_a_wrong_dividend_is_not_hidden_in_the_implied_yield(given, warning):
    chain()
    assert warning in warnings_of(prepare(given))


@pytest.mark.parametrize(
    "monthly",
    [
        (0.09, 0.21, 0.15, 0.09, 0.22, 0.14, 0.09, 0.21, 0.14, 0.08, 0.24, 0.15),
        (0.12, 0.1, 0.15, 0.7, 1.3, 0.3, 0.15, 0.02, 0.15, 0.25, 0.2, 0.08),
    ],
    ids=["quarterly payers", "a spring season"],
)
def test_an_index_draws_no_alarm(monthly):
    chain(tuple(zip(np.subtract(MONTHS, 0.04), monthly, strict=True)), times=MONTHS)
    assert not prepare(()).resolved.implied_dividends


def test_american_quotes_show_their_dividends_though_these_bend_the_rate(otlsv):
    quotes = Path(__file__).with_name("american_with_cash.csv")  # the same stock, paying PAID
    otlsv("init", quotes, "--out", "chain.yaml")
    assert "# cash_dividends:" in Path("chain.yaml").read_text()
    steps = load_job("chain.yaml").prepared.resolved.implied_dividends
    assert [(step.after, step.by) for step in steps] == [(0.25, 0.5), (0.75, 1.0)]
    assert [step.amount for step in steps] == pytest.approx([3, 3], rel=0.1)
    given = load_job(config() | {"quotes": {"file": quotes, "exercise": "american"}})
    assert not given.prepared.resolved.implied_dividends

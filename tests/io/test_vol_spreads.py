"""`quotes.bid_ask_vols`, in chains, matrices and FX tables."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli.api.calibrate import load_job
from otlsv_cli.errors import InputError
from otlsv_cli.market import black

CHAIN = "maturity,strike,bid iv,ask iv\n1,90,21,23\n1,100,19.5,20.5\n"
FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "smile"}
FX_HEADER = ",ATM,,25D RR,,25D BF,\n,Bid,Ask,Bid,Ask,Bid,Ask\n"
FX_TABLE = FX_HEADER + "3M,9.7,10.3,-1.2,-0.8,0.3,0.7\n"


def prepare(text, use="interval", **options):
    Path("quotes.csv").write_text(text)
    quotes = {"file": "quotes.csv", **options} | ({"bid_ask_vols": use} if use else {})
    return load_job({"market": {"spot": 100, "rate": 0, "dividend": 0}, "quotes": quotes}).prepared


def intervals(prepared):
    return 100 * np.c_[prepared.targets.low, prepared.targets.high]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CHAIN, {}),
        ("maturity,strike,iv,bid_iv,ask_iv\n1,90,22,21,23\n1,100,35,19.5,20.5\n", {}),
        ("maturity,strike,type,price,bid_iv,ask_iv\n1,90,P,9,21,23\n1,100,C,9,19.5,20.5\n", {}),
        (
            "T,Call Bid IV,Call Ask IV,Strike,Put Bid IV,Put Ask IV\n"
            "1,18,26,90,21,23\n1,19.5,20.5,100,19,21\n",
            {"maturity_unit": "years"},
        ),
        (CHAIN.replace("bid iv,ask iv", "geld,brief"), {"columns": {"bid_vol": 3, "ask_vol": 4}}),
        ("Strike,1y\n90,21%/23%\n100,19.5 / 20.5%\n", {}),
    ],
    ids=["alone", "with a mark", "with prices", "side by side", "mapped", "matrix"],
)
def test_bid_and_ask_vols_are_intervals_only_on_request(text, options):
    prepared = prepare(text, **options)
    assert intervals(prepared) == pytest.approx(np.array([[21, 23], [19.5, 20.5]]))
    assert prepared.targets.vol == pytest.approx([0.22, 0.2])
    assert not [warning for warning in prepared.warnings if "dropped" not in warning]
    bid = (prepared.quotes.bid - prepared.values.intrinsic)[prepared.kept]
    assert bid == pytest.approx(100 * black.otm_price(np.log([0.9, 1]), 1, [0.21, 0.195]))
    mids = prepare(text, None, **options)
    assert np.all(mids.targets.low == mids.targets.high)
    assert "quotes.bid_ask_vols" in " ".join(mids.quotes.notes)


def test_rows_without_two_sides_are_dropped_as_prices_would_be():
    rows = ["20,19,21", "20,0,21", "20,19,", "20,21,19", "20,,"]
    text = "maturity,strike,iv,bid iv,ask iv\n"
    prepared = prepare(text + "".join(f"1,{100 + i},{row}\n" for i, row in enumerate(rows)))
    kinds = [reason.partition(":")[0] for reason in prepared.reasons]
    assert kinds == ["", "zero bid", "no ask", "crossed", "no quote"]


def test_a_single_vol_in_a_matrix_of_pairs_takes_the_noise():
    prepared = prepare("Strike,1y,2y\n100,19/21,20\n", noise_bp=10)
    assert intervals(prepared) == pytest.approx(np.array([[19, 21], [19.75, 20.25]]))


def test_bid_and_ask_prices_come_first():
    text = "maturity,strike,type,bid,ask,bid iv,ask iv\n1,100,call,7.9,8,30,40\n"
    assert "is not used" in prepare(text).warnings[0]
    assert intervals(prepare(text)).max() < 21
    assert prepare(text, None).warnings == ()
    assert intervals(prepare(text, columns={"ignore": ["bid", "ask"]})).max() == pytest.approx(40)


@pytest.mark.parametrize("strangle", ["smile", "broker"])
def test_fx_intervals_keep_the_mids_strikes_and_vols(strangle):
    wide, mids = (
        prepare(FX_TABLE, use, fx=FX | {"strangle": strangle}) for use in ("interval", None)
    )
    assert np.all((wide.targets.k == mids.targets.k) & (wide.targets.vol == mids.targets.vol))
    assert np.diff(intervals(wide)).ravel() == pytest.approx([0.2, 0.2, 0.2])
    assert wide.warnings == ()
    assert "quotes.bid_ask_vols" in " ".join(mids.quotes.notes)


@pytest.mark.parametrize("spreads", [(0.6, 0.4, 0.4), (0.1, 0.8, 0.3), (1.0, 0.1, 0.5)])
def test_any_smile_inside_the_fx_intervals_is_inside_every_quoted_spread(spreads):
    header = "Exp,ATM,,25D RR,,25D BF,\n,Mid,Spread,Mid,Spread,Mid,Spread\n"
    prepared = prepare(header + "3M,10,{},-1,{},0.5,{}\n".format(*spreads), fx=FX)
    put, atm, call = np.array(list(product(*intervals(prepared)))).T
    errors = np.abs([atm - 10, call - put + 1, (call + put) / 2 - atm - 0.5]).max(axis=1)
    assert (2 * errors / spreads).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "tenor,delta,bid,ask\n3M,25P,10.5,11.5\n3M,ATM,9.9,10.1\n3M,25C,9.8,10.2\n",
            [[10.5, 11.5], [9.9, 10.1], [9.8, 10.2]],
        ),
        (
            "tenor,atm bid,atm mid,atm ask,rr25,bf25\n3M,9.9,10,10.2,-1,0.5\n",
            [[10.9, 11.2], [9.9, 10.2], [9.9, 10.2]],
        ),
        ("tenor,atm bid,atm mid,atm ask\n3M,9.9,,10.1\n6M,,10,\n", [[9.9, 10.1], [10, 10]]),
    ],
    ids=["by delta", "only ATM has a spread", "a tenor with none"],
)
def test_fx_quotes_by_delta_or_without_a_spread(text, expected):
    assert intervals(prepare(text, fx=FX)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maturity,strike,iv\n1,100,20\n", "no bid and ask vols were found"),
        ("Strike,1y,2y\n100,19/21,20/x\n", "line 2, column 2y"),
        ("tenor,atm,rr25,bf25\n3M,10,-1,0.5\n", "every quote is a mid"),
        (FX_HEADER + "3M,9.7,10.3,-0.8,-1.2,0.3,0.7\n", "line 3, 3M: .* 25RR are out of order"),
        ("tenor,atm bid,atm mid,atm ask\n3M,9.9,10,\n", "ATM has no ask"),
    ],
)
def test_what_cannot_be_an_interval_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        prepare(text, fx=FX)

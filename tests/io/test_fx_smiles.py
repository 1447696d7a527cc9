"""Reading FX smiles. The published figures are those of test_fx_delta.py."""

from datetime import date

import numpy as np
import pytest
import yaml

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.fx.entries import find_smiles
from otlsv_cli.io.market_data import read_market_data

FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "smile"}
PLAIN = "tenor,atm,rr25,bf25\n3M,10,-1,0.5\n"


def given(spot=1.1, rate=0.04, dividend=0.02):
    return {"spot": spot, "rate": rate, "dividend": dividend}


@pytest.fixture
def read(tmp_path):
    def read(text, fx=FX, market=None, **options):
        path = tmp_path / "fx.csv"
        path.write_text(text, encoding="utf-8")
        quotes = {"file": path, "fx": fx, **options}
        return read_market_data(
            load_config({"market": market or given(), "quotes": quotes})
        ).options()[0]

    return read


def test_the_plain_layout(read):
    quotes = read(PLAIN)
    assert quotes.vol == pytest.approx([0.11, 0.10, 0.10])
    assert quotes.strike[1:] == pytest.approx([1.106897, 1.144637], abs=5e-7)
    assert quotes.is_call.tolist() == [False, True, True]
    assert quotes.line.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    "text",
    [
        ",ATM,25D RR,25D BF\n,Mid,Mid,Mid\n3M,10,-1,0.5\n",
        "EURUSD vols\n\nExpiry,25 delta fly,25 Delta Risk Reversal,ATM Vol\n3m,0.5%,-1%,10%\n",
        "Tenor;ATM;RR_25;STR_25\n3 months;10,0;-1,0;0,5\nSource: a bank\n",
        "Term,ATM,25ΔRR,25ΔBF,10ΔRR,10ΔBF\n0.25,10,\u22121,0.5,N/A,\n",
        ",ATM,,25D RR,,25D BF,\n,Bid,Ask,Bid,Ask,Bid,Ask\n3M,9.5,10.5,-1.2,-0.8,0.4,0.6\n",
        "Exp,ATM,,25D RR,,25D BF,\n,Mid,Spread,Mid,Spread,Mid,Spread\n3M,10,1,-1,0.4,0.5,0.2\n",
        "tenor,atm_bid,atm_mid,atm_ask,rr25,bf25\n3M,9,10,12,-1,0.5\n",
        ",,25 delta,\ntenor,ATM,RR,BF\n3M,10,-1,0.5\n",
        ",ATM,RR,BF\n,,25,25\n3M,10,-1,0.5\n",
        "pair,tenor,25P,ATM,25C\nEURUSD,3M,11,10,10\n",
        "tenor,25D Put EUR,ATM,25D Call EUR\n3M,11,10,10\n",
        ",3M\nATM,10\n25RR,-1\n25BF,0.5\n",
        "tenor,delta,vol\n3M,25P,11\n3M,ATM,10\n3M,25C,10\n",
        "tenor,delta,vol\n3M,-0.25,11\n3M,ATM,10\n3M,0.25,10\n",
        "tenor,delta,type,implied_vol\n3M,25,put,11\n3M,,ATM,10\n3M,25,C,10\n",
        "tenor,delta,bid,ask\n3M,25RR,-2,0\n3M,ATM,9,11\n3M,25BF,0.4,0.6\n",
        "expiry,atm,rr25,bf25\n0.25,10,-1,0.5\n",
    ],
)
def test_every_layout_gives_the_same_quotes(read, text):
    quotes, plain = read(text), read(PLAIN)
    assert quotes.warnings == ()
    for name in ("maturity", "strike", "vol", "is_call"):
        assert getattr(quotes, name) == pytest.approx(getattr(plain, name), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "maturity,strike,type,implied_vol,delta\n1y,100,call,0.2,0.5",
        "expiry,instrument_name,delta,iv\n1y,BTC-26DEC25-90000-C,0.5,45",
        "expiry,strike,status,price\n1y,100,ATM,8",
        "strike,30D,60D,90D\n90,21,22,23",
        ",10D,30D\n90,21,22\nATM,20,21\n110,19,20",
        "tenor,90%,ATM,110%\n1M,22,20,19",
        "tenor,10,25,50\n1M,22,20,19",
        "",
    ],
)
def test_other_tables_are_not_taken_for_smiles(text):
    assert find_smiles([line.split(",") for line in text.splitlines()]) is None


@pytest.mark.parametrize(
    ("row", "market", "fx", "strikes", "within"),
    [
        (
            "31D,21.6215,-0.5,0.7375",
            (1.3088, 0.003525, 0.020113),
            {},
            (1.2530, 1.3096, 1.3677),
            5e-5,
        ),
        ("1Y,18.25,-0.6,0.95", (1.3465, 0.0294, 0.0346), {}, (1.2034, 1.3620, 1.5410), 5e-5),
        (
            "31D,21,-5.3,0.184",
            (90.68, 0.0042875, 0.003525),
            {"premium_adjusted": True, "atm_premium_adjusted": False},
            (86.51, 90.86, 94.10),
            0.015,  # on so steep a skew the interpolation shows
        ),
    ],
)
def test_published_smile_strikes(read, row, market, fx, strikes, within):
    quotes = read(f"tenor,atm,rr25,bf25\n{row}", FX | fx | {"strangle": "broker"}, given(*market))
    assert quotes.strike == pytest.approx(strikes, abs=within)


def test_conventions_switch_beyond_a_tenor(read):
    text = "tenor,ATM,25C\n12M,10,11\n2Y,10,11\n"
    short, long = read(text).strike, read(text, FX | {"delta": "forward", "atm": "forward"}).strike
    switched = read(text, FX | {"forward_delta_after": "1y", "forward_atm_after": 1}).strike
    assert not np.isclose(short, long).any()
    assert switched.tolist() == [*short[:2], *long[2:]]


@pytest.mark.parametrize(
    ("text", "fx", "keys"),
    [
        (PLAIN, None, {"delta", "premium_adjusted", "atm", "strangle"}),
        (PLAIN, {"delta": "spot", "atm": "forward"}, {"premium_adjusted", "strangle"}),
        ("tenor,25P,25C\n1M,10,11", None, {"delta", "premium_adjusted"}),
        ("tenor,atm\n1M,10", None, {"atm", "premium_adjusted"}),
        ("tenor,delta,vol\n1M,25,10\n1M,75,11", FX, {"unsigned_delta"}),
    ],
)
def test_the_error_shows_just_the_lines_that_the_file_needs(read, text, fx, keys):
    with pytest.raises(InputError) as error:
        read(text, fx)
    added = yaml.safe_load(str(error.value).split("\n", 1)[1])["quotes"]["fx"]
    assert set(added) == keys
    assert len(read(text, (fx or {}) | added)) > 0


def test_missing_rates_are_asked_for(read):
    with pytest.raises(InputError, match=r"market:\n  rate: .*\n  dividend: .*without$"):
        read(PLAIN, market={"spot": 1.1})


def test_a_forward_atm_alone_needs_no_other_convention(read):
    assert read("tenor,atm\n3M,10", {"atm": "forward"}).strike == pytest.approx(
        [1.105514], abs=5e-7
    )


def test_a_pegged_pair_needs_its_unit(read):
    text = "tenor,atm,rr25,bf25\nON,0.3,-0.04,0.02\n1W,0.35,-0.04,0.02\n"
    with pytest.raises(InputError, match=r"0\.3 may be 30% or 0\.3%.*quotes\.vol_unit"):
        read(text)
    quotes = read(text, vol_unit="percent")
    assert quotes.vol[:3] == pytest.approx([0.0034, 0.003, 0.003])
    assert quotes.maturity[::3] == pytest.approx([1 / 365, 7 / 365])
    assert read("tenor,atm\n1M,0.003").vol == pytest.approx([0.003])


def test_dates_and_day_counts(read):
    text = "expiry,atm\n02/01/2024,9\n03/04/2024,10\n"
    quotes = read(text, market=given() | {"valuation_date": date(2024, 3, 1)}, date_order="dmy")
    assert quotes.maturity == pytest.approx([33 / 365])
    assert "02/01/2024: expired" in quotes.warnings[0]
    assert read("tenor,atm\n73,10", maturity_unit="days").maturity == pytest.approx([0.2])


def test_doubtful_headings_and_deltas_give_warnings(read):
    assert "10 wing: not understood" in read("tenor,ATM,25C,10 wing\n1M,9,10,11").warnings[0]
    assert "50 is read as a delta" in read("tenor,call delta,vol\n1M,50,9").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor,atm,rr25,bf25\n1M,10,-1,\n", "line 2, 1M: there is no 25BF"),
        ("tenor,rr25,bf25\n1M,-1%,1%\n", "there is no ATM"),
        ("tenor,atm bid,atm ask\n1M,10,\n", "there is no ATM ask"),
        ("tenor,atm,rr25,bf25\n1M,10,x,1\n", "line 2, 1M rr25: 'x' is not a number"),
        ("tenor,atm,rr25,bf25\n1M,10,5,-1,0,5\n", "6 cells under a header of 4"),
        ("tenor,atm,rr25,bf25\n1M,10%,-1,0.5\n", "quotes.vol_unit"),
        ("tenor,atm,rr25,bf25\n1M,10,-30,1\n", "25-delta call would have a vol of -4.00%"),
        ("tenor,atm\n1M,10\n2M,0\n", "line 3, 2M atm: 0 would be a vol of 0%"),
        ("tenor,atm\n1Y,10\n12M,11\n", "line 3, 12M atm: line 2 already gives 1Y ATM"),
        ("tenor,atm\nsoon,10\n", "line 2: 'soon' is not a maturity"),
        ("tenor,atm\n30,10\n", "quotes.maturity_unit"),
        ("tenor,atm\n2030-01-15,10\n", "market.valuation_date"),
        ("tenor,atm\n", "no data"),
        ("tenor,delta,vol\n1M,wing,10\n", "line 2: 'wing' is not a delta"),
        ("tenor,delta,type,vol\n1M,-25,call,10\n", "'-25' is not a delta"),
    ],
)
def test_errors_name_the_place_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)

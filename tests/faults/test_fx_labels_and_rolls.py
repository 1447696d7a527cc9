"""FX smiles with rolled expiries, and with labels in other languages."""

import re
from pathlib import Path

import pytest

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.fx.entries import find_smiles
from otlsv_cli.io.market_data import read_market_data

HERE = Path(__file__).parent
FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "smile"}
MARKET = {"spot": 1.2, "rate": 0.03, "dividend": 0.05, "valuation_date": "2026-03-02"}
PLAIN = "tenor,atm,rr25,bf25\n1M,9.1,-0.45,0.21\n1Y,9.6,-0.8,0.35\n"
FOREIGN = [
    (
        (HERE / "fx_foreign_labels.csv").read_text(encoding="utf-8"),
        {"平价": "ATM", "中价": "mid", "价差": "spread"},
    ),
    (PLAIN.replace("atm", "Am Geld"), {"Am Geld": "ATM"}),
    (
        ",ATM,,25D RR,,25D BF,\nTenor,Geld,Brief,Geld,Brief,Geld,Brief\n"
        "1M,9,9.2,-0.5,-0.4,0.2,0.22\n1Y,9.5,9.7,-0.9,-0.7,0.3,0.4\n",
        {"Geld": "bid", "Brief": "ask"},
    ),
    (",1M,1Y\n平价,9.1,9.6\n25D RR,-0.45,-0.8\n25D BF,0.21,0.35\n", {"平价": "ATM"}),
    (
        "tenor,delta,vol\n1M,pari,9.1\n1M,25RR,-0.45\n1M,25 papillon,0.21\n1M,volume,7\n"
        "1Y,pari,9.6\n1Y,25RR,-0.8\n1Y,25 papillon,0.35\n",
        {"pari": "ATM", "25 papillon": "25BF", "volume": "ignore"},
    ),
    (
        "tenor,ATM,25D 看跌,25D 看涨\n1M,9.1,9.535,9.085\n1Y,9.6,10.35,9.55\n",
        {"25D 看跌": "25P", "25D 看涨": "25C"},
    ),
]


def read(text, **fx):
    Path("q.csv").write_text(text, encoding="utf-8")
    quotes = {"file": "q.csv", "vol_unit": "percent", "fx": FX | fx}
    return read_market_data(load_config({"market": MARKET, "quotes": quotes})).options()[0]


def test_a_year_of_366_days_keeps_its_spot_delta():
    quotes = read_market_data(load_config(HERE / "fx_rolled_year.yaml")).options()[0]
    assert quotes.strike[[0, 2]] == pytest.approx([1.2034, 1.5410], abs=5e-4)
    assert "2027-03-03: expires only days after quotes.fx." in " ".join(quotes.notes)


@pytest.mark.parametrize(
    ("switch", "expiry", "is_after"),
    [
        *[("1y", "2027-03-08", False), ("1y", "13m", True), ("10y", "2036-03-06", False)],
        *[
            ("1m", "2026-04-07", False),
            ("1m", "6w", True),
            ("1w", "10d", False),
            ("1w", "2w", True),
        ],
    ],
)
def test_both_switches_tolerate_a_roll(switch, expiry, is_after):
    text = f"expiry,atm,rr25,bf25\n{expiry},9,-0.5,0.2\n"
    expected = read(text, delta="forward", atm="forward") if is_after else read(text)
    switched = read(text, forward_delta_after=switch, forward_atm_after=switch)
    assert switched.strike.tolist() == expected.strike.tolist()


@pytest.mark.parametrize(("text", "labels"), FOREIGN)
def test_one_message_names_the_labels_and_its_advice_works(text, labels):
    with pytest.raises(InputError, match=r"quotes\.fx\.labels") as caught:
        read(text)
    assert re.findall("'(.+?)'", str(caught.value)) == list(labels)
    assert "\n" not in str(caught.value)
    mapped = read(text, labels=labels)
    assert (mapped.strike, mapped.warnings) == (pytest.approx(read(PLAIN).strike), ())


def test_a_table_with_no_known_word():
    text = "期限,平价,25D风险逆转,25D蝶式\n1个月,9.1,-0.45,0.21\n1年,9.6,-0.8,0.35\n"
    with pytest.raises(InputError, match=r"quotes\.fx\.labels"):
        read(text)
    labels = {"平价": "ATM", "风险逆转": "RR", "蝶式": "BF", "个月": "M", "年": "Y"}
    assert read(text, labels=labels).strike == pytest.approx(read(PLAIN).strike)


def test_a_foreign_column_is_not_passed_over_in_silence():
    text = "tenor,ATM,看涨\n1M,9.1,9.2\n"
    assert "看涨: not understood" in read(text).warnings[0]
    assert not read(text, labels={"看涨": "ignore"}).warnings


def test_init_drafts_the_labels(otlsv):
    assert otlsv("init", HERE / "fx_foreign_labels.csv", "--out", "c.yaml").exit_code == 0
    line = 'labels: {"平价": MEANING, "中价": MEANING, "价差": MEANING}'
    assert line in Path("c.yaml").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="MEANING is a placeholder"):
        read(PLAIN, labels={"平价": "MEANING"})


@pytest.mark.parametrize("term", ["Term", ""])
def test_tickers_under_the_same_headings_are_not_quotes(term):
    rows = [
        ["", "", "", term, "ATM", "25 RR", "25 BF"],
        ["ATM", "25 RR", "25 BF", "", "Mid", "Mid", "Mid"],
        ["USDMXNV1M Curncy", "USDMXN25R1M Curncy", "USDMXN25B1M Curncy", "1M", "11", "1.6", "0.3"],
    ]
    found = find_smiles(rows)
    assert [(e.tenor, e.text) for e in found.entries] == [("1M", x) for x in rows[2][4:]]
    assert found.ignored[0] == "ATM in column 1"

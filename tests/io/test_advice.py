"""Following a message's advice gets past that message. A new message adds a row to CASES."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import openpyxl
import pytest
import yaml

from otlsv_cli import InputError
from otlsv_cli.cleaning.prepare import prepare_quotes
from otlsv_cli.errors import all_problems
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.market_data import read_market_data
from otlsv_cli.io.quotes.quote_file import read_quotes

# What only the user knows.
ANSWERS = {"YYYY-MM-DD": "2030-01-01", "NUMBER": "100"}
ANSWERS |= {"maturity: Your heading": "maturity: When", "Your heading": "Other"}
TODAY = {"valuation_date": "2030-01-01"}
CURVES = {"spot": 1.1, "rate": 0.02, "dividend": 0.01}
VOLS = "tenor,strike,iv\n6m,90,0.21\n6m,100,0.2\n"
FX = {"atm": "forward", "premium_adjusted": False}
TRADED = "tenor,type,strike,spot,iv,LTP\n6m,C,100,100,0.2,6.2\n6m,P,100,100,0.2,5.2\n"


@dataclass
class Case:
    message: str  # a pattern that only this message has
    table: str | dict[str, str]  # a text file, or the sheets of a workbook
    quotes: dict = field(default_factory=dict)
    market: dict = field(default_factory=dict)
    advice: str | None = None  # as config, if the message names a key but spells out no line


CASES = [
    Case("no column named strike", "tenor,Other,iv\n6m,100,0.2\n"),
    Case("no column named ask", "tenor,type,strike,bid,Other\n6m,C,100,4,5\n"),
    Case("no column named implied_vol", "tenor,strike,Other\n6m,100,0.2\n"),
    Case("no column named ask", "tenor,strike,call bid,Other\n6m,100,4,5\n"),
    Case("no column named strike", "When,Other,Gamma\n6m,100,0.2\n"),
    Case("no expiry elsewhere", "strike,iv\n100,0.2\n"),
    Case("month_expiry", "expiry,strike,iv\nJune-2030,100,0.2\n", market=TODAY),
    Case("price appears twice", "tenor,type,strike,price,price\n6m,C,100,4,5\n"),
    Case("last appears twice", "tenor,type,strike,last,last\n6m,C,100,4,5\n"),
    Case("strike appears twice", "tenor,strike,strike,iv\n6m,100,1,0.2\n"),
    Case("dte appears twice", "dte,dte,strike,iv\n30,31,100,0.2\n"),
    Case("call iv appears twice", "tenor,strike,call iv,call iv\n6m,100,0.2,0.3\n"),
    Case("both halves fall", "tenor,bid,ask,strike,bid,ask\n6m,8,9,90,7,8\n6m,4,5,99,3,4\n"),
    Case("which are the calls", "tenor,iv,strike,iv\n6m,0.2,90,0.21\n6m,0.2,99,0.21\n"),
    Case("prices there rise", "Calls,,Puts\ntenor,mid,strike,mid\n6m,1,90,11\n6m,4,99,5\n"),
    Case("no column says call or put", "tenor,strike,price\n6m,100,4\n"),
    Case("it has quotes on", "ticker,tenor,strike,iv\nZET,6m,90,0.2\nZOB,6m,90,0.2\n"),
    Case("it has quotes on", "ticker,tenor,strike,iv\nON,6m,90,0.2\nZOB,6m,90,0.2\n"),
    Case("and none on", "ticker,tenor,strike,iv\nZET,6m,90,0.2\n", {"underlying": "ZOB"}),
    Case("different sets of quotes", {"ZET": VOLS, "ZOB": VOLS}),
    Case("different sets of quotes", {"ZET 6m": VOLS, "ZET 1y": VOLS, "ZOB 6m": VOLS}),
    Case("no sheet with cells is named", {"ZET": VOLS}, {"sheet": "ZOB"}),
    Case("only its hidden sheets", {"Notes": "Read me", "hidden": VOLS}),
    Case("skipped the hidden", {"A": VOLS, "hidden": VOLS}, advice="quotes: {sheet: [A, hidden]}"),
    Case(
        "differ in date",
        {"6m": "2030-01-01\n" + VOLS, "1y": "2030-01-02\n" + VOLS},
        advice="quotes: {sheet: 6m}",
    ),
    Case(
        "the expiries are dates, so the day of the quotes is needed",
        "expiry,strike,iv\n2030-06-21,100,0.2\n",
    ),
    Case("quotes of 2 dates", "date,tenor,strike,iv\n2030-01-01,6m,90,0.2\n2030-01-02,6m,90,0.2\n"),
    Case("which is the day", "expiry,strike,iv\n03/04/2030,100,0.2\n", market=TODAY),
    Case("do not show their unit", "expiry,strike,iv\n3,100,0.2\n6,100,0.2\n"),
    Case("may group thousands", "tenor;strike;iv\n6m;1,250;20\n"),
    Case("may mean 2%", "tenor,strike,iv\n6m,100,2\n"),
    Case("a rate of 0.5", "tenor,strike,iv,rate\n6m,100,0.2,0.5\n"),
    Case("the strikes are relative, and", "tenor,moneyness,iv,spot\n6m,0.9,0.2,100\n"),
    Case("relative to a spot", "tenor,strike,iv\n6m,0.9,0.2\n", {"strike_unit": "moneyness"}),
    Case("may be in thousandths", "tenor,cp_flag,strike_price,iv\n6m,C,95000,0.2\n"),
    Case("no strike is near", "tenor,strike,iv,spot\n6m,.9,.2,99\n6m,1,.2,99\n6m,1.1,.2,99\n"),
    Case("tiny beside", "tenor,type,strike,mid\n6m,C,8e4,.1\n6m,C,9e4,.05\n6m,C,1e5,.02\n"),
    Case("holds vols or prices", "Strike,6m,1y\n90,12,14\n110,1,3\n"),
    Case(
        "are read as years",
        "maturity,strike,iv\n7,100,0.2\n30,100,0.2\n",
        advice="quotes: {maturity_unit: days}",
    ),
    Case(
        "the latter is assumed",
        "tenor,strike,implied_vol\n6m,100,4\n",
        advice="quotes: {vol_unit: percent}",
    ),
    Case(
        "a price in percent",
        "tenor,type,strike,mid\n6m,C,100,20%\n",
        advice="quotes: {columns: {implied_vol: mid}}",
    ),
    Case("a year. Check", "tenor,strike,iv,rate\n6m,100,0.2,500\n", advice="market: {rate: 0.05}"),
    Case(
        "but its row is of",
        "symbol,tenor,type,strike,iv\nZET300621C00100000,6m,C,90,0.2\n",
        advice="quotes: {columns: {ignore: [symbol]}}",
    ),
    Case(
        "no bid and ask vols were found",
        "tenor,strike,iv,low,high\n6m,100,0.2,0.19,0.21\n",
        {"bid_ask_vols": "interval"},
        advice="quotes: {columns: {bid_vol: low, ask_vol: high}}",
    ),
    Case(
        "prices come first",
        "tenor,type,strike,bid,ask,bid iv,ask iv\n6m,C,100,4,5,0.19,0.21\n",
        {"bid_ask_vols": "interval"},
        advice="quotes: {columns: {ignore: [bid, ask]}}",
    ),
    Case(
        "heads 2 columns",
        "type,tenor,strike,x,x\nC,6m,100,0.2,0.3\n",
        {"columns": {"implied_vol": "x"}},
        advice="quotes: {columns: {implied_vol: 4}}",
    ),
    Case(
        "labels",
        "Tenor,Mitte,Risiko25,Fliege25\n1M,10,1,0.3\n",
        {"fx": FX},
        CURVES,
        advice="quotes: {fx: {labels: {Mitte: ATM, Risiko25: 25RR, Fliege25: 25BF}}}",
    ),
    Case(
        "a rate of 0.12",
        "tenor,strike,iv,rate\n6m,100,0.2,0.12\n",
        advice="quotes: {rate_unit: percent}",
    ),
    Case(
        "does not move with the strike",
        "tenor,type,strike,price,x\n6m,C,90,100,12\n6m,C,100,100,5\n6m,C,110,100,1\n",
        advice="quotes: {columns: {price: x}}",
    ),
    Case(
        "look like bids",
        "tenor,type,strike,last,my bid x,my ask x\n6m,C,100,5,4,6\n",
        advice="quotes: {columns: {ignore: [my bid x, my ask x]}}",
    ),
    Case(
        "makes the maturities",
        "date,expiry,dte,strike,iv\n2030-01-01,2030-03-15,30,100,0.2\n",
        advice="quotes: {columns: {ignore: [dte]}}",
    ),
    Case("last trades are used", TRADED, advice="quotes: {columns: {ignore: [LTP]}}"),
    Case("not these last trades", TRADED, market=CURVES, advice="quotes: {columns: {price: LTP}}"),
    Case("read two ways", "Expiry,ATM\n03/04/2030,10\n", {"fx": FX}, CURVES | TODAY),
    Case("valuation date", "Expiry,ATM\n2030-04-03,10\n", {"fx": FX}, CURVES),
    Case("maturity_unit", "Tenor,ATM\n3,10\n6,10\n", {"fx": FX}, CURVES),
    Case("vol_unit", "Tenor,ATM\n1M,0.1\n", {"fx": FX}, CURVES),
]


def write(table):
    if isinstance(table, str):
        Path("q.csv").write_text(table)
        return "q.csv"
    book = openpyxl.Workbook()
    for name, text in table.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save("q.xlsx")
    return "q.xlsx"


def messages(config):
    try:
        return list(read_quotes(load_config(config)).warnings)
    except InputError as error:
        return [str(error)]


def answered(line):
    for blank, answer in ANSWERS.items():
        line = line.replace(blank, answer)
    return line


def advised(case, message):
    """Return the config that a user would copy from the message."""
    if case.advice:
        advice = yaml.safe_load(case.advice)
        assert all(f"{name}.{key}" in message for name, keys in advice.items() for key in keys)
        return advice
    section = re.search(r"under `(\w+):`", message)
    line = re.search(r"`(\w+: [^`]+)`", message)[1]
    return {section[1] if section else "quotes": yaml.safe_load(answered(line))}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_advice_of_a_reader(case):
    config = {"quotes": {"file": write(case.table), **case.quotes}, "market": dict(case.market)}
    (message,) = [text for text in messages(config) if re.search(case.message, text)]
    for section, keys in advised(case, message).items():
        config[section] |= keys
    load_config(config)  # the advice is valid config
    assert not [text for text in messages(config) if re.search(case.message, text)]


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if not (case.quotes or case.market or case.advice)],
    ids=lambda case: case.message,
)
def test_the_lines_that_init_leaves_to_uncomment(otlsv, case):
    assert "To settle" in otlsv("init", write(case.table)).stdout
    draft = Path("q.yaml").read_text()
    choice = r"(# To settle: (?!these quotes do not).*\n(?:  #   .*\n)*  )# (\w+: .*)"
    Path("q.yaml").write_text(re.sub(choice, lambda m: m[1] + answered(m[2]), draft))
    load_config(Path("q.yaml"))
    assert not [text for text in messages(Path("q.yaml")) if re.search(case.message, text)]


def read(table, **keys):
    return read_quotes(load_config({"quotes": {"file": write(table), **keys}}))


def prepared(table, **keys):
    config = load_config({"quotes": {"file": write(table), **keys}})
    return prepare_quotes(read_quotes(config), config.market)


def test_last_trades_beside_vols_give_the_forwards_that_nothing_else_does():
    table = TRADED.replace("LTP", "LTP,Risk-Free Interest Rate").replace("2\n", "2,0.05\n")
    found = prepared(table)
    assert found.quotes.rate.tolist() == [0.05, 0.05]
    assert found.market.forward(0.5) == pytest.approx(101.025, abs=0.01)


@pytest.mark.parametrize("spot", ["spot", "Level"])
def test_a_market_that_is_assumed_or_asked_for_names_the_unread_numbers(otlsv, spot):
    table = TRADED.replace("LTP", "Other").replace("spot", spot)
    try:
        said = " ".join(prepared(table).warnings)
    except InputError as error:
        said = str(error)
    for text in (said, otlsv("init", "q.csv").stdout, " ".join(read(table).notes)):
        assert re.search(r"not read: (Level, )?Other\..*quotes.columns", " ".join(text.split()))
    advice = yaml.safe_load(answered(re.search(r"`(columns: .*?)`", said)[1]))
    assert prepared(table, **advice).resolved.sources["forwards"] == "put-call parity"


@pytest.mark.parametrize(
    "comment", ["# Negative 25d RR = puts", '#a; b; c; d, "e" f', "# strike, tenor, iv", "# 6m, 1y"]
)
@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (VOLS, {}),
        ("Strike,6m,1y\n90,21%,22%\n110,20%,21%\n", {}),
        ("pair,tenor,ATM\nZETZOB,1M,10\nZETZOB,2M,11\n", {"fx": FX}),
    ],
)
def test_comments_are_skipped_in_every_layout(comment, table, keys):
    def quotes(text):
        config = load_config({"quotes": {"file": write(text), **keys}, "market": CURVES})
        return read_market_data(config).options()[0]

    plain, above = quotes(table), quotes(f"{comment}\n{table}")
    assert (above.vol.tolist(), above.warnings) == (plain.vol.tolist(), ())
    assert quotes(table.replace("\n", f"\n{comment}\n")).vol.tolist() == plain.vol.tolist()


def test_a_header_may_be_a_comment():
    assert read(f"# Made by hand\n# {VOLS}").vol.tolist() == [0.21, 0.2]


def test_a_doubt_about_the_market_beside_a_smile_is_asked_and_the_configs_own_settles_it():
    file = write("pair,spot,tenor,ATM,r_dom,r_for\nZETZOB,1.1,1M,10,2,1\n")
    [text] = messages({"quotes": {"file": file, "fx": FX}})
    assert "domestic_rate" in text
    assert not messages({"quotes": {"file": file, "fx": FX}, "market": CURVES})


def test_init_shows_no_date_of_its_own(otlsv):
    said = otlsv("init", write("strike,iv\n100,0.2\n")).stdout + Path("q.yaml").read_text()
    assert "the expiries are dates" in said
    assert "2000" not in said


def test_a_file_without_a_header_is_told_so_first():
    rows = "95;0.21;73\n100;0.2;73\n"
    (message,) = messages({"quotes": write(rows)})
    assert re.search("no header.*strike.*days for a count of days.*implied_vol", message)
    assert read(f"strike;implied_vol;days\n{rows}").maturity.tolist() == [0.2, 0.2]


def test_the_name_is_sent_under_file_only_if_it_is_not_there():
    file = write("strike,iv\n100,0.2\n")
    assert "goes under `file:`" in messages({"quotes": file})[0]
    assert "goes under `file:`" not in messages({"quotes": {"file": file}})[0]


@pytest.mark.parametrize(
    "script", ["var data = %s;\n", "/**/ a.b_1(%s);", "// x\nexport default %s"]
)
def test_json_in_javascript_is_read(script):
    assert read(script % '[{"tenor": "6m", "strike": 90, "iv": 0.2}]').vol.tolist() == [0.2]
    (message,) = messages({"quotes": write(script % "{tenor: 1}")})
    assert "is JavaScript" in message


def test_a_repeated_error_is_shown_once_with_its_count_and_first_places():
    rows = "".join(f"6m,{strike},both,0.2\n" for strike in range(1, 41))
    file = write(f"tenor,strike,type,iv\n{rows}6m,100,call,high\n")
    repeated, other = messages({"quotes": file})[0].splitlines()
    assert repeated.startswith("q.csv, line 2, column type: 'both' is not an option type.")
    assert re.search(r"line 3.*line 4.*line 5.*\.\.\. \(40 in all\)", repeated)
    assert other.startswith("q.csv, line 42, column iv: 'high'")


def test_problems_that_differ_only_in_their_value_are_grouped_once_they_are_many():
    problems = [f"q.csv, line {i}, column bid: '{i}x' is not a number." for i in range(2, 9)]
    assert str(all_problems(problems[:3])).splitlines() == problems[:3]
    (line,) = str(all_problems(problems)).splitlines()
    assert line.endswith("(7 in all).")

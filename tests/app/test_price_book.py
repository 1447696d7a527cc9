import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli
from otlsv_cli import InputError, SolverError, Trade, Valuation

HEADER = "id,product,type,strike,maturity,lower,upper,start,fixings\n"


def write_book(*rows):
    Path("book.csv").write_text(HEADER + "\n".join(rows), encoding="utf-8")
    return "book.csv"


@pytest.fixture
def engine_returns(monkeypatch):
    """Replace the PDE engine by one whose price for each id is given, or is an exception."""

    def install(prices, error=1e-6):
        def price_pde(surface, trades, **options):
            for trade in trades:
                if isinstance(prices[trade.id], Exception):
                    raise prices[trade.id]
            return [
                Valuation(id=t.id, trade=t, method="pde", price=prices[t.id], error_estimate=error)
                for t in trades
            ]

        monkeypatch.setattr("otlsv_cli.engines.pde.engine.price_pde", price_pde)

    return install


def test_the_example_book_prices_and_a_row_can_be_given_as_flags(otlsv, eurusd, repository):
    book, options = repository / "data/trades.csv", ("--json", "--accuracy", 0.02)
    result = otlsv("price", "--surface", eurusd[0], "--trades", book, *options)
    assert result.exit_code == 0, result.stderr
    rows = json.loads(result.stdout)
    assert [row["product"] for row in rows if "stderr" in row] == ["asian", "forward_start"]
    for terms, row in zip(csv.DictReader(book.read_text().split()), rows, strict=True):
        if terms.pop("id") not in ("down-and-in", "range", "asian", "forward-start"):
            continue  # these four use every flag
        flags = [f"--{name}={value}" for name, value in terms.items() if value]
        [alone] = json.loads(otlsv("price", "--surface", eurusd[0], *flags, *options).stdout)
        error = row["error_estimate"] + alone["error_estimate"]
        assert alone["price"] == pytest.approx(row["price"], abs=error)


def test_the_example_term_sheets_are_priced_and_totalled(otlsv, eurusd, repository):
    book, options = repository / "data/term_sheets.csv", ("--accuracy", 0.05, "--json")
    result = otlsv("price", "--surface", eurusd[0], "--trades", book, *options, "--totals=t.json")
    assert (result.exit_code, result.stderr) == (0, "Wrote t.json\n")
    [total] = json.loads(Path("t.json").read_text())
    values = [row["value"] for row in json.loads(result.stdout)]
    assert (total["amount"], total["trades"]) == (pytest.approx(sum(values)), 9)


def test_bad_rows_are_told_by_line_and_the_rest_is_priced(otlsv, heston_file, engine_returns):
    engine_returns({"a": 1.0, "e": SolverError("it broke."), "f": math.nan, "g": -1.0, "h": -1e-9})
    book = write_book(
        "a,european,call,100,1",
        "b,european,,100,1",
        "c,european,call,100,2",
        "d,asian,call,100,1,,,,12",
        *(f"{name},digital,put,100,1" for name in "efgh"),
    )
    result = otlsv("price", "--surface", heston_file(), "--trades", book, "--method=pde", "--json")
    assert result.exit_code == 2
    assert [(row["id"], row["price"]) for row in json.loads(result.stdout)] == [("a", 1), ("h", 0)]
    causes = ["type: missing", "maturity 2 is beyond", "method pde cannot", "it broke"]
    causes += ["method pde gave no finite", "method pde gave a price of -1"]
    for line, cause in enumerate(causes, 3):
        assert f"error: book.csv, line {line}: {cause}" in result.stderr
    assert "Priced 2 of 8 trades" in result.stderr


def test_ids_stay_text(otlsv, heston_file, engine_returns):
    ids = ["007", "=1+1", "[bold]x"]
    engine_returns(dict.fromkeys(ids, 1.0))
    book = write_book(*(f"{name},european,call,100,1" for name in ids))
    command = ("price", "--surface", heston_file(), "--trades", book)
    assert [line.split()[0] for line in otlsv(*command).stdout.splitlines()[1:]] == ids
    rows = csv.DictReader(io.StringIO(otlsv(*command, "--csv").stdout))
    assert [row["id"] for row in rows] == ["007", "'=1+1", "[bold]x"]


def test_ids_that_may_mislead_are_told(otlsv, heston_file, engine_returns):
    engine_returns({"né": 1.0})
    text = HEADER + 2 * "né,european,call,100,1\n"
    for encoding in ("utf-8", "utf-16", "cp1252"):
        Path("book.csv").write_text(text, encoding=encoding)
        stderr = otlsv("price", "--surface", heston_file(), "--trades", "book.csv").stderr
        assert "more than one trade: né." in stderr
        assert ("line 2: the file is not Unicode" in stderr) == (encoding == "cp1252")


def test_a_missed_accuracy_is_told(otlsv, heston_file, engine_returns):
    engine_returns({"a": 100.0, "b": 10.0}, error=0.05)
    book = write_book("a,european,call,5,1", "b,european,call,100,1")
    result = otlsv("price", "--surface", heston_file(), "--trades", book)
    assert result.exit_code == 0
    assert "above the accuracy of 0.001 on 1 of 2 prices: b." in result.stderr


def test_greeks_are_printed_only_when_asked_for(otlsv, heston_file):
    command = ("price", "--surface", heston_file(), "--strike", 100, "--maturity", 1, "--csv")
    [plain], [row] = (
        csv.DictReader(io.StringIO(otlsv(*command, *more).stdout)) for more in ([], ["--greeks"])
    )
    first = [*HEADER.strip().split(","), "method", "price", "error_estimate", "stderr"]
    first, holding = [*first, "implied_vol"], ["payment", "notional", "side", "value"]
    greeks, others = ["delta", "gamma", "theta", "v0_sensitivity"], list(plain)[18:]
    assert list(plain) == [*first, *holding, *others]
    assert list(row) == [*first, *greeks, *holding, *(f"{g}_error" for g in greeks), *others]
    assert float(row["theta"]) < 0 < float(row["gamma"]) < 0.5 < float(row["delta"]) < 1


def test_the_stored_quotes_are_simulated_and_compared_with_the_market(otlsv, eurusd):
    result = otlsv("price", "--surface", eurusd[0], "--method", "mc", "--paths", 4096, "--json")
    rows = json.loads(result.stdout)
    distances = [(row["price"] - row["market_price"]) / row["stderr"] for row in rows]
    assert [row["error_in_stderr"] for row in rows] == pytest.approx(distances)
    assert len(rows) == 50
    assert np.sqrt(np.mean(np.square(distances))) < 3


def test_quote_vegas_are_written_in_long_form(otlsv, eurusd):
    book = write_book("atm,european,call,1.2578,1m", "mean,asian,call,1.26,1m,,,,4")
    command = ("price", "--surface", eurusd[0], "--trades", book, "--quote-vegas")
    result = otlsv(*command, "vegas.csv", "--paths", 256)
    assert "of the trade's largest vega, for: mean." in result.stderr
    rows = list(csv.DictReader(Path("vegas.csv").read_text().split()))
    assert list(rows[0]) == ["id", "line", "maturity", "strike", "type", "vega", "error"]
    places = [(name, line) for name in ("atm", "mean") for line in range(2, 52)]
    assert [(row["id"], int(row["line"])) for row in rows] == places
    [vegas] = otlsv_cli.quote_vegas(eurusd[0], [Trade(strike=1.2578, maturity=1 / 12)])
    assert [float(row["vega"]) for row in rows[:50]] == pytest.approx(vegas)
    # The trade is the quote on line 4, so it has Black's vega to that one.
    assert vegas[2] == pytest.approx(0.01 * 1.257 / math.sqrt(24 * math.pi), rel=0.02)
    assert "is an input of this run" in otlsv(*command, book).stderr
    assert Path(book).read_text().startswith(HEADER)


def test_the_function_takes_a_path_and_raises_for_a_bad_row(heston_file, engine_returns):
    engine_returns({"a": 1.0, "c": SolverError("it broke.")})
    [value] = otlsv_cli.price(heston_file(), write_book("a,american,put,100,1"))
    assert value.trade == Trade(id="a", product="american", type="put", strike=100, maturity=1)
    with pytest.raises(InputError, match="line 3: type: missing"):
        otlsv_cli.price(heston_file(), write_book("a,american,put,100,1", "b,digital,,100,1"))
    with pytest.raises(SolverError, match="line 2: it broke"):
        otlsv_cli.price(heston_file(), write_book("c,american,put,100,1"))


def test_an_equity_smile_is_finite_and_positive_at_very_far_strikes(write_config):
    rows = [
        f"{maturity},{strike},call,{0.14 - 0.12 * math.log(strike / 590) / maturity**0.25:.4f}"
        for maturity in (0.5, 1, 2)
        for strike in (500, 560, 590, 620, 680)
    ]
    table = "\n".join(["maturity,strike,type,implied_vol", *rows])
    market = {"spot": 590, "rate": 0.06, "dividend": 0.0262}
    result = otlsv_cli.calibrate(write_config(table, market=market, heston={}))
    far = [Trade(strike=300, maturity=2, type="put"), Trade(strike=1200, maturity=2)]
    assert all(0 < value.price < 1 for value in otlsv_cli.price(result, far))
    assert np.all(np.isfinite(result.surface.leverage()) & (result.surface.leverage() > 0))

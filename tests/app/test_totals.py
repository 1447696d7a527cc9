"""A book's totals, and all that they say of what they leave out."""

import csv
import json
from pathlib import Path

import pytest

import otlsv_cli
from otlsv_cli import Valuation

HEADER = "id,product,type,strike,maturity,notional,side\n"
BOOK = HEADER + "a,european,call,100,1,10,buy\nb,digital,put,90,1,4,sell\n"


@pytest.fixture
def price(otlsv, heston_file, monkeypatch):
    """Every price is 2 and every Greek 0.5, but the gamma of the trade `noisy` is withheld."""

    def price_pde(surface, trades, *, greeks, **options):
        for trade in trades:
            found = dict.fromkeys(("delta", "gamma", "theta", "v0_sensitivity"), 0.5)
            found |= {"gamma": None, "gamma_error": 9.0} if trade.id == "noisy" else {}
            found = {"price": 2.0, "error_estimate": 0.001} | (found if greeks else {})
            yield Valuation(id=trade.id, trade=trade, method="pde", **found)

    monkeypatch.setattr("otlsv_cli.engines.pde.engine.price_pde", price_pde)

    def run(book, *words):
        Path("book.csv").write_text(book)
        return otlsv("price", "--surface", heston_file(), "--trades", "book.csv", *words)

    return run


def test_sides_cancel_in_the_value_and_never_in_its_error(price):
    result = price(BOOK, "--greeks")
    _, value, delta, *_ = result.stdout.split("\n\n")[1].splitlines()
    assert value.split() == ["value", "12", "1.4e-02", "all", "2"]
    assert delta.split() == ["delta", "3", "-", "all", "2"]
    assert result.stderr == ""
    total = otlsv_cli.totals(otlsv_cli.price("heston.npz", "book.csv"))
    assert total == {"value": otlsv_cli.Total(12, pytest.approx(0.014), 2, ())}


def test_csv_and_json_hold_only_trades_and_the_totals_go_to_their_own_file(price):
    assert len(json.loads(price(BOOK, "--json", "--totals", "sums.json").stdout)) == 2
    [row] = json.loads(Path("sums.json").read_text())
    assert (row["total"], row["amount"], row["partial"]) == ("value", 12, False)
    assert len(price(BOOK, "--csv", "--totals", "sums.csv").stdout.splitlines()) == 3
    [row] = csv.DictReader(Path("sums.csv").read_text().splitlines())
    assert (row["amount"], row["trades"], row["failed"]) == ("12.0", "2", "0")
    assert "is an input of this run" in price(BOOK, "--totals", "book.csv").stderr
    assert "total" not in price(HEADER + "a,european,call,100,1\nb,digital,put,90,1").stdout


@pytest.mark.parametrize(
    ("row", "partial", "value", "message"),
    [
        ("c,european,,100,1,5,buy", 5, 12, "1 trade could not be priced"),
        ("c,var swap,,,1,5,buy", 5, 12, "not a value: c."),
        ("noisy,european,call,100,1,5,buy", 1, 22, "gamma is partial: it is withheld for noisy"),
        ("c,european,call,100,1,,", 0, 14, "one unit where no notional is given: c."),
    ],
)
def test_a_total_says_what_it_lacks(price, row, partial, value, message):
    result = price(BOOK + row, "--greeks", "--totals", "sums.json")
    rows = json.loads(Path("sums.json").read_text())
    assert (sum(row["partial"] for row in rows), rows[0]["amount"]) == (partial, value)
    assert result.stdout.count("partial, 2 of 3") == partial
    assert message in result.stderr


def test_a_swaps_value_is_not_passed_off_as_its_worth(price):
    result = price(HEADER + "c,var swap,,,1,5,buy", "--json")
    assert json.loads(result.stdout)[0]["value"] == 10
    assert "not what the swap is worth: c." in result.stderr

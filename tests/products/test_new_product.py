"""A new product is a declaration and its name in the list: this example proves it."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli

# Runs commands with the products of the current folder, and the rest of the package as it is.
PROGRAM = """
import dataclasses, json, sys
import otlsv_cli
otlsv_cli.__path__.insert(0, ".")
from typer.testing import CliRunner
from otlsv_cli.app.cli.commands import app

def run(*words):
    result = CliRunner().invoke(app, ["price", *words], catch_exceptions=False)
    return {"code": result.exit_code, "out": result.stdout, "err": result.stderr}

runs = {"help": run("--help")}
for name, words in json.loads(sys.argv[1]).items():
    runs[name] = run("--surface", "heston.npz", *words.split())
trade = otlsv_cli.Trade(product="forward_strip", strike=120, maturity=1, fixings=4)
[value] = otlsv_cli.price("heston.npz", [dataclasses.replace(trade, share=0.5)], paths=32768)
print(json.dumps(runs | {"api": [value.price, value.trade.share]}))
"""
FLAGS = "--product strip --strike 120 --maturity 1y --fixings 4 --paths 32768"
COMMANDS = {
    "flags": f"{FLAGS} --share 0.5 --json",
    "table": f"{FLAGS} --share 0.5",
    "file": "--trades book.csv --paths 32768 --csv",
    "pde": f"{FLAGS} --method pde",
    "missing": "--product strip --strike 120 --maturity 1",
    "invalid": f"{FLAGS} --share -1",
    "foreign": "--strike 120 --maturity 1 --share 0.5",
}
SOURCE = """
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import Path
from otlsv_cli.products.terms import FIXINGS, STRIKE, Term, Terms, fixing_dates

SHARE = Term("share", "share", "The part of a unit bought each time.", headings=("participation",))


def _paths(trade: Terms) -> Cashflows:
    dates, strike, share = fixing_dates(trade), STRIKE.of(trade), SHARE.of(trade, default=1.0)

    def payoff(path: Path) -> None:
        path.pay(share * (path.spots - strike), at=dates)

    return Cashflows(dates=dates, payoff=payoff)


FORWARD_STRIP = Product(
    name="forward_strip",
    spellings=("strip",),
    pays="`share` times the spot less the strike, at each fixing",
    required=(STRIKE, FIXINGS),
    optional=(SHARE,),
    paths=_paths,
    size="option",
)
"""
BOOK = """id,product,strike,maturity,fixings,Participation
half,Forward Strip,120,1y,4,50%
whole,strip,120,1y,4,
"""


def add_the_product():
    products = shutil.copytree(Path(otlsv_cli.__file__).with_name("products"), Path("products"))
    (products / "forward_strip.py").write_text(SOURCE)
    table = products / "table.py"
    listed = "        path_options.ASIAN,\n"
    text = table.read_text().replace(listed, f"{listed}        forward_strip.FORWARD_STRIP,\n")
    table.write_text(text.replace("import barriers,", "import barriers, forward_strip,"))


def test_a_product_with_a_new_term_and_a_negative_price_needs_two_files(heston_file):
    add_the_product()
    heston_file()
    Path("book.csv").write_text(BOOK)
    command = [sys.executable, "-c", PROGRAM, json.dumps(COMMANDS)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    runs = json.loads(result.stdout)

    # Each purchase is a forward, whatever the model; the rate is 5% and there is no dividend.
    whole = np.sum(100 - 120 * np.exp(-0.05 * np.array([0.25, 0.5, 0.75, 1.0])))
    assert whole < -60
    [row] = json.loads(runs["flags"]["out"])
    assert (row["product"], row["share"], row["method"]) == ("forward_strip", 0.5, "mc")
    assert row["price"] == pytest.approx(whole / 2, abs=row["error_estimate"])
    assert row["stderr"] < 1e-3 * abs(row["price"])
    assert runs["flags"]["err"] == ""  # nor is that error called too large for such a price
    assert runs["api"] == [row["price"], 0.5]
    assert "share" in runs["table"]["out"].splitlines()[0]

    rows = list(csv.DictReader(runs["file"]["out"].splitlines()))
    assert [each["share"] for each in rows] == ["0.5", ""]
    assert [float(each["price"]) / row["price"] for each in rows] == pytest.approx([1, 2])

    assert "--share" in runs["help"]["out"]
    assert "forward_strip" in runs["help"]["out"]
    for name, message in {
        "pde": "method pde cannot price the product forward_strip",
        "missing": "needs --strike, --fixings and --maturity",
        "invalid": "--share: -1 cannot be priced",
        "foreign": "--share: european has none",
    }.items():
        assert (runs[name]["code"], runs[name]["out"]) == (2, "")
        assert message in runs[name]["err"]

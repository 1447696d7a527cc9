"""The guide's range accrual. It runs in a process of its own, since a product stays added."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import json, runpy, shlex, sys
from typer.testing import CliRunner
from otlsv_cli import Trade, book_vegas, price
from otlsv_cli.app.cli.commands import app
from otlsv_cli.payoffs import add_product

*_, run = (CliRunner().invoke(app, shlex.split(line)[1:]) for line in sys.argv[1:])
assert run.exit_code == 0, run.output
[row] = json.loads(run.stdout)
add_product(runpy.run_path("accrual.py")["ACCRUAL"])
terms = dict(maturity="6m", lower=1.12, upper=1.22, fixings=6, full_coupon=0.04)
[value] = price("eurusd.npz", [Trade(product="range_accrual", **terms)], paths=8192)
digitals = [
    Trade(product="digital", strike=level, maturity=n * row["maturity"] / 6, notional=sign / 150)
    for n in range(1, 7)
    for level, sign in ((1.12, 1), (1.22, -1))
]
parts = price("eurusd.npz", digitals, greeks=True)
print(json.dumps([row, value.price, sum(part.value for part in parts),
    sum(part.delta * part.trade.notional for part in parts),
    float(book_vegas("eurusd.npz", digitals).book.total)]))
"""


def test_the_guides_range_accrual_is_a_strip_of_digitals(repository):
    text = (repository / "docs/guides/own-payoff.md").read_text("utf-8")
    for name, content in re.findall(r"this\sas\s`(.*?)`:\s+```\w+\n(.*?)```", text, re.S):
        Path(name).write_text(content, encoding="utf-8")
    first, second = re.search(r"```sh\n(.*?)```", text, re.S)[1].splitlines()
    first = first.replace("configs/", f"{repository.as_posix()}/configs/")
    command = [sys.executable, "-c", PROGRAM, first, f"{second} --json --paths 8192"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    row, from_python, strip, delta, vega = json.loads(result.stdout)
    assert row["price"] == pytest.approx(0.0296, abs=3e-4)
    assert from_python == pytest.approx(row["price"], abs=row["error_estimate"])
    # The digitals are paid three months sooner on average, at a rate near 4%.
    assert row["price"] == pytest.approx(0.992 * strip, abs=row["error_estimate"] + 5e-5)
    assert row["delta"] == pytest.approx(0.992 * delta, abs=row["delta_error"] + 1e-3)
    *_, total, error, currency = Path("vegas.csv").read_text().splitlines()[-1].split(",")
    assert float(total) == pytest.approx(0.992e6 * vega, abs=float(error) + 20)
    assert currency == "USD"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "it declares no product"),
        ("x = 1\ny = z", "mine.py, line 2: NameError"),
        (
            "from otlsv_cli.payoffs import Product\n"
            "P = Product(name='Knock-out', pays='', paths=print, size='option')",
            "already names a product",
        ),
    ],
)
def test_a_faulty_file_is_refused(otlsv, heston_file, source, message):
    Path("mine.py").write_text(source)
    result = otlsv("price", "--surface", str(heston_file()), "--payoffs", "mine.py")
    assert (result.exit_code, message in result.stderr) == (2, True)

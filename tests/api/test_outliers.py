import csv
from pathlib import Path

import numpy as np
import pytest
import yaml

import otlsv_cli
from otlsv_cli.market import black


@pytest.mark.parametrize(("row", "slip"), [(27, 0.05), (17, -0.04)])
def test_one_bad_quote_does_not_spoil_the_others(repository, row, slip):
    rows = list(csv.reader((repository / "data/eurusd_2012-08-23.csv").read_text().splitlines()))
    rows[row + 1][3] = str(float(rows[row + 1][3]) + slip)
    Path("quotes.csv").write_text("\n".join(map(",".join, rows)))
    config = yaml.safe_load((repository / "configs/eurusd_2012-08-23.yaml").read_text())
    result = otlsv_cli.calibrate(config | {"quotes": "quotes.csv"})
    assert result.status == "best_fit"
    assert [i for i, quote in enumerate(result.quotes) if quote.status == "repaired"] == [row]
    assert [i for i, quote in enumerate(result.quotes) if abs(quote.error_bp) > 1] == [row]


def test_small_steps_in_long_smiles_are_missed_where_they_are(repository):
    market = {"spot": 100, "rate": 0, "dividend": 0}
    result = otlsv_cli.calibrate(
        {"quotes": repository / "tests/faults/local_arbitrage.csv", "market": market}
    )
    misses = sorted(abs(quote.miss_bp) for quote in result.quotes if quote.status == "fitted")
    assert result.status == "best_fit"
    assert len(misses) > 200
    assert misses[int(0.95 * len(misses))] < 2


def test_the_neighbours_of_a_repaired_quote_end_inside_their_spreads():
    strikes, vols = np.arange(85, 116, 5), np.array([24, 22.5, 21.2, 22.5, 19.4, 19, 18.8]) / 100
    bid, ask = (100 * black.otm_price(np.log(strikes / 100), 0.5, vols + s) for s in (-2e-3, 2e-3))
    types = np.where(strikes > 100, "call", "put")
    rows = map("0.5,{},{},{},{}".format, strikes, types, bid, ask)
    Path("quotes.csv").write_text("\n".join(["maturity,strike,type,bid,ask", *rows]))
    market = {"spot": 100, "rate": 0, "dividend": 0}
    quotes = otlsv_cli.calibrate({"quotes": "quotes.csv", "market": market}).quotes
    assert [n for n, quote in enumerate(quotes) if quote.miss_bp] == [3]

"""Layouts of real downloads, with invented numbers whose vols are known."""

import json
from pathlib import Path

import pytest

from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes

HERE = Path(__file__).parent


def check(otlsv, name):
    result = otlsv("check", HERE / f"{name}.yaml", "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("name", "vol", "days", "forwards"),
    [
        ("broker_blocks", 0.25, [45, 136], [100, 100]),
        ("settlements", 0.25, [45], [100]),
        ("mirrored", 0.15, [14], [5000]),
        ("monitor", 0.25, [24, 115], [502, 506]),
        ("padded", 0.20, [182.5], [100]),
        ("api_reply", 0.55, [171], [80_000]),
    ],
)
def test_the_market_is_the_one_that_made_the_file(otlsv, name, vol, days, forwards):
    report = check(otlsv, name)
    smiles = report["maturities"]
    assert [365 * smile["maturity"] for smile in smiles] == pytest.approx(days)
    assert [smile["forward"] for smile in smiles] == pytest.approx(forwards, rel=1e-5)
    assert [smile["atm_vol"] for smile in smiles] == pytest.approx([vol] * len(days), abs=1e-3)
    assert not [warning for warning in report["warnings"] if "duplicate" not in warning]


def test_the_banners_give_the_rate_and_the_order_of_the_date():
    assert set(read_quotes(load_config(HERE / "monitor.yaml")).rate) == {0.04}
    quotes = read_quotes(load_config(HERE / "broker_blocks.yaml"))
    assert (str(quotes.as_of.day), quotes.spot) == ("2027-01-05", 100)

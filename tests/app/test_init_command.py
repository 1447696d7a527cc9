import re
from pathlib import Path

import pytest

from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes

CHAIN = "tenor,strike,call,put\n6m,100,6,5\n6m,110,2,11\n"


def uncomment(path, *keys):
    Path(path).write_text(re.sub(rf"# ({'|'.join(keys)}):", r"\1:", Path(path).read_text()))
    return load_config(path)


def test_the_example_is_complete(otlsv):
    assert otlsv("init", "--example").exit_code == 0
    config = load_config("example.yaml")
    assert (len(read_quotes(config)), config.market.spot) == (50, 1.257)


def test_a_clear_file_gets_a_config_that_works_from_any_folder(otlsv):
    Path("my: chain.csv").write_text(CHAIN)
    result = otlsv("init", "my: chain.csv", "--out", "sub/c.yaml")
    assert "To settle" not in result.stdout + Path("sub/c.yaml").read_text()
    assert read_quotes(load_config("sub/c.yaml")).price.tolist() == [6, 5, 2, 11]


def test_every_ambiguity_becomes_a_commented_line(otlsv):
    Path("q.csv").write_text("ticker,expiry,strike,vol\nON,30,100,2.5\nAB,60,100,2.5\n")
    assert "quotes.vol_unit" in otlsv("init", "q.csv").stdout
    assert load_config("q.yaml").quotes.vol_unit is None
    quotes = read_quotes(uncomment("q.yaml", "underlying", "maturity_unit", "vol_unit"))
    assert (quotes.maturity.tolist(), quotes.vol.tolist()) == ([30 / 365], [0.025])


def test_a_missing_date_is_asked_for_and_never_made_up(otlsv):
    Path("q.csv").write_text("expiry,strike,iv\n2030-01-18,100,0.2\n")
    otlsv("init", "q.csv")
    assert "# valuation_date: YYYY-MM-DD" in Path("q.yaml").read_text()
    assert "2000" not in Path("q.yaml").read_text()


def test_an_fx_smile_gets_its_conventions_to_choose(otlsv):
    Path("q.csv").write_text("tenor,atm,rr25,bf25\n1M,0.1,-0.01,0.002\n")
    assert "quotes.fx" in otlsv("init", "q.csv").stdout
    assert uncomment("q.yaml", "delta", "atm", "strangle").quotes.fx.strangle == "broker"


def test_unknown_columns_get_a_mapping_to_fill_in(otlsv):
    Path("q.csv").write_text("a,b,c\n1,2,3\n")
    assert "no column named" in otlsv("init", "q.csv").stdout
    assert "# columns:" in Path("q.yaml").read_text()


@pytest.mark.parametrize(
    ("word", "existing"),
    [("q.csv", "q.yaml"), ("--example", "example.yaml"), ("--example", "example_quotes.csv")],
)
def test_nothing_is_overwritten(otlsv, word, existing):
    Path("q.csv").write_text(CHAIN)
    Path(existing).write_text("mine")
    assert otlsv("init", word).exit_code == 2
    assert {path.name for path in Path().iterdir()} == {"q.csv", existing}
    assert Path(existing).read_text() == "mine"


@pytest.mark.parametrize("words", [[], ["absent.csv"], ["q.csv", "--example"]])
def test_bad_arguments_write_nothing(otlsv, words):
    assert (otlsv("init", *words).exit_code, list(Path().iterdir())) == (2, [])

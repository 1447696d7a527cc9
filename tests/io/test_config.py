import dataclasses
import re
from pathlib import Path

import pytest

from otlsv_cli import InputError
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.io.config import schema as config_schema
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.config.sections import Section

MARKET = {"spot": 100, "rate": 0.03, "dividend": 0}


@pytest.mark.parametrize(
    ("section", "settings"),
    [(config_schema.GridSection, GridSettings), (config_schema.SolverSection, SolverSettings)],
)
def test_keys_and_defaults_are_those_of_the_settings(section, settings):
    defaults = dataclasses.asdict(settings())
    defaults.pop("model", None)  # a key of the config's top level
    assert section().model_dump() == defaults


def test_the_manual_lists_every_key(repository):
    pages = (repository / f"docs/reference/{page}.md" for page in ("config", "quotes", "fx-quotes"))
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    keys = {key for kind in Section.__subclasses__() for key in kind.model_fields}
    assert {key for key in keys if not re.search(rf"[`.]{key}`", manual)} == set()


def test_every_shipped_config_loads_and_finds_its_quotes(repository):
    paths = list((repository / "configs").rglob("*.yaml"))
    assert len(paths) >= 3
    assert [path for path in paths if not load_config(path).quote_file.is_file()] == []


def test_only_the_quotes_are_required():
    config = load_config({"quotes": "q.csv"})
    market = config.market
    assert (market.spot, market.rate, market.dividend, len(market.cash)) == (None, None, None, 0)
    assert config.settings.reference == Reference()


def test_single_keys_may_be_given_and_mixing_is_not_yet_applied(write_config):
    config = load_config(write_config(heston={"xi": 0.3}, mixing=0.5, market={"rate": 0.4}))
    assert config.settings.reference == Reference(xi=0.3, mixing=0.5)
    assert (config.market.spot, config.market.rate.rates.tolist()) == (None, [0.4])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_people_save_it(encoding):
    text = (
        "```yaml\r\n# Société…\r\nmarket:\r\n\xa0\xa0valuation_date:\xa023 Aug 2012\r\n"
        "quotes: {file: é.csv, underlying: 0700, time_of_day: 17:30}\r\n```"
    )
    Path("c.yaml").write_bytes(text.encode(encoding))
    config = load_config("c.yaml")
    assert (str(config.valuation_date), config.quote_file.name) == ("2012-08-23", "é.csv")
    assert (config.quotes.underlying, str(config.quotes.time_of_day)) == (["0700"], "17:30:00")


def test_curves_are_log_linear_in_the_discount_factor(write_config):
    rate = {"tenors": ["6m", 2], "values": [0.02, 0.4]}
    market = load_config(write_config(market=MARKET | {"rate": rate})).market
    assert market.rate.integral([0.25, 1.25, 4]) == pytest.approx([0.005, 0.405, 1.6])


def test_exponents_are_numbers_and_empty_sections_are_defaults(write_config):
    path = write_config()
    path.write_text(path.read_text() + "grid:\nsolver: {penalty: 1e-6}\n")
    config = load_config(path)
    assert (config.settings.solver.penalty, config.settings.grid) == (1e-6, GridSettings())


def test_paths_are_relative_to_the_config(write_config):
    Path("sub").mkdir()
    config = load_config(write_config(quotes={"file": "q.csv"}, output="a.npz").rename("sub/c.yml"))
    assert (config.quote_file, config.output) == (Path("sub/q.csv"), Path("sub/a.npz"))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"mixng": 1}, "config.yaml, line 12: mixng: unknown key. Did you mean mixing?"),
        ({"solver": {"tolerance": 1}}, "solver.tolerance: unknown key. Did you mean tolerance_bp?"),
        ({"grid": {"qq": 1}}, "The keys here are x_nodes"),
        ({"market": MARKET | {"rate": 5}}, "line 3: market.rate: 5 would be 500% a year"),
        ({"market": MARKET | {"rate": -0.618873}}, "Rates are decimals"),
        ({"market": MARKET | {"rate": "3%"}}, "'3%' is not a curve"),
        ({"market": MARKET | {"rate": {"tenors": [1, 2], "values": [0]}}}, "2 tenors but 1"),
        ({"market": MARKET | {"rate": {"tenors": [2, 1], "values": [0, 0]}}}, "do not increase"),
        ({"market": MARKET | {"spot": float("nan")}}, "market.spot: nan is not allowed"),
        ({"market": MARKET | {"valuation_date": "2024-13-01"}}, "YYYY-MM-DD"),
        ({"market": {"spot": "1,5"}}, "market.spot: '1,5' is text"),
        ({"market": {"valuation_date": "01/02/2024"}}, "does not show which is the day"),
        ({"market": {"rate": {"tenor": [1]}}}, "Did you mean tenors?"),
        ({"quotes": {"file": "q", "columns": {"strke": "K"}}}, "Did you mean strike?"),
        ({"quotes": {"file": "q", "encoding": "ansi?"}}, "is not an encoding"),
        ({"heston": 3}, "heston: not a mapping"),
        ({"mixing": True}, "mixing: True is not allowed"),
        ({"grid": {"x_range": [0.1, 1]}}, "either side of 0"),
        ({"grid": {"v_max": 0.01}}, "grid.v_max: 0.01 is not above heston.v0"),
        ({"solver": {"p": 1}}, "greater than 1"),
    ],
)
def test_a_bad_value_is_named(write_config, sections, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(write_config(**sections))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "quotes: missing"),
        (b"- 1", "not a mapping"),
        (b"market: [1\nquotes: q", "line 2: not valid YAML"),
        (b"mixing: 1\nmixing: 0", "line 2: not valid YAML: the key 'mixing' appears twice"),
        (b"market: !!python/name:math.pi", "not valid YAML"),
        (b"\x00\x01", "not a YAML config"),
    ],
)
def test_a_bad_file_is_named(content, message):
    Path("c.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_config("c.yaml")


def test_on_is_a_tenor_or_a_switch_and_a_number_needs_no_leading_zero():
    Path("c.yaml").write_text(
        "quotes: q.csv\nsolver: {correction: off}\n"
        "market: {spot: 1, rate: {tenors: [ON, 1y], values: [0.05, 0.04]}, dividend: -.005}"
    )
    config = load_config("c.yaml")
    assert config.market.rate.integral(1 / 365) == pytest.approx(0.05 / 365)
    assert config.market.dividend.integral(1.0) == pytest.approx(-0.005)
    assert config.settings.solver.correction is False

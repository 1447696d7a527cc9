"""A misread is contradicted by the rest of the file, and the message names its key."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.market import black

TODAY = date(2027, 1, 5)
DAYS = np.array([14, 45, 136, 365])
CURVES = {"spot": 100, "rate": 0, "dividend": 0}


def chain(days=DAYS, forwards=(100,) * 4, sides=(True, False)):
    """The columns of a chain at a vol of 25% and a rate of 0."""
    grids = np.meshgrid(np.arange(len(days)), np.arange(-4, 5), sides, indexing="ij")
    smile, step, is_call = (grid.ravel() for grid in grids)
    time, forward = np.asarray(days)[smile] / 365, np.asarray(forwards, float)[smile]
    k = 0.08 * step * np.sqrt(time)
    price = forward * (black.otm_price(k, time, 0.25) + black.intrinsic(k, is_call))
    return {
        "maturity": time,
        "strike": forward * np.exp(k),
        "type": np.where(is_call, "call", "put"),
        "bid": 0.995 * price,
        "ask": 1.005 * price,
        "iv": np.full(len(k), 0.25),
    }


def dated(columns):
    return columns | {"maturity": [TODAY + timedelta(round(365 * t)) for t in columns["maturity"]]}


def scaled(columns, factor, *names):
    return columns | {name: factor * columns[name] for name in names}


def write(columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path("q.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")


def found(columns, market=None, options=None):
    write(columns)
    config = {"quotes": {"file": "q.csv", **(options or {})}, "market": market}
    return " ".join(load_job(config).prepared.resolved.contradictions)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_junk_among_a_vendors_vols_is_no_contradiction(share):
    columns, random = chain(), np.random.default_rng(1)
    junk = random.choice([1e-5, 0, 0.0312, 0.0625, 0.5, 1.2], len(columns["iv"]))
    columns["iv"] = np.where(random.random(len(junk)) < share, junk, 0.25)
    assert found(columns) == ""


@pytest.mark.parametrize("day", ["2026-12-05", "2026-12-29", "2027-01-12"])
def test_a_wrong_date_is_warned_of_with_the_right_one(day):
    assert "about 2027-01-05 and not" in found(dated(chain()), {"valuation_date": day})
    assert found(dated(chain()), {"valuation_date": "2027-01-05"}) == ""


def test_a_wrong_year_is_refused_unless_the_vols_are_set_aside():
    columns, market = dated(chain(DAYS[:3])), {"valuation_date": "2026-01-05"}
    with pytest.raises(InputError, match=r"about 2027-01-05 .*market\.valuation_date"):
        found(columns, market)
    assert found(columns, market, {"columns": {"ignore": "iv"}}) == ""


def test_a_wrong_unit_of_time():
    with pytest.raises(InputError, match=r"months that were read as years \(quotes\.maturity_unit"):
        found(scaled(chain(), 12, "maturity"))
    text = found(scaled(chain(), 252, "maturity"), options={"maturity_unit": "days"})
    assert "trading days that were read as days" in text


def test_last_trades_check_the_vols_that_are_used():
    columns = scaled(chain(), 12, "maturity")
    columns["last"] = (columns.pop("bid") + columns.pop("ask")) / 2
    assert "last trades contradict" in found(columns, CURVES)
    assert found(columns, CURVES, {"maturity_unit": "months"}) == ""


def test_a_wrong_unit_of_vol():
    assert "quotes.vol_unit" in found(chain(), options={"vol_unit": "percent"})


@pytest.mark.parametrize(
    ("factor", "sides"), [(100, (True, False)), (0.01, (True, False)), (100, (True,))]
)
def test_prices_in_another_unit_are_refused_with_the_scale(factor, sides):
    columns = scaled(chain(sides=sides), factor, "bid", "ask")
    with pytest.raises(InputError, match=rf"quotes\.price_scale to {1 / factor:g}\b"):
        found(columns, CURVES)
    assert found(columns, CURVES, {"price_scale": 1 / factor}) == ""


def test_strikes_in_another_unit():
    columns = scaled(chain(), 1000, "strike")
    with pytest.raises(InputError, match=r"quotes\.strike_unit to thousandths"):
        found(columns)
    assert found(columns, options={"strike_unit": "thousandths"}) == ""


def test_calls_and_puts_swapped():
    columns = chain()
    with pytest.raises(InputError, match=r"swapped.*quotes\.columns"):
        found(columns | {"type": columns["type"][::-1]})


def test_a_wrong_spot():
    with pytest.raises(InputError, match=r"no carry joins the two\. Set market\.spot"):
        found(chain(), {"spot": 1000})
    assert "point to a spot of 100" in found(chain(), {"spot": 105})
    columns = chain()
    outside = (columns["strike"] > 100) == (columns["type"] == "call")
    columns = {name: column[outside] for name, column in columns.items()}
    assert "market.spot" in found(columns, CURVES | {"spot": 102})
    assert found(columns, CURVES) == ""


def test_the_config_against_the_files_spot_and_forwards():
    columns = {name: chain()[name] for name in ("maturity", "strike", "iv")}
    level = np.full(len(columns["iv"]), 110.0)
    assert "its spot is 110, but market.spot is 100" in found(columns | {"spot": level}, CURVES)
    assert "the config gives a forward of 100" in found(columns | {"forward": level}, CURVES)


def test_a_files_rate_against_parity():
    columns = chain()
    columns["rate"] = np.full(len(columns["iv"]), 0.07)
    assert "quotes.rate_unit" in found(columns)


def test_forwards_against_each_other():
    assert "jumps from 100 at 0.1233 years to 125" in found(chain(forwards=(100, 100, 125, 125)))
    assert "rise by 60% a year" in found(chain(forwards=100 * np.exp(0.6 * DAYS / 365)))
    assert found(chain(forwards=(100, 97, 99, 110))).count("forward jumps") == 0


def test_a_rate_that_is_hardly_possible():
    columns = chain()
    discounted = scaled(columns, np.exp(-0.4 * columns["maturity"]), "bid", "ask")
    assert "interest rate of 40%" in found(discounted)
    assert found(discounted, {"rate": 0.4}) == ""


def test_init_check_and_calibrate_tell_alike(otlsv, solver_returns):
    solver_returns()
    columns = dated(chain())
    write(columns | {"date": ["2026-12-05"] * len(columns["iv"])})
    for words in (("init", "q.csv"), ("check", "q.yaml"), ("calibrate", "q.yaml")):
        assert "about 2027-01-05" in otlsv(*words).stderr
    write(scaled(chain(), 100, "bid", "ask"))
    assert "price_scale to 0.01" in otlsv("init", "q.csv", "--out", "other.yaml").stderr
    assert otlsv("check", "q.yaml").exit_code == 2

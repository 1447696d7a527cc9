"""An implausible market that the quotes imply draws a warning, and a plausible one does not."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.cli.calibrate import _market_lines
from otlsv_cli.app.init import write_config
from otlsv_cli.market import black

TODAY = date(2027, 1, 2)
CURVES = {"spot": 100, "rate": 0, "dividend": 0}


def job(lines, market=None, **options):
    Path("q.csv").write_text("\n".join(lines), encoding="utf-8")
    return load_job({"quotes": {"file": "q.csv", **options}, "market": market})


def warnings_of(lines, market=None, **options):
    return " ".join(job(lines, market, **options).prepared.warnings)


def chain(rate=0.02, carry=0.0, times=(0.1, 0.25)):
    lines = ["maturity,strike,call_price,put_price"]
    for time in times:
        forward = 100 * np.exp(carry * time)
        for k in 0.1 * np.arange(-3, 4) * time**0.5:
            prices = black.otm_price(k, time, 0.25) + black.intrinsic(k, np.array([True, False]))
            call, put = prices * forward * np.exp(-rate * time)
            lines.append(f"{time},{forward * np.exp(k)},{call},{put}")
    return lines


def vols(*, symbols, heading="maturity", per_day=1):
    lines = [f"strike,implied_vol,{heading}" + ",symbol" * symbols]
    for days in (6, 13, 20):
        for strike in (98, 98.5, 99, 99.5, 100, 100.5, 101):
            symbol = f",XYZ{TODAY + timedelta(days):%y%m%d}C{1000 * strike:08.0f}" * symbols
            lines.append(f"{strike},{0.14 - 0.012 * (strike - 100):.4f},{days * per_day}{symbol}")
    return lines


@pytest.mark.parametrize("rate", [-0.11, -0.03])
def test_a_negative_rate_is_told_with_its_causes(rate):
    warning = warnings_of(chain(rate))
    for words in (f"rate of {rate:.0%}", "last trades", "American", "market.rate"):
        assert words in warning


@pytest.mark.parametrize(("rate", "carry"), [(-0.0075, 0), (0.2, 0.2), (0, 0.3)])
def test_real_rates_and_parity_duplicates_draw_no_warning(rate, carry):
    assert warnings_of(chain(rate, carry)) == ""


def test_a_sensible_rate_is_not_to_be_left_out():
    warning = warnings_of(chain(-0.11), {"rate": 0.004})
    assert "implausible" in warning
    assert "leave it out" not in warning
    assert "spreads" not in warning


def test_the_closing_lines_state_an_implied_market():
    assert _market_lines(job(chain(0.03, 0.01))) == [
        "Spot 100 from the first forwards; rate 3.00% from put-call parity",
        "Carry 1.00% (dividend yield 2.00%) from put-call parity, "
        "between the first and last expiries",
    ]
    assert _market_lines(job(chain(0), CURVES)) == []
    stale = job(chain(0.03, 0.01, times=[0.003, 1]), {"spot": 102})
    assert _market_lines(stale)[1].startswith("Carry 1.00% (dividend yield 2.00%)")


@pytest.mark.parametrize(("spot", "is_stale"), [(99.2, True), (100.8, True), (99.9, False)])
def test_a_stale_spot_shows_at_one_maturity(spot, is_stale):
    assert ("spot is stale" in warnings_of(chain(times=[0.02]), {"spot": spot})) == is_stale


@pytest.mark.parametrize("per_day", [1, 1 / 365])
@pytest.mark.parametrize("dated", [{}, {"valuation_date": TODAY}])
def test_symbols_tell_the_unit_and_the_valuation_date(dated, per_day):
    prepared = job(vols(symbols=True, per_day=per_day), CURVES | dated).prepared
    assert 365 * np.unique(prepared.targets.maturity) == pytest.approx([6, 13, 20])
    assert f"from about {TODAY}" in " ".join(prepared.quotes.notes)
    assert "disagree" not in " ".join(prepared.warnings)


def test_symbols_contradict_a_unit_or_a_date():
    with pytest.raises(InputError, match=r"counts days, not years.*quotes\.maturity_unit"):
        job(vols(symbols=True), CURVES, maturity_unit="years")
    late = CURVES | {"valuation_date": TODAY - timedelta(30)}
    assert "disagree with the expiries in the symbols" in warnings_of(vols(symbols=True), late)


def test_days_read_as_years_show_in_the_strikes():
    with pytest.raises(InputError, match=r"standard deviations.*`maturity_unit: days`"):
        job(vols(symbols=False), CURVES, noise_bp=50)
    assert job(vols(symbols=False), CURVES, maturity_unit="days").prepared.kept.all()


def test_an_inconsistent_file_that_days_would_cure():
    with pytest.raises(InputError, match=r"too widely.*quotes\.maturity_unit: days"):
        job(vols(symbols=False), CURVES, maturity_unit="years")


def test_a_parity_duplicate_names_the_side_that_is_used_and_a_repeat_still_warns():
    prepared = job(chain()).prepared
    assert prepared.drops_only_parity_duplicates
    assert prepared.dropped == {"duplicate": 14}
    assert prepared.reasons[0] == "duplicate: the put at this strike is used"
    repeated = job([*chain(), chain()[1]]).prepared
    assert "dropped 16 of 30" in repeated.warnings[-1]
    assert repeated.reasons[-1].startswith("duplicate: a quote on line 2 is used")


def test_a_parity_duplicate_on_another_line_names_that_line():
    lines = ["maturity,strike,type,iv", "0.5,90,call,0.2", "0.5,90,put,0.2"]
    prepared = job(lines, CURVES).prepared
    assert prepared.reasons == ("duplicate: the put at this strike is used, from line 3", "")
    assert prepared.warnings == ()


def test_init_tells_of_a_negative_rate():
    Path("q.csv").write_text("\n".join(chain(-0.11)), encoding="utf-8")
    assert "rate of -11%" in " ".join(write_config(Path("q.csv"), None).warnings)

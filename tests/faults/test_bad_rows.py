"""A few bad rows are found and named, and the rest keep their forwards and prices."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.cleaning.parity import find_pairs
from otlsv_cli.cleaning.prepare import prepare_quotes
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, PartialMarket
from otlsv_cli.market.quotes import Quotes

HERE = Path(__file__).parent
FLAT = PartialMarket(100.0, Curve.flat(0.0), Curve.flat(0.0))
BOTH, CALLS, PUTS = (True, False), (True,), (False,)
NEAR = np.linspace(-2, 2, 17)


def chain(spot=100.0, times=(0.25, 0.5), z=NEAR, sides=BOTH, vol=0.2, strikes=None):
    """Return columns of quotes at a flat vol and no rates, `z` standard deviations out."""
    grids = np.meshgrid(times, z if strikes is None else strikes, sides, indexing="ij")
    maturity, place, is_call = (grid.ravel() for grid in grids)
    strike = spot * np.exp(place * vol * maturity**0.5) if strikes is None else place
    k = np.log(strike / spot)
    mid = spot * (black.otm_price(k, maturity, vol) + black.intrinsic(k, is_call))
    return {"maturity": maturity, "strike": strike, "is_call": is_call, "mid": mid}


def quotes(*chains, **facts):
    columns = {name: np.concatenate([each[name] for each in chains]) for name in chains[0]}
    mid = columns.pop("mid")
    none, lines = np.full(len(mid), np.nan), np.arange(len(mid)) + 2
    values = {"vol": none, "price": none, "bid": 0.998 * mid, "ask": 1.002 * mid}
    return Quotes("q.csv", lines, **columns, **values, **facts)


def assert_only_the_first_is_used(prepared, live):
    count = len(live["mid"])
    assert not prepared.kept[count:].any()
    assert prepared.kept.sum() == len({*zip(live["maturity"], live["strike"], strict=True)})
    assert prepared.targets.vol == pytest.approx(0.2, abs=1e-4)
    assert not prepared.repaired.any()


def calibrated(otlsv, name):
    for suffix in (".csv", ".yaml"):  # so that the outputs stay out of the repository
        shutil.copy(HERE / f"{name}{suffix}", ".")
    return json.loads(otlsv("calibrate", f"{name}.yaml", "--json").stdout)


@pytest.fixture
def check(otlsv):
    return lambda name: json.loads(otlsv("check", HERE / f"{name}.yaml", "--json").stdout)


def test_two_underlyings_are_refused_and_the_spot_chooses(otlsv):
    result = otlsv("check", HERE / "two_underlyings.yaml")
    message = " ".join(result.stderr.split())
    assert result.exit_code == 2
    assert "two underlyings, near 30,000 and 2,000" in message
    assert "Set market.spot" in message
    for spot in (30000, 2000):
        config = {"market": {"spot": spot}, "quotes": str(HERE / "two_underlyings.csv")}
        Path("chosen.yaml").write_text(json.dumps(config))
        report = json.loads(otlsv("check", "chosen.yaml", "--json").stdout)
        assert report["dropped_by_reason"]["other underlying"] == 20
        forwards = [smile["forward"] for smile in report["maturities"] if smile["kept"]]
        assert forwards == pytest.approx([spot, spot])


def test_stale_pairs_do_not_outweigh_those_at_the_money(check):
    report = check("parity_outvoted")
    assert report["maturities"][0]["forward"] == pytest.approx(1000, abs=0.05)
    assert report["quotes_repaired"] == 0


def test_stale_deep_calls_lift_no_forward(check):
    report = check("calls_only")
    assert all(1000 <= smile["forward"] <= 1015 for smile in report["maturities"])
    assert [row["strike"] for row in report["dropped"]] == list(range(300, 700, 50))


def test_rows_from_before_a_split_move_no_live_quote(otlsv, check):
    report = check("pre_split")
    assert sum(row["strike"] >= 1000 for row in report["dropped"]) == 30
    assert (report["quotes_kept"], report["quotes_repaired"]) == (27, 0)
    calibrated(otlsv, "pre_split")
    rows = csv.DictReader(Path("out.errors.csv").read_text().splitlines())
    (call,) = (row for row in rows if row["line"] == "50")
    assert (float(call["strike"]), call["type"]) == (66, "call")
    assert float(call["model_price"]) == pytest.approx(1.04, abs=0.02)


def test_stale_deep_calls_are_dropped_and_the_rest_fit(otlsv, check):
    stale = [row["strike"] for row in check("deep_in_the_money")["dropped"]]
    assert stale == [500, 580, 610, 750, 790, 760, 310, 220, 300, 510]
    assert calibrated(otlsv, "deep_in_the_money")["share_inside_spread"] >= 0.95


@pytest.mark.parametrize("ratio", [0.1, 0.5, 2, 20])
@pytest.mark.parametrize("sides", [BOTH, CALLS, PUTS])
@pytest.mark.parametrize("times", [(0.5,), (0.1, 0.25, 1.0)])
def test_dead_rows_cannot_win_by_their_number(ratio, sides, times):
    live, dead = chain(), chain(100 * ratio, times, np.linspace(-1.5, 1.5, 60), sides)
    assert_only_the_first_is_used(prepare_quotes(quotes(live, dead), FLAT), live)


@pytest.mark.parametrize("spot", [100.0, 110.0])
def test_two_underlyings_on_the_same_strikes_are_told_apart(spot):
    first, second = (chain(level, strikes=np.arange(90.0, 122, 2)) for level in (spot, 210 - spot))
    with pytest.raises(InputError, match="two underlyings, near 110 and 100"):
        prepare_quotes(quotes(first, second), PartialMarket())
    assert_only_the_first_is_used(prepare_quotes(quotes(first, second), PartialMarket(spot)), first)


def test_the_files_spot_chooses_only_if_it_matches_one():
    live, other = chain(), chain(300.0)
    prepared = prepare_quotes(quotes(live, other, spot=100.0), PartialMarket())
    assert_only_the_first_is_used(prepared, live)
    assert "The one near 100 is used" in prepared.warnings[0]
    with pytest.raises(InputError, match="two underlyings"):
        prepare_quotes(quotes(live, other, spot=200.0), PartialMarket())


def test_a_column_of_forwards_shows_two_underlyings():
    both = quotes(chain(sides=CALLS), chain(3000.0, sides=CALLS))
    with pytest.raises(InputError, match="near 3,000 and 100"):
        prepare_quotes(replace(both, forward=np.repeat([100.0, 3000.0], 34)), PartialMarket())


def test_an_adjusted_root_is_dropped_however_many_rows_it_has():
    live, adjusted = chain(), chain(102.0, z=np.linspace(-2, 2, 40))
    roots = ("XYZ",) * len(live["mid"]) + ("XYZ1",) * len(adjusted["mid"])
    prepared = prepare_quotes(quotes(live, adjusted, series=roots), PartialMarket())
    assert_only_the_first_is_used(prepared, live)


def test_the_forward_follows_the_spot_without_jumps():
    gaps = []
    for spot in np.linspace(98, 102, 201):
        rows = chain(spot, (0.25,), strikes=np.arange(85.0, 116, 2.5))
        rows["mid"] += 0.01 * np.sin(rows["strike"]) * rows["is_call"]
        (pairs,) = find_pairs(quotes(rows), rows["maturity"])
        gaps.append(pairs.forward(1.0)[0] - spot)
    assert np.abs(np.diff(gaps)).max() < 2e-4  # a fiftieth of the pairs' errors


@pytest.mark.parametrize(("sides", "sign"), [(CALLS, 1), (PUTS, -1)])
@pytest.mark.parametrize("error", [-3.0, 3.0])
def test_one_side_alone_takes_its_forward_from_the_live_quotes(sides, sign, error):
    rows = chain(100 - 4 * sign, (0.5,), z := sign * np.linspace(-4, 2, 31), sides)
    rows["mid"] += error * (sign * z < -2.3)
    market = prepare_quotes(quotes(rows), PartialMarket(100.0, Curve.flat(0.0))).market
    assert market.forward(0.5) == pytest.approx(100 - 4 * sign, abs=0.3)


@pytest.mark.parametrize("bad", [[20], [20, 21, 22], [30, 31, 32]])
@pytest.mark.parametrize(
    ("vol", "is_dropped"), [(0.1, True), (0.175, False), (0.23, False), (0.5, True)]
)
def test_bad_rows_bear_the_whole_of_their_error(bad, vol, is_dropped):
    rows = quotes(chain(times=(0.5,), z=np.linspace(-2, 2, 41), sides=CALLS))
    is_bad = np.isin(np.arange(41), bad)
    vols = replace(rows, vol=np.where(is_bad, vol, 0.2), bid=rows.price, ask=rows.price)
    prepared = prepare_quotes(vols, FLAT)
    assert [bool(reason) for reason in prepared.reasons] == is_bad.tolist()
    assert prepared.kept.tolist() == (~is_bad | (not is_dropped)).tolist()


def test_a_deep_price_that_forms_no_arbitrage_is_still_found_stale():
    live, deep = chain(times=(0.1,), sides=CALLS), chain(100.1, (0.1,), [-9.0], CALLS)
    exact = quotes(live, deep)
    exact = replace(exact, price=exact.bid / 0.998, bid=exact.vol, ask=exact.vol)
    prepared = prepare_quotes(exact, FLAT)
    assert_only_the_first_is_used(prepared, live)
    assert prepared.reasons[-1].startswith("stale: deep")


@pytest.mark.parametrize("vol", [0.08, 0.5])
def test_a_maturity_far_out_of_order_moves_no_other(vol):
    live = chain(times=(0.25, 0.4, 0.6, 1.0))
    odd = chain(times=(0.5,), z=np.linspace(-2, 2, 100), vol=vol)
    assert_only_the_first_is_used(prepare_quotes(quotes(live, odd), FLAT), live)


def test_random_vols_are_refused():
    rows = quotes(chain(times=np.linspace(0.1, 2, 20), z=np.linspace(-2, 2, 100), sides=CALLS))
    vol = np.random.default_rng(0).uniform(0.1, 0.5, len(rows))
    with pytest.raises(InputError, match=r"contradict each other.*form no smiles"):
        prepare_quotes(replace(rows, vol=vol, bid=rows.price, ask=rows.price), FLAT)


def test_swapped_calls_and_puts_are_refused():
    rows = quotes(chain())
    with pytest.raises(InputError, match="may be swapped"):
        prepare_quotes(replace(rows, is_call=~rows.is_call), FLAT)


def test_maturities_in_reverse_are_refused():
    rows = quotes(chain(times=np.linspace(0.2, 1.8, 6)))
    with pytest.raises(InputError, match=r"worth less than.*quotes\.date_order"):
        prepare_quotes(replace(rows, maturity=2 - rows.maturity), FLAT)


def test_two_values_for_each_contract_are_refused():
    chains = (chain(spot, sides=CALLS, strikes=np.arange(90.0, 122, 2)) for spot in (100.0, 110.0))
    with pytest.raises(InputError, match=r"lines 2 and 34.*quotes\.columns"):
        prepare_quotes(quotes(*chains), FLAT)


@pytest.mark.parametrize(("excess", "status"), [(0.25, "stale"), (0.0, "")])
def test_an_in_the_money_quote_off_by_more_than_its_spread_is_stale(write_config, excess, status):
    """It is under a vol point off, yet ten spreads from its neighbours."""
    rows = ["maturity,strike,type,bid,ask"]
    for strike in range(80, 121):
        k, is_call = np.log(strike / 100), strike >= 100 or strike == 90
        mid = 100 * (black.otm_price(k, 1.0, 0.2) + black.intrinsic(k, is_call))
        mid += excess * (strike == 90)
        rows.append(f"1,{strike},{'call' if is_call else 'put'},{mid - 0.01:.4f},{mid + 0.01:.4f}")
    config = write_config("\n".join(rows), market={"spot": 100, "rate": 0, "dividend": 0})
    prepared = load_job(config).prepared
    assert [reason.partition(":")[0] for reason in prepared.reasons] == [""] * 10 + [status] + [
        ""
    ] * 30

"""Vegas on a surface with matched exotics, cash dividends and a centre that has partly moved."""

import csv
import json

import numpy as np
import pytest
from typer.testing import CliRunner

from otlsv_cli import InputError, Trade, book_vegas, calibrate, price
from otlsv_cli.app.cli.commands import app
from otlsv_cli.calibration import matching

pytestmark = pytest.mark.filterwarnings("ignore:.* (misses these|has matched) exotics")
STRIKES = np.array([88.0, 100.0, 112.0])
IMPOSSIBLE = {"id": "cheap", "product": "one_touch", "maturity": 0.5, "upper": 103}
TOUCH = {"id": "up", "product": "one_touch", "maturity": 0.5, "upper": 112}
RANGE = {"id": "range", "product": "no_touch", "maturity": 0.5, "lower": 85, "upper": 115}
PRICES = np.array([0.01, 0.30, 0.49])
UNQUOTED = Trade(product="no_touch", maturity=0.4, lower=88, upper=113, notional=1)


def calibrated(folder, vols=0.0, prices=0.0):
    rows = np.c_[np.full(3, 0.5), STRIKES, 0.2 - 0.002 * (STRIKES - 100) + vols]
    np.savetxt(folder / "q.csv", rows, delimiter=",", header="maturity,strike,vol", comments="")
    quoted = zip((IMPOSSIBLE, TOUCH, RANGE), (PRICES + prices).tolist(), strict=True)
    cash = [{"ex": 0.3, "amount": 3}]
    config = {
        "market": {"spot": 100, "rate": 0.02, "dividend": 0, "cash_dividends": cash},
        "quotes": folder / "q.csv",
        "heston": {"kappa": 1.5, "theta": 0.02, "xi": 0.3, "eta_bar": -0.5, "v0": 0.02},
        "exotics": [terms | {"price": quote} for terms, quote in quoted],
        "match_exotics": True,
    }
    with pytest.MonkeyPatch.context() as patch:  # or where the matching stops swamps the bumps
        patch.setattr(matching, "MAX_MISS", 0.05)
        patch.setattr(matching, "STEP_TOLERANCE", 0.01)
        return calibrate(config)


@pytest.fixture(scope="module")
def matched(tmp_path_factory):
    return calibrated(tmp_path_factory.mktemp("matched"))


@pytest.fixture(scope="module")
def vegas(matched):
    return book_vegas(matched, [UNQUOTED, Trade(**TOUCH, notional=3, side="sell")])


def bumped_slope(folder, vols, prices):
    up, down = (
        price(calibrated(folder, sign * vols, sign * prices), [UNQUOTED], accuracy=1e-4)[0].price
        for sign in (1, -1)
    )
    return (up - down) / 2


def test_a_quoted_exotic_is_its_own_hedge(vegas):
    assert vegas.per_unit.by_exotic[1] == pytest.approx([0, 1, 0], abs=0.01)
    assert (
        np.abs(vegas.per_unit.by_quote[1]).max() < 0.02 * np.abs(vegas.per_unit.by_quote[0]).max()
    )


def test_the_sensitivity_to_an_exotic_is_that_of_a_recalibration(vegas, tmp_path):
    expected = bumped_slope(tmp_path, 0.0, np.array([0, 0, 0.003])) / 0.003
    assert vegas.per_unit.by_exotic[0, 2] == pytest.approx(expected, rel=0.05)


def test_a_vega_keeps_the_exotics_at_their_quotes(vegas, tmp_path):
    by_quote = vegas.per_unit.by_quote[0]
    row = np.abs(by_quote).argmax()
    expected = bumped_slope(tmp_path, 0.002 * np.eye(3)[row], 0.0) * 0.01 / 0.002
    assert by_quote[row] == pytest.approx(expected, rel=0.05)


def test_the_files_keep_exotics_out_of_the_sums_per_vol_point(matched, vegas, tmp_path):
    matched.save(tmp_path / "s.npz")
    (tmp_path / "t.csv").write_text(
        "id,product,maturity,upper,notional,side\nmine,one_touch,0.5,112,3,sell\n"
    )
    files = ["--quote-vegas", tmp_path / "v.csv", "--vega-sums", tmp_path / "sums.csv"]
    arguments = ["price", "--surface", tmp_path / "s.npz", "--trades", tmp_path / "t.csv", *files]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0
    said = " ".join(result.output.split())
    assert "misses these exotics: cheap" in said
    assert "as linear in the adjustment that matches them" in said
    rows = list(csv.DictReader((tmp_path / "sums.csv").read_text().splitlines()))
    exotics = {row["exotic"]: row for row in rows if row["sum"] == "book_exotic"}
    assert {name: row["vega"] for name, row in exotics.items()} == {
        "cheap": "",
        "up": "",
        "range": "",
    }
    assert float(exotics["up"]["sensitivity"]) == pytest.approx(-3, rel=0.01)
    assert float(exotics["cheap"]["sensitivity"]) == 0


def test_a_damaged_record_of_the_exotics_is_refused(matched, tmp_path):
    matched.save(tmp_path / "s.npz")
    with np.load(tmp_path / "s.npz") as file:
        arrays = dict(file)
    summary = json.loads(str(arrays["summary"]))
    del summary["exotics"][0]
    np.savez(tmp_path / "s.npz", **arrays | {"summary": json.dumps(summary)})
    with pytest.raises(InputError, match="record of the matched exotics is damaged"):
        book_vegas(tmp_path / "s.npz", [UNQUOTED])

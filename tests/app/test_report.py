"""The report's command, its text and its numbers. test_report_browser.py draws it."""

import dataclasses
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from models import (
    EQUITY,
    classical_surface,
    heston_surface,
    quantlib_prices,
    scaled_heston,
    skewed_surface,
)
from otlsv_cli.app.report.page import model_kind, render
from otlsv_cli.app.report.plots import PROBABILITY, frames, thin
from otlsv_cli.app.report.smiles import Smile
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.errors import SolverError
from otlsv_cli.io.results.surface_file import read_surface_file
from otlsv_cli.market import black
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface

LOCAL = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
SURFACE = heston_surface(EQUITY, rate=0.03, dividend=0.01)
SPREADS = """maturity,strike,type,bid,ask
1y,90,put,3.0,3.2
1y,100,call,8.7,8.9
1y,110,call,4.6,4.8
1y,150,call,0,0.1
1y,160,call,0,0.1
1y,120,call,2.6,2.4
"""


def plots(page):
    return json.loads(re.search(r'id="plots">(.*?)</script>', page).group(1))


def words(page):
    body = page[page.index("<body>") : page.index("<script")]
    return " ".join(re.sub(r"<[^>]*>", " ", body).split())


@pytest.fixture
def report(otlsv):
    def write(surface):
        result = otlsv("report", surface, "--out", "page.html")
        assert (result.exit_code, result.stdout) == (0, "Wrote page.html\n"), result.output
        return Path("page.html").read_text(encoding="utf-8")

    return write


def test_the_verdict_comes_first_and_the_curves_pass_through_the_quotes(report, eurusd):
    page = report(eurusd[0])
    text = words(page)
    assert text.index("The model prices all 50 kept quotes") < text.index("Implied vol against")
    smiles = plots(page)["smiles"]
    assert " ".join(smile["name"] for smile in smiles) == "1m 2m 3m 6m 9m 1y 2y 3y 4y 5y"
    for smile in smiles:
        curve, quotes = smile["curve"], smile["quotes"]
        drawn = np.interp(quotes["strike"], curve["strikes"], curve["model"])
        np.testing.assert_allclose(drawn, quotes["market"], atol=1e-4)


def test_a_surface_with_no_record_says_what_is_missing(report, heston_file):
    page = report(heston_file())
    assert "no record of a calibration" in words(page)
    last = plots(page)["smiles"][-1]
    k = np.log(np.array(last["curve"]["strikes"][::20]) / last["forward"])
    exact = black.implied_vol(quantlib_prices(EQUITY, np.ones(len(k)), k), k, 1.0)
    for name in ("heston", "model"):
        np.testing.assert_allclose(last["curve"][name][::20], exact, atol=1e-4)


def test_a_coupling_shapes_the_model_and_leaves_its_reference_alone():
    reference = scaled_heston(EQUITY, 4)
    page = render("a.npz", classical_surface(reference, 0.25), None).decode()
    assert "Model: classical" in words(page)
    assert "1y -0.700" in words(page)
    disguised, plain, uncalibrated = (
        plots(page),
        *(plots(render("a.npz", heston_surface(h), None).decode()) for h in (EQUITY, reference)),
    )
    found = disguised["densities"][-1]
    for name, known in ("model", plain["densities"][-1]), ("heston", uncalibrated["densities"][-1]):
        drawn = np.interp(found["spot"], known["spot"], known["model"])
        np.testing.assert_allclose(found[name], drawn, atol=0.01 * drawn.max())
    frame, known = disguised["frames"][-1], plain["frames"][-1]
    assert set(frame["loading"]) == {-0.35}
    likely = [np.isfinite(np.array(f["leverage"], float)) for f in (frame, known)]
    assert np.mean(likely[0] != likely[1]) < 0.01


def test_the_page_names_the_model_and_repeats_the_summarys_dynamics(eurusd):
    surface, provenance = read_surface_file(eurusd[0])
    summary = provenance.summary | {"model": "transport"}
    text = words(
        render("a.npz", surface, dataclasses.replace(provenance, summary=summary)).decode()
    )
    assert "transport : the quotes are near enough to Heston" in text
    assert "Forward smile, 6m to 1y" in text
    assert "Forward smile, 2y to 30m" in text
    for row in summary["forward_smile"]:
        assert f"{row['implied_vol']:.2%} {row['uncertainty_bp']:.1f}" in text
    assert f"5y {summary['effective_correlation'][-1]['correlation']:.3f}" in text


def test_a_surface_with_no_record_is_named_by_its_arrays():
    surfaces = SURFACE, classical_surface(EQUITY, 2.0), skewed_surface(EQUITY)
    assert [model_kind(s, None) for s in surfaces] == ["paper", "classical", "transport"]


def test_a_lognormal_model_has_its_density_and_its_quantiles():
    data = plots(render("flat.npz", heston_surface(LOCAL), None).decode())
    density, frame = data["densities"][-1], data["frames"][-1]
    exact = lognorm(0.2, scale=100 * np.exp(-0.02)).pdf(density["spot"])
    np.testing.assert_allclose(density["model"], exact, atol=0.002 * exact.max())
    (row,) = frame["leverage"]
    shown = np.log(np.array(frame["spot"])[[cell is not None for cell in row]] / 100)
    reach = 0.2 * norm.ppf((1 + PROBABILITY) / 2)
    np.testing.assert_allclose(shown[[0, -1]], [-0.02 - reach, -0.02 + reach], rtol=0.08)


def test_a_frame_holds_the_leverage_of_the_step_that_ends_there():
    t, x, v = np.array([0.0, 0.5, 1.0]), np.array([-2.0, 2.0]), np.array([0.0, 1e-9, 4.0])
    sigma2 = np.array([1.0, 2.0])[:, None, None] * (1 + 0.2 * x[:, None] + v) * v
    surface = Surface(t, x, v, sigma2, 100 * np.exp(0.1 * t), np.ones(3), EQUITY)
    for scale, frame in zip((1, 2), frames(surface, t[1:]), strict=True):
        moneyness = np.log(np.array(frame["spot"]) / surface.forward_at(frame["time"]))
        exact = scale * (1 + 0.2 * moneyness + np.square(frame["root"])[:, None])
        drawn = np.array(frame["leverage"], float)
        likely = np.isfinite(drawn)
        np.testing.assert_allclose(drawn[likely], exact[likely], rtol=1e-3)
        # The correlation is negative, so a high spot with a high variance is out of reach.
        assert likely[-8, :60].any()
        assert not likely[-8:, -20:].any()


def test_spreads_are_judged_by_the_miss_and_drops_are_grouped(otlsv, write_config, solver_returns):
    solver_returns(miss_bp=[0, 10, 200], surface=SURFACE)
    assert otlsv("calibrate", write_config(SPREADS), "--report", "page.html").exit_code == 0
    page = Path("page.html").read_text(encoding="utf-8")
    text, miss = words(page), json.loads(Path("out.summary.json").read_text())["max_miss_bp"]
    assert "best_fit The model misses 1 of the 3 kept quotes" in text
    assert f"Worst miss outside the spread {miss:.2f} bp the 1y 110 call on line 4" in text
    assert "Inside bid and ask 66.6%" in text
    assert text.index("2 dropped: zero bid") < text.index("1 dropped: crossed")
    (smile,) = plots(page)["smiles"]
    quotes = smile["quotes"]
    assert quotes["missed"] == [0, 0, 1]
    assert 1e4 * (quotes["model"][2] - quotes["ask"][2]) == pytest.approx(miss, abs=0.1)


def test_a_rejected_run_leaves_the_earlier_report(otlsv, write_config, solver_returns):
    solver_returns(miss_bp=300, converged=False, surface=SURFACE)
    Path("page.html").write_text("earlier")
    result = otlsv("calibrate", write_config(SPREADS), "--report", "page.html")
    assert result.exit_code == 3
    assert "page.failed.html" in result.stderr
    assert Path("page.html").read_text() == "earlier"
    assert "do not price with this surface" in words(Path("page.failed.html").read_text("utf-8"))


def test_an_unstable_surface_keeps_its_verdict(report, eurusd, monkeypatch):
    def unstable(*_):
        raise SolverError("unstable")

    monkeypatch.setattr("otlsv_cli.app.report.smiles.european_prices", unstable)
    text = words(report(eurusd[0]))
    assert "Worst error" in text
    assert "no model curves, maps or densities" in text


def test_a_file_from_the_first_release_has_a_report(report, repository):
    text = words(report(repository / "tests/io/surface_v1.npz"))
    assert "Worst error" in text
    assert "Model: paper" in text


@pytest.mark.parametrize(
    ("out", "cause"),
    [("heston.npz", "is an input"), ("link.html", "is an input"), ("a.csv", "not end in .html")],
)
def test_a_bad_destination_is_refused(otlsv, heston_file, out, cause):
    surface = heston_file()
    before = surface.read_bytes()
    Path("link.html").symlink_to(surface)
    result = otlsv("report", surface, "--out", out)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert surface.read_bytes() == before


def test_a_bad_destination_is_refused_before_calibrating(otlsv, write_config, solver_returns):
    solver_returns(raises=AssertionError("the solver ran"))
    result = otlsv("calibrate", write_config(), "--report", "out.npz")
    assert result.exit_code == 2
    assert "not end in .html" in result.stderr


def test_a_damaged_record_is_refused(otlsv, eurusd):
    arrays = dict(np.load(eurusd[0]))
    arrays["summary"] = json.dumps(json.loads(arrays["summary"].item()) | {"cost": "high"})
    np.savez("bad.npz", **arrays)
    result = otlsv("report", "bad.npz")
    assert result.exit_code == 2
    assert "bad.npz: its record of the calibration is damaged at cost" in result.stderr
    assert not Path("bad.html").exists()


def test_a_huge_calibration_stays_under_10_mb_and_keeps_its_worst_quote(eurusd):
    provenance = read_surface_file(eurusd[0])[1]
    t, x, v = np.linspace(0, 2.5, 501), np.linspace(-2, 2, 21), np.array([0.0, 0.04, 1.0])
    sigma2 = np.random.default_rng(0).uniform(0.8, 1.2, (500, 21, 3)) * v
    surface = Surface(t, x, v, sigma2, 100 * np.exp(0.03 * t), np.exp(-0.03 * t), EQUITY)
    grid = [(time, k) for time in t[8::8] for k in np.linspace(-0.3, 0.2, 230) * np.sqrt(time)]
    quotes = [
        dataclasses.replace(
            provenance.quotes[0],
            maturity=time,
            strike=100 * np.exp(k),
            bid=30.123456,
            ask=31.123456,
            line=line,
            miss_bp=50.0 if line == 7001 else 0.123,
        )
        for line, (time, k) in enumerate(grid)
    ]
    dropped = dataclasses.replace(quotes[0], status="dropped", reason='"' * 5000)
    provenance = dataclasses.replace(
        provenance,
        quotes=(*quotes, *[dropped] * 1000),
        history=np.linspace(100, 1, 50_000),
        summary=provenance.summary | {"warnings": ["<" * 50_000] * 200},
    )
    page = render("huge.npz", surface, provenance)
    assert len(page) < 9.5e6
    assert f"of the {len(quotes)} quotes, in 48 of the 62 maturities" in words(page.decode())
    assert any(7001 in smile["quotes"]["line"] for smile in plots(page.decode())["smiles"])


def test_thinning_keeps_the_urgent_and_the_ends():
    assert thin(101, 4, np.arange(101) == 7).tolist() == [0, 7, 51, 100]


def test_maturities_have_short_names():
    assert list(map(tenor, (0.5 / 365, 26 / 365, 1.5, 1.912))) == ["12h", "26d", "18m", "1.91y"]


def test_an_american_spread_is_drawn_without_its_premium():
    european = 100 * black.otm_price(0.0, 1.0, np.array([0.19, 0.2, 0.21]))
    bid, mid, ask = european + 0.6
    quote = SimpleNamespace(strike=100, type="put", bid=bid, ask=ask, market_price=mid)
    quote.market_vol = 0.2
    smile = Smile(1.0, 100.0, 1.0, [quote])
    vols = [smile.vol_of(side, american=True)[0] for side in ("bid", "ask")]
    assert vols == pytest.approx([0.19, 0.21])

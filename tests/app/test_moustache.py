"""The report's exotics, and the Black-Scholes values of its touches against closed forms."""

import dataclasses
import math

import pytest
from scipy.stats import norm

from models import EQUITY, cash_surface, heston_surface, quantlib_prices
from otlsv_cli.app.report.moustache import moustache
from otlsv_cli.app.report.page import render
from otlsv_cli.io.results.surface_file import read_surface_file
from otlsv_cli.market import black

RATE, YIELD = 0.06, 0.01
SURFACE = heston_surface(EQUITY, rate=RATE, dividend=YIELD)
TOUCH = {"product": "one_touch", "maturity": 1.0, "market_price": 0.4, "model_price": 0.41}


@pytest.fixture
def no_curves(monkeypatch):
    monkeypatch.setattr("otlsv_cli.app.report.moustache.MAX_CURVES", 0)


def one_touch(level, vol, years=1.0, *, at_hit=False):
    """Reiner and Rubinstein's formula."""
    gap, deviation = math.log(level / 100), vol * math.sqrt(years)
    mu = (RATE - YIELD) / vol**2 - 0.5
    root = math.sqrt(mu**2 + at_hit * 2 * RATE / vol**2)
    terms = (
        math.exp(gap * (mu + s * root))
        * norm.cdf(-math.copysign(1, gap) * (gap / deviation + s * root * deviation))
        for s in (1, -1)
    )
    return sum(terms) * (1 if at_hit else math.exp(-RATE * years))


def test_black_scholes_values_allow_for_each_term(no_curves):
    vol = float(black.implied_vol(quantlib_prices(EQUITY, [1.0], [0.0]), 0.0, 1.0)[0])
    paid, deviations = math.exp(-RATE), (math.log(100 / 115) + RATE - YIELD) / vol - vol / 2
    cases = [
        ({"upper": 115.0}, one_touch(115, vol)),
        ({"lower": 85.0, "pay": "maturity", "product": "no_touch"}, one_touch(85, vol)),
        ({"upper": 115.0, "pay": "hit"}, one_touch(115, vol, at_hit=True)),
        ({"lower": 85.0, "window_end": 0.5}, one_touch(85, vol, 0.5) * math.sqrt(paid)),
        ({"upper": 115.0, "monitoring": 1.0}, paid * norm.cdf(deviations)),
    ]
    panels = moustache(SURFACE, [TOUCH | terms for terms, _ in cases], None)["panels"]
    names = ["1y", "1y, paid at hit", "1y, today to 6m", "1y, 1 date"]
    assert [panel["name"] for panel in panels] == names
    quotes, values = [q for panel in panels for q in panel["quotes"]], [v for _, v in cases]
    assert [quote["value"] for quote in quotes] == pytest.approx(values, abs=2e-4)
    gaps = [quote["gaps"]["market"] for quote in quotes[:2]]
    assert gaps == pytest.approx([0.4 - values[0], paid - 0.4 - values[1]], abs=2e-4)


def test_a_flat_vol_with_cash_dividends_has_no_moustache():
    """The quote has no model price, so every point of the curves is solved here."""
    [panel] = moustache(cash_surface(), [TOUCH | {"lower": 85, "model_price": None}], None)[
        "panels"
    ]
    assert panel["vol"] == pytest.approx(0.25, abs=1e-4)
    for curve in panel["curves"]:
        assert min(curve["values"]) < 0.05 < 0.85 < max(curve["values"])
        assert max(map(abs, curve["gaps"])) < 1e-3


def test_touches_that_cannot_be_drawn_are_counted(no_curves):
    rows = [TOUCH | {"upper": 115.0, "maturity": "soon"}, TOUCH | {"product": "knock_out"}]
    assert moustache(SURFACE, rows, None) == {"panels": [], "left_out": 1}


def test_the_verdict_blames_the_exotic_and_not_the_vanillas(matched):
    page = (matched.folder / "page.html").read_text("utf-8")
    for text in ("misses none of the 4", "It misses 1 of the 3", ">price before<", ">impossible<"):
        assert text in page
    assert "too uncertain" not in page
    assert "only priced" not in page


def test_a_summary_from_before_matching_still_renders(matched, no_curves):
    surface, provenance = read_surface_file(matched.surface)
    summary = {key: value for key, value in provenance.summary.items() if "exotics" not in key}
    summary |= {"status": "calibrated", "causes": [], "exotics": [TOUCH | {"upper": 115.0}]}
    page = render("old.npz", surface, dataclasses.replace(provenance, summary=summary)).decode()
    assert "only priced" in page
    assert 'id="touch-panels"' in page
    assert ">price before<" not in page
    assert "Exotics matched" not in page

"""The report in headless Chromium. OTLSV_REQUIRE_BROWSER turns a missing one into a failure."""

import dataclasses
import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from models import EQUITY, classical_surface, heston_surface
from otlsv_cli.app.report.page import render
from otlsv_cli.io.results.surface_file import read_surface_file

MARKUP = "<img src=x onerror=alert(1)><b id=made>{{7*7}}"
CLOSING = f"</script><!--{MARKUP}"


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(found, None)) is None:
        stop = pytest.fail if os.environ.get("OTLSV_REQUIRE_BROWSER") else pytest.skip
        stop("no chromium on PATH, so the report is not tested in a browser. Install it.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def visit(browser):
    """Open a page offline, and check afterwards that it asked for nothing and had no error."""
    page = browser.new_page(offline=True)
    problems, requests, opened = [], [], []
    page.on("console", lambda m: m.type == "error" and problems.append(m.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def open_file(path):
        opened.append(Path(path).absolute().as_uri())
        page.goto(opened[-1])
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        return page

    yield open_file
    page.close()
    assert problems == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == opened


def drawn(page):
    """Return the number of lines, points and images in each plot."""
    count = "plot => plot.querySelectorAll('.trace .js-line, .trace .point, .hm image').length"
    return page.eval_on_selector_all(".plot", f"plots => plots.map({count})")


def test_the_days_of_a_clock_are_drawn(otlsv, repository, visit):
    assert otlsv("report", repository / "tests/io/surface_v3.npz", "--out", "c.html").exit_code == 0
    assert visit("c.html").locator("#days .bars .point").count() == 365


def test_every_plot_is_drawn_and_the_sliders_work(otlsv, eurusd, visit):
    assert otlsv("report", eurusd[0], "--out", "fx.html").exit_code == 0
    page = visit("fx.html")
    assert page.locator(".status strong").inner_text() == "calibrated"
    assert len(drawn(page)) == 10 + 1 + 3 + 2 + 1
    assert all(drawn(page))
    assert page.locator("#miss-map .point").count() == 50
    assert page.locator("#history .modebar-btn").count() == 2  # and none that uploads

    def pictures():
        maps = [image.get_attribute("href") for image in page.locator(".hm image").all()]
        return [*maps, page.locator("#density .trace .js-line").last.get_attribute("d")]

    before = pictures()
    for slider in ("#time", "#maturity"):
        page.locator(slider).press("End")
        assert page.locator(f"{slider}-value").inner_text().startswith("5y")
    assert [old != new for old, new in zip(before, pictures(), strict=True)] == [True] * 4


def test_local_vol_is_drawn_as_curves(otlsv, heston_file, visit):
    assert otlsv("report", heston_file(xi=0.0)).exit_code == 0
    page = visit("heston.html")
    assert drawn(page) == [2] * 4 + [1] * 3 + [2] * 2
    assert page.locator("#model .js-line").count() == 3


def test_a_classical_models_correlation_is_drawn_as_constant(visit):
    surface = classical_surface(EQUITY, [3.0, 1.0, 0.3], x=(-0.5, 0.0, 0.5))
    Path("page.html").write_bytes(render("a.npz", surface, None))
    cells = visit("page.html").eval_on_selector("#eta", "plot => numbers(plot.data[0].z)")
    assert len(cells) > 1000
    assert cells == pytest.approx([-0.7] * len(cells), abs=1e-3)


def test_markup_in_names_and_cells_stays_text(otlsv, write_config, solver_returns, visit):
    solver_returns(miss_bp=[0, 300], surface=heston_surface(EQUITY, rate=0.03, dividend=0.01))
    Path(f"{MARKUP}.csv").write_text(
        "maturity,strike,type,bid,ask\n1y,90,put,3,3.2\n1y,100,call,8.7,8.9\n1y,150,call,0,0.1\n"
    )
    Path("touches.csv").write_text(
        f"id,product,maturity,lower,price\n{CLOSING},one_touch,1y,80,0.3\n"
    )
    config = write_config(quotes=f"{MARKUP}.csv", exotics="touches.csv")
    assert otlsv("calibrate", config).exit_code == 0
    surface, provenance = read_surface_file(Path("out.npz"))
    quotes = tuple(dataclasses.replace(quote, reason=CLOSING) for quote in provenance.quotes)
    trial = {"mixing": 1.0, "accepted": True, "max_miss_bp": 0.1, "misfit": 0.5}
    summary = provenance.summary | {"mixing_trials": [trial]}
    provenance = dataclasses.replace(provenance, quotes=quotes, summary=summary)
    Path("page.html").write_bytes(render(f"{MARKUP}.npz", surface, provenance))

    page = visit("page.html")
    assert len(drawn(page)) == 1 + 2 + 3 + 2 + 1 + 1 + 1
    assert all(drawn(page))
    assert page.locator("img, #made").count() == 0
    assert page.title().startswith(MARKUP)
    for place in ("h1", "header p", ".message", "#settings"):
        assert MARKUP in page.locator(place).first.text_content()
    for place in ("details", "#exotics table"):
        assert CLOSING in page.locator(place).text_content()
    assert "onerror" not in page.locator("#plots").text_content()  # so no Plotly label has it


def test_touches_are_drawn_on_their_own_sides_before_and_after(matched, visit):
    page = visit(matched.folder / "page.html")
    assert all(drawn(page))
    traces = page.eval_on_selector("#touch-panels .plot", "plot => plot.data")
    traces = {trace["name"]: trace for trace in traces}
    market, before, model = (traces[name] for name in ("market", "before", "model"))
    assert [x > 0 for x in market["x"]] == [True, False, True]
    assert model["y"][0] == pytest.approx(market["y"][0], abs=5e-4)
    assert before["y"][0] < market["y"][0] - 0.005
    # The no-touch's price is 0.003 above its bid, so its one-touch's is that far below the ask.
    bar = [market["error_y"][end][1] for end in ("arrayminus", "array")]
    assert bar == pytest.approx([0.007, 0.003], abs=1e-6)
    assert traces["missed"]["x"] == market["x"][2:]

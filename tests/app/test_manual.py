"""The commands that the README and the tutorial show, and the links between the pages."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").rglob("*.md"))]


@pytest.fixture
def follow(otlsv):
    """Run a page's otlsv commands in order, beside copies of the examples; return the output."""

    def run(page):
        for folder in ("configs", "data"):
            shutil.copytree(REPOSITORY / folder, folder)
        text = (REPOSITORY / page).read_text("utf-8")
        for name, content in re.findall(r"this\sas\s`(.*?)`:\s+```\w+\n(.*?)```", text, re.S):
            Path(name).write_text(content, encoding="utf-8")
        blocks = re.findall(r"```sh\n(.*?)```", text, re.S)
        commands = [shlex.split(line, comments=True) for line in "".join(blocks).splitlines()]
        results = [otlsv(*words[1:]) for words in commands if words[0] == "otlsv"]
        assert [result.stderr for result in results if result.exit_code] == []
        return [result.stdout for result in results]

    return run


def test_the_readme_works_as_shown(follow):
    calibrated, priced, _ = follow("README.md")
    assert "calibrated: 50 of 50" in calibrated
    assert "knock_out" in priced
    assert Path("report.html").exists()


def test_the_tutorial_gives_what_it_says(follow):
    _, checked, calibrated, pde, monte_carlo, *_ = follow("docs/guides/first-calibration.md")
    assert "0.0400    0.0150" in checked
    assert "line 69 (4500 put)" in checked
    assert "best_fit: 103 of 104 quotes matched" in calibrated
    assert "Left out before the fit: 120 of the 224 quotes read" in calibrated
    assert "Error of the saved model, from the mid: max 112" in calibrated
    assert f"Inside their bid and ask: {103 / 104:.2%}" in calibrated
    prices = [float(re.search(r"(?:pde|mc) +([\d.]+)", out)[1]) for out in (pde, monte_carlo)]
    assert prices == [pytest.approx(293, abs=1), pytest.approx(prices[0], rel=0.009)]


def test_the_fx_walk_gives_what_it_says(follow):
    _, checked, calibrated, *priced, live, quoted = follow("docs/guides/fx.md")
    assert float(re.search(r"(\S+) +EUR +USD", live)[1]) == pytest.approx(-41_000, rel=0.03)
    assert float(re.search(r"1.00274 +(\S+)", quoted)[1]) == pytest.approx(1.121, abs=2e-3)
    assert "# premium_adjusted: false" in Path("eurusd_broker.yaml").read_text("utf-8")
    assert re.search(r"1.00274 +2027-06-18 +2027-06-22 +1.1825 ", checked)
    assert "calibrated: 25 of 25" in calibrated
    assert "(foreign rate " in calibrated
    assert all("1.00274" in out for out in priced)
    prices = [float(re.search(r"pde +([\d.]+)", out)[1]) for out in priced]
    assert prices == pytest.approx([0.0367, 0.0107], abs=1e-4)


def test_the_walk_from_a_stocks_chain_gives_what_it_says(follow):
    _, calibrated, *priced, note = follow("docs/guides/stock.md")
    assert float(re.search(r" 80 +(0\.\d+)", note)[1]) == pytest.approx(0.035, abs=5e-4)
    assert " USD " in note
    draft = Path("bolt_chain.yaml").read_text()
    assert "\n  exercise: american" in draft
    assert draft.count("- {ex: ") == 2
    shown = re.search(r"```yaml\n(.*?)```", (REPOSITORY / "docs/guides/stock.md").read_text(), re.S)
    assert Path("configs/bolt.yaml").read_text().endswith(shown[1])
    assert calibrated.startswith("calibrated") or "\ncalibrated" in calibrated
    put, knock_out = (float(re.search(r"pde +([\d.]+)", out)[1]) for out in priced)
    assert 8.50 < put < 8.59
    assert knock_out == pytest.approx(6.4, abs=0.05)


def test_the_guide_to_events_gives_what_it_says(follow):
    checked, _, calibrated, *priced = follow("docs/guides/weekends-and-events.md")
    assert "after 2026-05-01 and by 2026-05-08" in checked
    assert "Event on 2026-05-06: weight 12 from the quotes, implied move 6.29%" in calibrated
    prices = [float(re.search(r"pde +([\d.]+)", out)[1]) for out in priced]
    assert prices == pytest.approx([2.72, 1.85], abs=0.005)


def test_the_daily_guide_holds_the_model(follow):
    yesterday, held, warm, _ = follow("docs/guides/daily-runs.md")
    assert len({re.search(r"reference: ({.*})", out)[1] for out in (yesterday, held, warm)}) == 1
    assert Path("results/summary.csv").read_text().count("calibrated") == 2


def test_the_notebook_goes_from_a_frame_to_a_smile_and_a_book(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names, page = {}, (REPOSITORY / "docs/guides/notebook.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["result"].status == "calibrated"
    smile = names["smile"].set_index("strike")["implied_vol"]
    assert smile[[85, 100, 115]].tolist() == pytest.approx([0.241, 0.208, 0.188], abs=1e-4)
    assert Path("smile.png").stat().st_size > 1000
    book = names["to_frame"](names["values"])
    assert book["id"].tolist() == ["call", "barrier", "range"]
    assert book["maturity"].tolist() == pytest.approx([184 / 365] * 3)
    assert book["value"].tolist() == pytest.approx((book["price"] * [500, -200, 1000]).tolist())
    totals = names["to_frame"](names["totals"](names["values"]))
    assert totals.loc["value", "amount"] == pytest.approx(book["value"].sum())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

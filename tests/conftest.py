"""Small inputs, and a stand-in for the solver where a test is about what surrounds it."""

import dataclasses
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from otlsv_cli.app.cli.commands import app
from otlsv_cli.calibration.fit import Fit, Progress
from otlsv_cli.market import black
from otlsv_cli.model.surface import Surface

QUOTES = """maturity,strike,type,implied_vol
6m,90,put,0.215
6m,100,call,0.2
6m,110,call,0.19
1y,100,call,0.2
"""
CONFIG = {
    "market": {"spot": 100, "rate": 0.03, "dividend": 0.01},
    "quotes": "quotes.csv",
    "heston": {"kappa": 1.5, "theta": 0.04, "xi": 0.3, "eta_bar": -0.5, "v0": 0.04},
}


@pytest.fixture(autouse=True)
def _floating_point_errors_raise():
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        yield


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_progress_lines(monkeypatch):
    """They come by the clock, so a test that compiles or is kept waiting would see them."""
    monkeypatch.setattr("otlsv_cli.app.cli.progress._SECONDS_TO_LINE", 3600.0)


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def otlsv():
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def write_config():
    """Write quotes.csv and config.yaml, with these sections replaced."""

    def write(table=QUOTES, **sections):
        Path("quotes.csv").write_text(table, encoding="utf-8")
        Path("config.yaml").write_text(yaml.safe_dump(CONFIG | sections, sort_keys=False))
        return Path("config.yaml")

    return write


@pytest.fixture
def solver_returns(monkeypatch):
    """Replace the solver by one that misses by `miss_bp`, or that raises."""

    def install(miss_bp=0.0, uncertainty_bp=0.0, raises=None, **changes):
        def calibrate_model(targets, market, reference, grid, solver, progress=None, *_):
            if raises is not None:
                raise raises
            if progress:
                progress(Progress("solving", 1, 12.5))
            t, v = np.r_[0.0, np.unique(targets.maturity)], np.array([0.0, 0.04, 0.5])
            sigma2 = np.tile(v, (len(t) - 1, 3, 1))
            x = np.array([-1.0, 0.0, 1.0])
            vol = targets.vol + np.multiply(miss_bp, black.BASIS_POINT)
            fitted = dataclasses.replace(
                reference, **CONFIG["heston"] | reference.given(), fitted=reference.unpinned
            )
            heston = fitted.heston()
            zeros = np.zeros(len(targets))
            fit = Fit(
                surface=Surface(t, x, v, sigma2, market.forward(t), market.discount(t), heston),
                reference=fitted,
                multipliers=zeros,
                model_price=black.otm_price(targets.k, targets.maturity, vol),
                model_vol=vol,
                uncertainty=zeros + uncertainty_bp * black.BASIS_POINT,
                grid_price=black.otm_price(targets.k, targets.maturity, targets.vol),
                bias=zeros,
                converged=True,
                causes=(),
                warnings=(),
                evaluations=1,
                cost=0.0,
                history=np.array([12.5]),
                centre_weight=0.0,
                warm=False,
                record=None,
            )
            return dataclasses.replace(fit, **changes)

        monkeypatch.setattr("otlsv_cli.calibration.solve.calibrate_model", calibrate_model)

    return install


@pytest.fixture(scope="session")
def eurusd(otlsv, repository, tmp_path_factory):
    """The real thing, run once: the path of the surface, and the command's result."""
    path = tmp_path_factory.mktemp("eurusd") / "fx.npz"
    return path, otlsv("calibrate", repository / "configs/eurusd_2012-08-23.yaml", "--out", path)


@pytest.fixture(scope="session")
def matched(otlsv, tmp_path_factory):
    """A real match, run once, of two touches beside one that is impossible."""
    folder = tmp_path_factory.mktemp("matched")
    (folder / "quotes.csv").write_text(QUOTES)
    (folder / "touches.csv").write_text(
        "product,maturity,lower,upper,price,bid,ask\n"
        "one_touch,6m,,115,0.3,,\nno_touch,6m,88,,0.628,0.625,0.635\none_touch,6m,,110,0.1,,\n"
    )
    config, surface = folder / "config.yaml", folder / "out.npz"
    config.write_text(yaml.safe_dump(CONFIG | {"exotics": "touches.csv", "match_exotics": True}))
    result = otlsv("calibrate", config, "--out", surface, "--report", folder / "page.html")
    return SimpleNamespace(folder=folder, config=config, surface=surface, result=result)


@pytest.fixture
def surface_file(heston_file):
    """Write any surface, with no record of a calibration."""

    def write(surface):
        arrays = {name: a for name, a in vars(surface).items() if isinstance(a, np.ndarray)}
        if cash := surface.cash:
            arrays |= {"dividend_times": cash.ex, "dividend_amounts": cash.amount}
        return heston_file(format_version=2, eta=surface.eta(), **arrays, **vars(surface.heston))

    return write


@pytest.fixture
def heston_file():
    """Write a pure Heston surface that has only the keys a file must have, then change some."""

    def write(**changes):
        t, v = np.array([0.0, 1.0]), np.array([0.0, 0.04, 1.0])
        arrays = {
            "format_version": 1,
            "t": t,
            "x": np.array([-1.0, 0.0, 1.0]),
            "v": v,
            "sigma2": np.tile(v, (1, 3, 1)),
            "eta": np.full((1, 3, 3), -0.7),
            "forward": 100 * np.exp(0.05 * t),
            "discount": np.exp(-0.05 * t),
            "kappa": 1.5,
            "theta": 0.04,
            "xi": 0.3,
            "eta_bar": -0.7,
            "v0": 0.04,
        } | changes
        np.savez("heston.npz", **{key: a for key, a in arrays.items() if a is not None})
        return Path("heston.npz")

    return write

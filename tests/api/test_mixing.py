import json
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli
from otlsv_cli import SolverError, Trade, Valuation
from otlsv_cli.calibration import solve as solver
from otlsv_cli.calibration.settings import Reference

TOUCH = {"product": "one_touch", "maturity": "1y", "upper": 120}


def test_a_known_mixing_is_recovered_from_its_touch_prices(otlsv, write_config):
    touches = [{"product": "one_touch", "upper": 120}, {"product": "no_touch", "lower": 85}]
    made = otlsv_cli.calibrate(write_config(mixing=0.75))
    values = otlsv_cli.price(made, [Trade(maturity=1, **terms) for terms in touches])
    exotics = [t | {"maturity": 1, "price": v.price} for t, v in zip(touches, values, strict=True)]
    result = otlsv("calibrate", write_config(mixing="fit", exotics=exotics))
    summary = json.loads(Path("out.summary.json").read_text())
    assert (summary["status"], summary["warnings"]) == ("calibrated", [])
    assert summary["mixing"] == pytest.approx(0.75, abs=0.02)
    assert summary["heston"]["xi"] == pytest.approx(0.3 * summary["mixing"])
    assert max(abs(row["price_error"]) for row in summary["exotics"]) < 5e-4
    assert f"Mixing: {summary['mixing']:g}, fitted" in result.stdout
    assert "no_touch" in result.stdout


@pytest.fixture
def toy(monkeypatch, solver_returns, write_config):
    """Calibrate in a world where each exotic is worth 0.3 + slope * mixing^2."""

    def run(exotics, *, slope=0.1, floor=1.0, breaks=False, mixing="fit"):
        solver_returns(miss_bp=0)
        good = solver.calibrate_model
        solver_returns(miss_bp=30)
        poor = solver.calibrate_model

        def calibrate_model(targets, market, reference, *rest):
            if breaks and reference.mixing > floor:
                raise SolverError("it broke.")
            heston = Reference(1.0, 0.04, reference.mixing, 0.0, 0.04)
            return (poor if reference.mixing > floor else good)(targets, market, heston, *rest)

        def price_pde(surface, trades, **options):
            price = 0.3 + slope * surface.heston.xi**2
            return [
                Valuation(id=t.id, trade=t, method="pde", price=price, error_estimate=0)
                for t in trades
            ]

        monkeypatch.setattr(solver, "calibrate_model", calibrate_model)
        monkeypatch.setattr("otlsv_cli.engines.pde.engine.price_pde", price_pde)
        return otlsv_cli.calibrate(write_config(mixing=mixing, exotics=exotics)).summary

    return run


@pytest.mark.parametrize(
    ("price", "world", "mixing", "warning"),
    [
        (0.309, {}, 0.3, None),
        (0.349, {"floor": 0.9}, 0.7, None),
        (0.5, {}, 1, "at its bound of 1"),
        (0.2, {}, 0, "at its bound of 0"),
        (0.3001, {"slope": 0.0004}, 0.5, "barely depend"),
        (0.5, {"floor": 0.82}, 0.8, "vanillas fit worse at 0.85"),
        (0.5, {"floor": 0.32, "breaks": True}, 0.3, "vanillas fit worse at 0.33"),
    ],
)
def test_the_search_ends_at_the_best_mixing_that_keeps_the_vanillas(
    toy, price, world, mixing, warning
):
    summary = toy([TOUCH | {"price": price}], **world)
    assert (summary["status"], summary["mixing"]) == ("calibrated", pytest.approx(mixing, abs=0.01))
    assert [warning in text for text in summary["warnings"]] == ([True] if warning else [])


def test_a_tight_spread_or_a_weight_counts_for_more_and_every_trial_is_counted(toy):
    for firm in ({"bid": 0.305, "ask": 0.315}, {"price": 0.31, "weight": 4}):
        summary = toy([TOUCH | firm, TOUCH | {"price": 0.36}])
        assert summary["mixing"] == pytest.approx(np.sqrt(0.2), abs=0.005)
        assert summary["evaluations"] == len(summary["mixing_trials"]) == 4


def test_with_a_number_the_exotics_of_a_file_are_only_priced(toy):
    Path("touches.csv").write_text("product;expiry;upper;mid\nOne Touch;6m;120;35,5%\n")
    summary = toy("touches.csv", mixing=0.5)
    assert (summary["mixing"], summary["mixing_trials"]) == (0.5, [])
    assert summary["exotics"][0]["price_error"] == pytest.approx(0.325 - 0.355)


@pytest.mark.parametrize(
    ("exotics", "message"),
    [
        (None, "mixing: fit needs touch or barrier quotes"),
        ([TOUCH], "line 14: exotics[0]: price: missing"),
        ([TOUCH | {"prize": 0.3}], "exotics[0].prize: unknown key. Did you mean price?"),
        ([TOUCH | {"price": 30}], "Write 0.3 for 30%"),
        ([TOUCH | {"bid": 0.3}], "only one is given"),
        ([TOUCH | {"bid": 0.3, "ask": 0.2}], "not between 0 and the ask"),
        ([TOUCH | {"price": 0.3, "maturity": 2}], "beyond the surface"),
        ([TOUCH | {"price": 3, "product": "knock_out", "strike": 100}], "type: missing"),
        ([{"product": "variance_swap", "maturity": 1, "price": 0.04}], "not a touch or a barrier"),
        ("absent.csv", "absent.csv: cannot be read"),
    ],
)
@pytest.mark.parametrize("command", ["check", "calibrate"])
def test_bad_exotics_are_refused_before_any_solve(
    otlsv, write_config, solver_returns, command, exotics, message
):
    solver_returns(raises=AssertionError("the solver ran"))
    result = otlsv(command, write_config(mixing="fit", exotics=exotics))
    assert result.exit_code == 2
    assert message in result.stderr

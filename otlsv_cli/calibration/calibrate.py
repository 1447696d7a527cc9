"""Calibrate a surface to target vols."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache

import numpy as np

from otlsv_cli.calibration import diagnosis
from otlsv_cli.calibration.correction import solve_corrected, solve_uncorrected
from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.grid import build_mesh
from otlsv_cli.calibration.recentring import Freedom
from otlsv_cli.calibration.result import Fit, Progress
from otlsv_cli.calibration.saving import build_surface
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.targets import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.heston_fit import fit_heston
from otlsv_cli.pde.european import Ladder

_INSET = 2.0  # tolerances


def calibrate_model(
    targets: Targets,
    market: Market,
    reference: Reference,
    grid: GridSettings,
    solver: SolverSettings,
    progress: Callable[[Progress], None] | None = None,
) -> Fit:
    """Return the model nearest to the reference that matches the targets, or the best one found."""
    order = np.lexsort((targets.k, targets.maturity))
    targets, back = targets.take(order), np.argsort(order)
    pinned = {name: value for name, value in asdict(reference).items() if value is not None}
    mixing = pinned.pop("mixing")
    heston = fit_heston(targets, pinned)
    heston = replace(heston, xi=mixing * heston.xi, eta_bar=mixing * heston.eta_bar)
    mesh = build_mesh(targets, heston, grid)
    # Aiming a little inside bid and ask leaves room for the errors that remain.
    descent = Descent(
        targets.narrowed(_INSET * solver.tolerance_bp * BASIS_POINT), mesh, solver, progress
    )
    if solver.correction:
        chosen_axis = (grid.v_nodes, grid.v_max, grid.spacing) == (None, None, "concentrated")
        outcome = solve_corrected(descent, market, Freedom(reference.eta_bar is None, chosen_axis))
    else:
        outcome = solve_uncorrected(descent, market)
    vols = descent.vols(outcome.prices.price)
    missed = np.abs(targets.miss(vols)) > solver.tolerance_bp * BASIS_POINT
    faults = diagnosis.grid_warnings(targets, mesh, grid)
    causes = diagnosis.causes(descent, missed, outcome.converged)
    return Fit(
        surface=outcome.surface,
        multipliers=descent.multipliers[back],
        model_price=outcome.prices.price[back],
        model_vol=vols[back],
        uncertainty=(outcome.prices.error / descent.dual.vega)[back],
        grid_price=descent.prices()[back],
        bias=descent.bias[back],
        converged=outcome.converged,
        causes=(*faults, *causes),
        warnings=diagnosis.changes(descent, heston),
        evaluations=len(descent.history),
        cost=descent.dual.transport_cost(),
        state=descent.state(outcome.finer, back),
        history=np.array(descent.history),
    )


@cache
def load_kernels() -> None:
    """Compile the kernels, or load them from the cache, by running each on a tiny problem."""
    targets = Targets.exact(np.ones(1), np.zeros(1), np.full(1, 0.2))
    grid = GridSettings(x_nodes=11, v_nodes=5, steps_per_maturity=1)
    mesh = build_mesh(targets, Heston(1.0, 0.04, 0.1, 0.0, 0.04), grid)
    descent = Descent(targets, mesh, SolverSettings())
    descent.dual.preconditioner(np.arange(1))
    market = Market(1.0, Curve.flat(0.0), Curve.flat(0.0))
    Ladder(build_surface(mesh, descent.control(), market), targets.maturity, targets.k).prices(1)

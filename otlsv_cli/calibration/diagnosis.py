"""Why a calibration missed its quotes, and what to do about it. This changes no result."""

import numpy as np

from otlsv_cli.arrays import Bools
from otlsv_cli.calibration.control import floor_binds
from otlsv_cli.calibration.settings import GridSettings, Reference
from otlsv_cli.calibration.state import State
from otlsv_cli.market.quotes import Targets
from otlsv_cli.numerics.mesh import Mesh

_MIN_X_MARGIN = 1.0  # standard deviations; on a narrower grid, the edge moves the price
_MASS_NEAR_FLOOR = 0.2  # the probability from which a miss is blamed on the correlation floor


def causes(state: State) -> tuple[str, ...]:
    """Return why the model misses its quotes, most likely cause first."""
    problem = state.problem
    missed = np.abs(problem.targets.miss(state.vols)) > problem.given_tolerance
    faults = _grid_faults(problem.targets, state.dual.mesh, problem.grid)
    return (*faults, *(_why_missed(state, missed) if missed.any() else ()))


def warnings(state: State, first_reference: Reference) -> tuple[str, ...]:
    """Return what the user should know even where every quote is matched."""
    found, solver = [], state.problem.solver
    fitted, used = first_reference.heston().eta_bar, state.dual.mesh.heston.eta_bar
    if used != fitted:
        found.append(
            f"The fitted eta_bar of {fitted:.2f} was lowered to {used:.2f}, because "
            "it put some quotes out of reach, and exotic prices change with it. "
            "Set heston.eta_bar, or use `model: transport`, to keep it."
        )
    if solver.price_tolerance is not None and not solver.stops_on_prices:
        found.append(
            "solver.price_tolerance was not used: with solver.correction on, the run stops on "
            "solver.tolerance_bp. Remove the key, or set solver.correction to false."
        )
    return tuple(found)


def _grid_faults(targets: Targets, mesh: Mesh, settings: GridSettings) -> list[str]:
    """Name a grid of the user's that is too narrow or too coarse for the quotes."""
    faults = []
    margin = np.minimum(targets.k - mesh.x[0], mesh.x[-1] - targets.k) / targets.deviation
    if margin.min() < _MIN_X_MARGIN:
        faults.append(
            f"The grid is too narrow: it ends {margin.min():.2f} standard deviations beyond a "
            "strike. Widen grid.x_range, or leave it out to have it chosen."
        )
    if settings.v_max is not None and settings.v_max < 2 * mesh.heston.mean_variance(mesh.t).max():
        faults.append(
            f"The grid is too narrow: grid.v_max = {settings.v_max:g} is under twice the mean "
            "variance. Raise it, or leave it out to have it chosen."
        )
    position = np.interp(targets.k, mesh.x, np.arange(len(mesh.x)))
    crowded = sum(int(np.sum(np.diff(position[rows]) < 1)) for rows in targets.smiles())
    if crowded and (settings.x_nodes or settings.spacing == "uniform"):
        faults.append(
            f"The grid is too coarse: {crowded} pairs of neighbouring strikes are less than one "
            "cell apart. Raise grid.x_nodes, or leave it out to have it chosen."
        )
    return faults


def _why_missed(state: State, missed: Bools) -> list[str]:
    found, settings, converged = [], state.problem.solver, state.converged
    eta_bar = state.dual.mesh.heston.eta_bar
    is_near_floor = floor_binds(state.dual, _MASS_NEAR_FLOOR)
    if settings.model == "paper" and (is_near_floor or state.penalty.stiffened_for_floor):
        found.append(
            f"The correlation floor binds: the spot's variance cannot go below eta_bar^2 v = "
            f"{eta_bar**2:.2f} v, and these quotes need less. "
            "Lower |heston.eta_bar|, heston.xi or mixing, or use `model: transport`."
        )
    if state.log.exhausted and state.log.is_improving:
        found.append(
            f"The solver stopped at solver.max_evaluations = {settings.max_evaluations}, while it "
            "was still reducing the errors. Raise it."
        )
    elif not converged:
        found.append(
            "The solver stopped making progress. Look for bad quotes among the worst, set "
            "quotes.noise_bp if they are noisy, or choose Heston parameters nearer the market."
        )
    elif not settings.correction:
        found.append(
            "solver.correction is off, so the saved model keeps the bias of the grid that it was "
            "fitted on. Turn it on to remove that."
        )
    elif not found and np.any(missed & (state.problem.repairs == 0)):
        found.append(
            "These quotes need a model too far from Heston, or too rough, to be solved reliably: "
            "they are at or near an arbitrage. Check them, or give their bids and asks "
            "or quotes.noise_bp."
        )
    return found

"""Calibrate a surface to target vols."""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import correction as correct
from otlsv_cli.calibration import correction as regroup
from otlsv_cli.calibration import correction as verify
from otlsv_cli.calibration import diagnosis, ease
from otlsv_cli.calibration import matching as match
from otlsv_cli.calibration import stages as centre
from otlsv_cli.calibration import stages as lower
from otlsv_cli.calibration import stages as reference
from otlsv_cli.calibration import stages as smooth
from otlsv_cli.calibration import stages as solve
from otlsv_cli.calibration.descent import Log
from otlsv_cli.calibration.fit import ExoticPricer, Fit, Progress
from otlsv_cli.calibration.problem import Problem, fit_reference
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.settings import (
    MODELS,
    PARAMETERS,
    GridSettings,
    Reference,
    SolverSettings,
)
from otlsv_cli.calibration.smooth_leverage import SmoothLeverage
from otlsv_cli.calibration.stages import first_state
from otlsv_cli.calibration.state import State
from otlsv_cli.calibration.warm import COLD_START, WarmStart
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.quotes import Targets

# MERGED calibration.stages.loop
# The stages in their order. One that has nothing to do returns the state as it is.

# Each stage's name, its function, and what a person is told that it is doing.
STAGES: tuple[tuple[str, Callable[[State], State], str], ...] = (
    ("reference", reference.run_reference, "fitting"),
    ("centre", centre.run_centre, "fitting"),
    ("ease", ease.run, "fitting"),
    ("smooth", smooth.run_smooth, "smoothing"),
    ("solve", solve.run_solve, "fitting"),
    ("correct", correct.run_correct, "correcting"),
    ("regroup", regroup.run_regroup, "correcting"),
    ("ease again", ease.run_again, "correcting"),
    ("verify", verify.run_verify, "correcting"),
    ("lower", lower.run_lower, "fitting"),
    ("match", match.run, "matching exotics"),
)


def run_stages(problem: Problem, log: Log) -> State:
    names = [name for name, _, _ in STAGES]
    state, position = reference.first_state(problem, log), 0
    while position < len(STAGES):
        _, stage, log.activity = STAGES[position]
        state = stage(replace(state, back_to=None))
        position = names.index(state.back_to) if state.back_to else position + 1
    return state


# MERGED calibration.calibrate


def calibrate_model(
    targets: Targets,
    market: Market,
    reference: Reference,
    grid: GridSettings,
    solver: SolverSettings,
    progress: Callable[[Progress], None] | None = None,
    warm: WarmStart | None = None,
    repairs: Floats | None = None,
    exotics: ExoticPricer | None = None,
) -> Fit:
    """Return the model nearest to the reference that matches the targets, or the best one found.

    `repairs` says how far, in vol, each target was moved to remove arbitrage.
    """
    order = np.lexsort((targets.k, targets.maturity))
    moves = np.zeros(len(targets)) if repairs is None else np.abs(repairs)
    problem = Problem(targets.take(order), moves[order], market, reference, grid, solver)
    problem = replace(problem, exotics=exotics)

    def attempt(start: WarmStart | None) -> Fit:
        log = Log(solver.max_evaluations, progress)
        return _result(run_stages(replace(problem, warm=start), log), np.argsort(order))

    objection = warm.objection(targets, reference, solver) if warm else None
    # BLAS gains little on matrices this small, and its idle threads spin on the kernels' cores.
    with _blas().limit(limits=1):
        if warm and not objection:
            if (fit := attempt(warm)).converged:
                return fit
            objection = "the solver did not converge from it"
        fit = attempt(None)
    if objection:
        return replace(fit, warnings=(f"{COLD_START}: {objection}.", *fit.warnings))
    return fit


def _result(state: State, rows: Ints) -> Fit:
    """Return what the stages found, with the quotes in the order of `rows`."""
    problem, descent, prices = state.problem, state.descent, state.prices
    assert prices is not None  # the last stage sets them
    return Fit(
        surface=state.priced()[1].surface,
        reference=_before_mixing(state),
        multipliers=descent.multipliers[rows],
        model_price=prices.price[rows],
        model_vol=state.vols[rows],
        uncertainty=(prices.error / problem.vega)[rows],
        grid_price=descent.prices()[rows],
        bias=state.bias[rows],
        converged=state.converged,
        causes=diagnosis.causes(state),
        warnings=diagnosis.warnings(state),
        evaluations=len(state.log.history),
        cost=descent.dual.transport_cost(),
        centre_weight=descent.centre.weight,
        record=_record(state, rows),
        warm=problem.warm is not None,
        history=np.array(state.log.history),
        matching=state.matching,
    )


def _before_mixing(state: State) -> Reference:
    given, heston = state.problem.reference, state.descent.mesh.heston
    if given.mixing == 0:
        return fit_reference(state.problem.targets, given)
    unmixed = replace(heston, xi=heston.xi / given.mixing, eta_bar=heston.eta_bar / given.mixing)
    return replace(given, **vars(unmixed) | given.given(), fitted=given.unpinned)


def _record(state: State, rows: Ints) -> DualRecord:
    problem, descent = state.problem, state.descent
    dual, mesh, values = descent.dual, descent.mesh, descent.centre.values
    assert state.finer is not None  # the last stage sets it
    return DualRecord(
        t=mesh.t,
        x=mesh.x,
        w=mesh.w,
        implicitness=mesh.implicitness,
        centre=np.ones((*mesh.shape[:2], 1)) if values is None else values,
        scalars=np.array([dual.cost.p, dual.iteration.passes, mesh.follows_mean], float),
        quotes=np.array(astuple(problem.aims))[:, rows],
        multipliers=descent.multipliers[rows],
        bias=state.bias[rows],
        finer=(state.finer / problem.vega)[rows],
        penalty=state.penalty.lasting[rows],
        pins=np.array([name not in problem.reference.unpinned for name in PARAMETERS], float),
        mixing=np.array(problem.reference.mixing),
        moves=np.array([descent.centre.recentred, descent.centre.smoothed], float),
        model_index=np.array(MODELS.index(problem.solver.model), float),
        weight=np.array(descent.centre.weight),
        coupling=_or_empty(descent.centre.coupling),
        smooth=_or_empty(descent.centre.smooth),
        easing=np.array(descent.centre.easing),
        trial=(descent.multipliers if state.trial is None else state.trial)[rows],
        shift=_or_empty(descent.centre.shift),
        shift_coefficients=state.matching.coefficients if state.matching else np.zeros(0),
        held_exotics=state.matching.held.astype(float) if state.matching else np.zeros(0),
        unmatched_multipliers=state.matching.multipliers[rows] if state.matching else np.zeros(0),
    )


def _or_empty(array: Floats | None) -> Floats:
    return np.zeros(0) if array is None else array


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def load_kernels(every: bool = True) -> None:
    """Compile the kernels, or load them from the cache, by running each on a tiny problem.

    Without `every`, leave out those that some calibrations never call.
    """
    problem = Problem(
        Targets.exact(np.ones(1), np.zeros(1), np.full(1, 0.2)),
        np.zeros(1),
        Market(1.0, Curve.flat(0.0), Curve.flat(0.0)),
        Reference(1.0, 0.04, 0.1, 0.0, 0.04),
        GridSettings(x_nodes=11, v_nodes=5, steps_per_maturity=1),
        SolverSettings(),
    )
    state = first_state(problem, Log(1))
    state.descent.dual.preconditioner(np.arange(1))
    state.priced()[1].solved(0)
    if every:
        SmoothLeverage(problem.targets, state.reference)
    _blas()

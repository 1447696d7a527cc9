"""Calibrate a surface to target vols: the solver's entry point, and the order of its stages."""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import correction, diagnosis, recentring
from otlsv_cli.calibration.control import floor_binds_anywhere
from otlsv_cli.calibration.dual.optimiser import SolveLog
from otlsv_cli.calibration.fit import DualRecord, ExoticPricer, Fit, Matching, Progress
from otlsv_cli.calibration.matching import match_exotics
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.settings import (
    MODELS,
    PARAMETERS,
    GridSettings,
    Reference,
    SolverSettings,
)
from otlsv_cli.calibration.smooth_leverage import SmoothLeverage
from otlsv_cli.calibration.state import State
from otlsv_cli.calibration.variance_time import choose_clock, complete_reference, in_variance_time
from otlsv_cli.calibration.warm import COLD_START, WarmStart
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.day_weights import DailyVariance
from otlsv_cli.market.quotes import Targets

_MAX_GRID_REFINEMENTS = 2  # each costs a whole solve on a larger grid
_CORRELATION_STEP = 0.75  # multiplies a fitted eta_bar each time, which about halves the floor
_MAX_MISSES_LEFT = 0.1  # the share of the misses that may remain, for causes other than the floor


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
    spent: int = 0,
    daily: DailyVariance | None = None,
) -> Fit:
    """Return the model nearest to the reference that matches the targets, or the best one found.

    `repairs` says how far, in vol, each target was moved to remove arbitrage. Any `exotics` are
    matched too. Earlier fits have `spent` so many of the solves that are allowed. With `daily`,
    the model gets a clock. The result is in calendar time, except for its record of the dual.
    """
    order = np.concatenate(targets.smiles())
    moves = np.zeros(len(targets)) if repairs is None else np.abs(repairs)

    def attempt(problem: Problem, start: WarmStart | None, used: int) -> Fit:
        state = fit_vanillas(problem, SolveLog(solver.max_evaluations - used, progress), start)
        if solver.model == "paper" and reference.eta_bar is None:
            state = _with_weaker_correlation(state)
        matching = None
        if exotics:
            coefficients = start.record.shift_coefficients if start else None
            state, matching = match_exotics(state, exotics, coefficients)
        warnings = diagnosis.warnings(state, problem.reference)
        return _result(state, matching, warnings, start is not None, np.argsort(order))

    # BLAS gains little on matrices this small, and its idle threads spin on the kernels' cores.
    with _blas().limit(limits=1):
        fitted = complete_reference(targets, reference, daily)
        clock = choose_clock(daily, fitted.heston()) if daily else None
        timed = in_variance_time(targets, clock)
        moves = moves * np.sqrt(targets.maturity / timed.maturity)
        problem = Problem(timed.take(order), moves[order], market, fitted, grid, solver, clock)
        why_cold = warm.why_unsuitable(timed, solver) if warm else None
        if warm and not why_cold:
            fit = attempt(problem, warm, spent)
            # A user's warm start must not change the result, so only a refit's is charged.
            spent += fit.evaluations if spent else 0
            if fit.converged or spent >= solver.max_evaluations:
                return fit
            why_cold = "the solver did not converge from it"
        fit = attempt(problem, None, spent)
    return replace(fit, warnings=(f"{COLD_START}: {why_cold}.", *fit.warnings)) if why_cold else fit


def fit_vanillas(problem: Problem, log: SolveLog, warm: WarmStart | None = None) -> State:
    """Choose the cost's centre, match the quotes around it, and verify the saved model's prices."""
    log.activity = "fitting"
    state = State(problem, log, warm)
    recentring.recentre_globally(state)
    _recentre_and_solve(state)
    if recentring.recentre_for_misses(state):
        _recentre_and_solve(state)
    while not correction.verify(state):
        correction.correct_bias(state)
    return state


def _recentre_and_solve(state: State) -> None:
    for refinements in range(_MAX_GRID_REFINEMENTS + 1):
        state.log.activity = "fitting"
        recentring.recentre_locally(state)
        state.log.activity = "smoothing"
        recentring.smooth(state)
        state.log.activity = "fitting"
        correction.solve_on_grid(state)
        state.log.activity = "correcting"
        is_final = correction.correct_bias(state) or refinements == _MAX_GRID_REFINEMENTS
        if is_final or not correction.refine_variance_axis(state):
            return


def _with_weaker_correlation(first: State) -> State:
    """Calibrate with a weaker and weaker correlation, and keep one only if it cures the misses.

    In the paper's model the correlation floor cannot move, so it can put quotes out of reach.
    """
    state = first
    while _count_misses(state) > _MAX_MISSES_LEFT * _count_misses(first):
        problem, reference = state.problem, state.problem.reference
        may_help = problem.solver.correction and floor_binds_anywhere(state.dual)
        if state.log.exhausted or not may_help:
            return first
        weaker = replace(reference, eta_bar=_CORRELATION_STEP * reference.given()["eta_bar"])
        state = fit_vanillas(replace(problem, reference=weaker), state.log)
    return state


def _count_misses(state: State) -> int:
    problem = state.problem
    is_missed = np.abs(problem.targets.miss(state.vols)) > problem.given_tolerance
    return int(np.sum(is_missed & (problem.repairs == 0)))


def _result(
    state: State, matching: Matching | None, warnings: tuple[str, ...], warm: bool, rows: Ints
) -> Fit:
    """Return what the stages found, with the quotes in the order of `rows`."""
    assert state.verified is not None
    scale = state.problem.vol_scale
    return Fit(
        surface=state.surface,
        reference=state.problem.reference,
        multipliers=(state.multipliers * scale)[rows],
        model_price=state.verified.price[rows],
        model_vol=(state.vols / scale)[rows],
        uncertainty=(state.verified.error / state.problem.vega / scale)[rows],
        grid_price=state.optimiser.prices()[rows],
        bias=(state.bias / scale)[rows],
        converged=state.converged,
        causes=diagnosis.causes(state),
        warnings=warnings,
        evaluations=len(state.log.history),
        cost=state.dual.transport_cost(),
        centre_weight=state.dual.centre.weight,
        record=_record(state, matching).reordered(rows),
        warm=warm,
        history=np.array(state.log.history),
        matching=matching,
    )


def _record(state: State, matching: Matching | None) -> DualRecord:
    problem, dual, mesh, centre = state.problem, state.dual, state.dual.mesh, state.dual.centre
    assert state.fine_prices is not None
    empty = np.zeros(0)
    return DualRecord(
        t=mesh.t,
        x=mesh.x,
        w=mesh.w,
        implicitness=mesh.implicitness,
        centre=np.ones((*mesh.shape[:2], 1)) if centre.values is None else centre.values,
        scalars=np.array([dual.cost.p, dual.iteration.passes, mesh.follows_mean], float),
        quotes=np.array(astuple(problem.inner_targets)),
        multipliers=state.multipliers,
        bias=state.bias,
        finer=state.fine_prices / problem.vega,
        penalty=state.penalty.final_weights,
        pins=np.array([name not in problem.reference.unpinned for name in PARAMETERS], float),
        mixing=np.array(problem.reference.mixing),
        moves=np.array([centre.recentred, centre.smoothed], float),
        model_index=np.array(MODELS.index(problem.solver.model), float),
        weight=np.array(centre.weight),
        coupling=empty if centre.coupling is None else centre.coupling,
        smooth=empty if centre.log_leverage is None else centre.log_leverage,
        easing=np.array(centre.local_share),
        trial=state.multipliers if state.paper_multipliers is None else state.paper_multipliers,
        shift=empty if centre.shift is None else centre.shift,
        shift_coefficients=matching.coefficients if matching else empty,
        held_exotics=matching.active.astype(float) if matching else empty,
        unmatched_multipliers=matching.multipliers if matching else empty,
    )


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
    state = State(problem, SolveLog(1))
    state.dual.preconditioner(np.arange(1))
    state.levels.solved(0)
    if every:
        SmoothLeverage(problem.targets, problem.reference.heston())
    _blas()

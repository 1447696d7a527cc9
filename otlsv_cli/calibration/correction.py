"""Remove the calibration grid's bias.

Price the surface that would be saved on finer grids, lower each target by what those add to its
vol, and solve again. The errors reported come from a finer grid than any that was fitted to.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.recentring import Freedom, approach, regroup, rough_goal
from otlsv_cli.calibration.saving import build_surface
from otlsv_cli.calibration.smoothing import smooth
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import Market
from otlsv_cli.model.fourier import heston_prices
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.european import Europeans, Ladder

# As shares of the tolerance:
_GOAL = 0.1  # the optimiser's residual
_SETTLED = 0.2  # the miss at which the rounds end
_CERTAIN = 0.4  # the error of the prices reported

_GAIN = 0.7  # a round must bring the miss below this share of the last
_STRAY = 3.0  # tolerances; a smaller drift or residual is never taken for failure
_LARGEST_SHIFT = 0.1  # of a quote's vol, in one round
_MANY_QUOTES = 300
_HASTE = 15.0  # tolerances
_MOST_ROUNDS = 8
_MOST_RETRIES = 2
_WARM_STEPS = 25


@dataclass(frozen=True, eq=False)
class Outcome:
    surface: Surface
    prices: Europeans
    converged: bool
    finer: Floats  # what those prices add to the first rung's


@dataclass(frozen=True, eq=False)
class _State:
    ladder: Ladder  # of the surface that the descent stands at
    converged: bool  # the optimiser
    contracting: bool  # the rounds of correction


def solve_corrected(descent: Descent, market: Market, freedom: Freedom) -> Outcome:
    """Alternate between the optimiser and the accurate prices until the two agree."""
    finer = _begin(descent, market, freedom)  # what finer grids add to the first rung's prices
    for retries in range(_MOST_RETRIES, -1, -1):
        converged = descent.minimise(np.maximum(rough_goal(descent), _GOAL * _tolerance(descent)))
        state = _State(_ladder(descent, market), converged, contracting=False)
        # On a dense, far surface the finer grids will move the targets, so precision can wait.
        is_dense = np.sum(descent.targets.low == descent.targets.high) > _MANY_QUOTES
        hasty = bool(is_dense and descent.recentred and state.ladder.affords(3))
        state = _correct(descent, market, state, finer, _HASTE if hasty else 1.0)
        if state.contracting or descent.exhausted or not (retries and regroup(descent, freedom)):
            break
        _get_near(descent, freedom)
    for rung in itertools.count(2):
        prices, first = state.ladder.estimate(rung), state.ladder.extrapolate(1)
        doubt = np.maximum(np.abs(prices.price - first - finer), prices.error)
        certain = not hasty and np.all(doubt <= _allowed(descent, prices))
        if certain or not state.ladder.affords(rung + 1):
            break
        finer, hasty = prices.price - first, False
        state = _correct(descent, market, state, finer)
    return Outcome(state.ladder.surface, prices, state.converged, prices.price - first)


def _begin(descent: Descent, market: Market, freedom: Freedom) -> Floats:
    """Get near the quotes, and return what is known of the first rung's own error."""
    targets = descent.targets
    if descent.start:
        if not descent.minimise(_tolerance(descent), steps=_WARM_STEPS):
            _get_near(descent, freedom)
        return descent.start.finer
    exact = heston_prices(descent.dual.mesh.heston, targets.maturity, targets.k, accuracy=1e-9)
    descent.shift(_reference_bias(descent, exact))
    _get_near(descent, freedom)
    if descent.multipliers.any() or descent.recentred:
        return np.zeros(len(targets))
    return exact - _ladder(descent, market).extrapolate(1)  # the model is still Heston


def _get_near(descent: Descent, freedom: Freedom) -> None:
    approach(descent, freedom)
    smooth(descent)


def _correct(
    descent: Descent, market: Market, state: _State, finer: Floats, slack: float = 1.0
) -> _State:
    """Shift and solve until the first rung's prices, plus `finer`, match or get no better."""
    targets, tolerance = descent.targets, slack * _tolerance(descent)
    ladder, converged = state.ladder, state.converged
    descent.stage = "correcting"
    tried: deque[tuple[Floats, Floats]] = deque(maxlen=3)
    last = np.inf
    for _ in range(_MOST_ROUNDS):
        if not converged:
            break
        vols = descent.vols(ladder.extrapolate(1) + finer)
        miss, size = np.abs(targets.miss(vols)), float(np.linalg.norm(targets.miss(vols)))
        drift = vols - descent.vols(descent.prices()) - descent.bias
        settled = np.all(np.abs(drift) <= np.maximum(_CERTAIN * tolerance, _SETTLED * miss))
        if np.all(miss <= _SETTLED * tolerance) or (settled and size > _GAIN * last):
            break
        worst, last = float(np.abs(drift).max()), size
        if len(tried) > 1 and worst > max(
            _GAIN * np.abs(tried[-2][1]).max(), _STRAY * tolerance.max()
        ):
            return _State(ladder, converged, contracting=False)
        step = _LARGEST_SHIFT * targets.vol
        tried.append((descent.bias + np.clip(drift, -step, step), drift))
        descent.shift(_accelerate(tried))
        descent.relax()
        converged = descent.minimise(
            np.maximum(_GOAL * tolerance, np.minimum(0.05 * worst, rough_goal(descent)))
        )
        ladder = _ladder(descent, market)
        if not converged and np.all(np.abs(descent.optimiser.residual()) < _STRAY * tolerance):
            return _State(ladder, converged=True, contracting=True)  # it stalled at the optimum
        if worst < tolerance.min():  # likely the last round, so its check can start
            ladder.begin(2)
    return _State(ladder, converged, contracting=converged)


def _accelerate(tried: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Return the mix of the last biases whose drifts cancel best: Anderson's method."""
    biases, drifts = np.array(tried).transpose(1, 2, 0)
    weights = np.linalg.lstsq(drifts[:, -1:] - drifts[:, :-1], drifts[:, -1], rcond=1e-3)[0]
    mix: Floats = biases[:, -1] - (biases[:, -1:] - biases[:, :-1]) @ np.clip(weights, -0.5, 0.7)
    return mix


def solve_uncorrected(descent: Descent, market: Market) -> Outcome:
    """Match the quotes on the grid, as the paper does, then find the saved model's true prices."""
    settings, maturity = descent.settings, descent.targets.maturity
    goal: float | Floats = _GOAL * settings.tolerance_bp * BASIS_POINT
    if settings.price_tolerance is not None:
        currency = market.forward(maturity) * market.discount(maturity) * descent.dual.vega
        goal = settings.price_tolerance / currency
    if settings.smoothing:
        descent.minimise(rough_goal(descent))
        smooth(descent)
    for _ in range(_MOST_ROUNDS):
        converged = descent.minimise(goal)
        optimiser = descent.optimiser
        if not converged or np.all(np.abs(optimiser.miss(optimiser.point)) <= 2 * goal):
            break
        descent.relax()
    ladder = _ladder(descent, market)
    for rung in itertools.count(2):
        prices = ladder.estimate(rung)
        if np.all(prices.error <= _allowed(descent, prices)) or not ladder.affords(rung + 1):
            break
    return Outcome(ladder.surface, prices, converged, prices.price - ladder.extrapolate(1))


def _reference_bias(descent: Descent, exact: Floats) -> Floats:
    """Return the bias of pure Heston, so that quotes made by Heston are matched at once."""
    targets = descent.targets
    vols, grid = descent.vols(exact), descent.vols(descent.prices())
    # Far from the quote, Heston's bias says little of the calibrated model's.
    near = np.exp(-(((vols / targets.vol - 1) / 0.1) ** 4)) * (grid > 0)
    bias: Floats = near * (vols - grid)
    return bias


def _ladder(descent: Descent, market: Market) -> Ladder:
    surface = build_surface(descent.dual.mesh, descent.control(), market)
    return Ladder(surface, descent.targets.maturity, descent.targets.k)


def _allowed(descent: Descent, prices: Europeans) -> Floats:
    """Return how far off each price may be. A quote missed anyway needs its miss to a tenth."""
    miss = np.abs(descent.targets.miss(descent.vols(prices.price)))
    allowed: Floats = np.maximum(_CERTAIN * _tolerance(descent), miss / 10) * descent.dual.vega
    return allowed


def _tolerance(descent: Descent) -> Floats:
    """Return each quote's tolerance in vol. One with a spread is aimed inside it, so has more."""
    targets, tolerance = descent.targets, descent.settings.tolerance_bp * BASIS_POINT
    if len(targets) > _MANY_QUOTES:  # the worst of many lies far beyond the typical
        tolerance *= 1.5
    room: Floats = tolerance + np.minimum(targets.room(targets.vol), 2 * tolerance)
    return room

"""Correcting American quotes with the calibrated model's own early-exercise premiums."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.cleaning.american import ONE_FACTOR_ERROR, EarlyExercise, restate
from otlsv_cli.cleaning.cash_dividends import without_cash
from otlsv_cli.cleaning.prepare import PreparedQuotes, prepare_quotes
from otlsv_cli.engines.pde.engine import exercise_premium
from otlsv_cli.numerics.european import floored_vega
from otlsv_cli.products.declaration import Claim

# MERGED workflow.calibrating.american

_MATCHED = 0.7  # of the tolerance: a miss that leaves no reason to calibrate again
_GROWTH, _DRIFT = 1.1, 0.2  # nor does one that grew by this factor, and this much of the tolerance


def revise_premiums(
    job: Job, prepared: PreparedQuotes, fit: Fit, is_final: bool
) -> PreparedQuotes | None:
    """Judge the fit by its own American prices, or else prepare the quotes again with them."""
    if (old := prepared.exercise) is None:
        return None

    tolerance = job.settings.tolerance
    allowed = allowed_errors(prepared, fit, tolerance)
    new = measure(prepared, old, fit, allowed)
    values = without_cash(restate(prepared.values.quoted, prepared.kept, old, new), prepared.market)
    restated = replace(prepared, values=values, targets=values.targets(prepared.kept), exercise=new)

    vol = prepared.as_quoted(fit.model_vol)
    before, after = (np.abs(each.quoted_targets.miss(vol)) for each in (prepared, restated))
    limit = np.maximum(_MATCHED * tolerance, _GROWTH * before + _DRIFT * tolerance)
    moved = new.in_vol(
        np.abs(new.correction - old.stripped.correction), values.quoted, old.in_parity
    )
    moves_parity = np.any(moved > 2 * allowed[old.in_parity])
    if is_final or (np.all(after <= limit) and not moves_parity):
        return restated
    again = prepare_quotes(old.quotes, job.given, job.settings.noise_bp, new)
    others = [warning for warning in prepared.warnings if warning not in old.warnings]
    return replace(again, warnings=(*again.warnings, *others))


# MERGED workflow.calibrating.model_premiums
# The calibrated model's early-exercise premium on every quote, from a few solves a smile.
#
# What is interpolated is the gap from the one-factor premium at the model's own vol, over the vega.

_FIRST_STRIKES = np.array([0.0, 0.5, 0.8, 1.0])  # of the way into the money, where the gap bends
_MOST_STRIKES = 9  # of a maturity and side
_SHARE = 0.4  # of the error that a quote allows: for the grids, and again for the interpolation
_SPREAD_SHARE = 0.5  # of its half-spread: the most error that a bid and an ask excuse
_NEXT_MOVE = 0.4  # of a gap's last move: the most that calibrating again moves it further


def allowed_errors(prepared: PreparedQuotes, fit: Fit, tolerance: float) -> Floats:
    """Return the error in vol that would not change what each row says."""
    values, vol = prepared.values.quoted, prepared.as_quoted(fit.model_vol)
    half = np.nan_to_num(values.high - values.low) / 2
    room = _SPREAD_SHARE * half
    room[prepared.kept] = np.minimum(room[prepared.kept], prepared.quoted_targets.room(vol))
    return np.asarray(np.where(prepared.kept, tolerance, 2 * tolerance) + room)


def measure(
    prepared: PreparedQuotes, exercise: EarlyExercise, fit: Fit, allowed: Floats
) -> EarlyExercise:
    """Return the record with this fit's gaps. `allowed` is each row's error in vol."""
    values, stripped = prepared.values.quoted, exercise.stripped
    targets, model_vol = prepared.quoted_targets, prepared.as_quoted(fit.model_vol)
    quotes, needed = values.quotes, stripped.rows & (prepared.kept | exercise.in_parity)
    gap, error, premium = exercise.correction.copy(), np.zeros(len(quotes)), np.zeros(len(quotes))
    move, checked = exercise.last_change.copy(), np.zeros(len(quotes), bool)
    xi = fit.surface.heston.xi
    reusable = exercise.measured & (xi == exercise.xi)  # another mixing has other premiums

    def measure_side(rows: Ints, sign: float, vol: Floats) -> None:
        vega = values.scale[rows] * floored_vega(values.k[rows], values.maturity[rows], vol)
        plain, limit = stripped.pricer.premium(rows, vol), allowed[rows] * stripped.vega_ratio[rows]

        def solve(i: int) -> tuple[float, float]:
            row = rows[i]
            time = min(float(values.maturity[row]), float(fit.surface.t[-1]))
            claim = Claim("option", time, float(quotes.strike[row]), sign, american=True)
            own, doubt = exercise_premium(fit.surface, claim, _SHARE * limit[i] * vega[i])
            return (own - plain[i]) / vega[i], doubt / vega[i]

        aged = (exercise.error + _NEXT_MOVE * exercise.last_change)[rows]
        if reusable[rows].all() and np.all(aged <= 2 * _SHARE * limit * vega):
            error[rows], checked[rows] = aged, True
        elif np.all(ONE_FACTOR_ERROR * plain <= 2 * _SHARE * limit * vega):
            gap[rows], error[rows] = 0.0, ONE_FACTOR_ERROR * plain
        else:
            found, doubt = _interpolated(-sign * values.k[rows], solve, _SHARE * limit)
            gap[rows], error[rows], checked[rows] = found * vega, doubt * vega, True
            move[rows] = np.abs(gap - exercise.correction)[rows]
        premium[rows] = plain + gap[rows]

    for smile in targets.smiles():
        at_maturity = needed & (values.maturity == targets.maturity[smile[0]])
        for is_call, sign in ((False, -1.0), (True, 1.0)):
            if len(rows := np.flatnonzero(at_maturity & (quotes.is_call == is_call))):
                vol = np.interp(values.k[rows], targets.k[smile], model_vol[smile])
                measure_side(rows, sign, np.where(vol > 0, vol, values.vol[rows]))
    return replace(
        exercise,
        correction=gap,
        error=error,
        last_change=move,
        measured=checked,
        model_premium=premium,
        xi=xi,
    )


def _interpolated(
    k: Floats, solve: Callable[[int], tuple[float, float]], limit: Floats
) -> tuple[Floats, Floats]:
    """Return a smooth function and its error at each k, which rises into the money."""
    first = np.abs(k - k.min() - np.ptp(k) * _FIRST_STRIKES[:, None]).argmin(axis=1)
    solved = {k[i]: solve(i) for i in np.unique(first).tolist()}
    while True:
        nodes = np.array(sorted(solved))
        gaps, errors = np.array([solved[node] for node in nodes]).T
        if len(nodes) == 1:
            return np.full(len(k), gaps[0]), np.full(len(k), errors[0])
        curve = CubicSpline(nodes, gaps)(k)
        doubt = _doubt(nodes, gaps, k, curve)
        if np.all(doubt <= limit) or len(nodes) == _MOST_STRIKES:
            return curve, doubt + np.interp(k, nodes, errors)
        worst = int(np.argmax(doubt / limit))
        solved[k[worst]] = solve(worst)


def _doubt(nodes: Floats, gaps: Floats, k: Floats, curve: Floats) -> Floats:
    """Return the distance of the spline from the parabolas, or lines, through the nearest nodes."""
    count = min(len(nodes) - 1, 3)
    if count == 1:
        return np.where(np.isin(k, nodes), 0.0, np.abs(gaps).max())
    right = np.searchsorted(nodes, k).clip(1, len(nodes) - 1)
    starts = np.array([right - count + 1, right - 1]).clip(0, len(nodes) - count)
    runs = (slice(first, first + count) for first in range(len(nodes) - count + 1))
    lower = np.array([CubicSpline(nodes[run], gaps[run])(k) for run in runs])
    return np.asarray(np.abs(curve - np.take_along_axis(lower, starts, 0)).max(axis=0))

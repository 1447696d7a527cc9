"""Correcting American quotes with the calibrated model's own early-exercise premiums.

Cleaning takes out each quote's premium at a constant vol. The model's premium differs from that by
a correction, which is solved for at a few strikes of each smile and interpolated in units of vega.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.cleaning.american import ONE_FACTOR_ERROR, EarlyExercise, restate
from otlsv_cli.cleaning.cash_dividends import without_cash
from otlsv_cli.cleaning.prepare import PreparedQuotes, prepare_quotes
from otlsv_cli.engines.pde.engine import exercise_premium
from otlsv_cli.numerics.european import floored_vega
from otlsv_cli.products.declaration import Claim

# There is no need to calibrate again while each corrected quote is missed by less than this share
# of the tolerance, or by less than this factor times its earlier miss plus this share.
_SMALL_MISS, _MISS_FACTOR, _MISS_MARGIN = 0.7, 1.1, 0.2

_FIRST_STRIKES = np.array([0.0, 0.5, 0.8, 1.0])  # from the least to the most in the money
_MAX_STRIKES = 9  # solved for the calls or the puts of one maturity
_ERROR_SHARE = 0.4  # of a quote's allowed error: for the grids, and again for the interpolation
_SPREAD_SHARE = 0.5  # of a quote's half-spread, which adds to its allowed error
_NEXT_CHANGE = 0.4  # calibrating again changes a correction by at most this share of its last one


def revise_premiums(
    job: Job, prepared: PreparedQuotes, fit: Fit, is_final: bool
) -> PreparedQuotes | None:
    """Judge the fit by its own American prices, or else prepare the quotes again with them."""
    if (old := prepared.exercise) is None:
        return None

    tolerance = job.settings.tolerance
    allowed = _allowed_errors(prepared, fit, tolerance)
    new = _measure_premiums(prepared, old, fit, allowed)
    values = without_cash(restate(prepared.values.quoted, prepared.kept, old, new), prepared.market)
    restated = replace(prepared, values=values, targets=values.targets(prepared.kept), exercise=new)

    vol = prepared.as_quoted(fit.model_vol)
    before, after = (np.abs(each.quoted_targets.miss(vol)) for each in (prepared, restated))
    limit = np.maximum(_SMALL_MISS * tolerance, _MISS_FACTOR * before + _MISS_MARGIN * tolerance)
    moved = new.in_vol(
        np.abs(new.correction - old.stripped.correction), values.quoted, old.in_parity
    )
    moves_parity = np.any(moved > 2 * allowed[old.in_parity])
    if is_final or (np.all(after <= limit) and not moves_parity):
        return restated
    again = prepare_quotes(old.quotes, job.given, job.settings.noise_bp, new)
    others = [warning for warning in prepared.warnings if warning not in old.warnings]
    return replace(again, warnings=(*again.warnings, *others))


def _allowed_errors(prepared: PreparedQuotes, fit: Fit, tolerance: float) -> Floats:
    """Return the error in vol that would not change what each row says."""
    values, vol = prepared.values.quoted, prepared.as_quoted(fit.model_vol)
    half = np.nan_to_num(values.high - values.low) / 2
    in_spread = _SPREAD_SHARE * half
    in_spread[prepared.kept] = np.minimum(
        in_spread[prepared.kept], prepared.quoted_targets.margin(vol)
    )
    return np.asarray(np.where(prepared.kept, tolerance, 2 * tolerance) + in_spread)


def _measure_premiums(
    prepared: PreparedQuotes, exercise: EarlyExercise, fit: Fit, allowed: Floats
) -> EarlyExercise:
    """Return the record with this fit's corrections. `allowed` is each row's error in vol."""
    values, stripped = prepared.values.quoted, exercise.stripped
    targets, model_vol = prepared.quoted_targets, prepared.as_quoted(fit.model_vol)
    quotes, needed = values.quotes, stripped.rows & (prepared.kept | exercise.in_parity)
    correction, error, premium = (
        exercise.correction.copy(),
        np.zeros(len(quotes)),
        np.zeros(len(quotes)),
    )
    change, measured = exercise.last_change.copy(), np.zeros(len(quotes), bool)
    xi = fit.surface.heston.xi
    reusable = exercise.measured & (xi == exercise.xi)  # another mixing has other premiums

    def measure_side(rows: Ints, sign: float, vol: Floats) -> None:
        vega = values.scale[rows] * floored_vega(values.k[rows], values.maturity[rows], vol)
        constant_vol, limit = (
            stripped.pricer.premium(rows, vol),
            allowed[rows] * stripped.vega_ratio[rows],
        )

        def solve(i: int) -> tuple[float, float]:
            row = rows[i]
            time = min(float(values.maturity[row]), float(fit.surface.t[-1]))
            claim = Claim("option", time, float(quotes.strike[row]), sign, american=True)
            own, estimate = exercise_premium(fit.surface, claim, _ERROR_SHARE * limit[i] * vega[i])
            return (own - constant_vol[i]) / vega[i], estimate / vega[i]

        carried_error = (exercise.error + _NEXT_CHANGE * exercise.last_change)[rows]
        if reusable[rows].all() and np.all(carried_error <= 2 * _ERROR_SHARE * limit * vega):
            error[rows], measured[rows] = carried_error, True
        elif np.all(ONE_FACTOR_ERROR * constant_vol <= 2 * _ERROR_SHARE * limit * vega):
            correction[rows], error[rows] = 0.0, ONE_FACTOR_ERROR * constant_vol
        else:
            found, estimate = _interpolated(-sign * values.k[rows], solve, _ERROR_SHARE * limit)
            correction[rows], error[rows], measured[rows] = found * vega, estimate * vega, True
            change[rows] = np.abs(correction - exercise.correction)[rows]
        premium[rows] = constant_vol + correction[rows]

    for smile in targets.smiles():
        at_maturity = needed & (values.maturity == targets.maturity[smile[0]])
        for is_call, sign in ((False, -1.0), (True, 1.0)):
            if len(rows := np.flatnonzero(at_maturity & (quotes.is_call == is_call))):
                vol = np.interp(values.k[rows], targets.k[smile], model_vol[smile])
                measure_side(rows, sign, np.where(vol > 0, vol, values.vol[rows]))
    return replace(
        exercise,
        correction=correction,
        error=error,
        last_change=change,
        measured=measured,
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
        corrections, errors = np.array([solved[node] for node in nodes]).T
        if len(nodes) == 1:
            return np.full(len(k), corrections[0]), np.full(len(k), errors[0])
        curve = _spline(nodes, corrections, k)
        estimate = _interpolation_error(nodes, corrections, k, curve)
        if np.all(estimate <= limit) or len(nodes) == _MAX_STRIKES:
            return curve, estimate + np.interp(k, nodes, errors)
        worst = int(np.argmax(estimate / limit))
        solved[k[worst]] = solve(worst)


def _interpolation_error(nodes: Floats, corrections: Floats, k: Floats, curve: Floats) -> Floats:
    """Return the distance of the spline from the parabolas, or lines, through the nearest nodes."""
    count = min(len(nodes) - 1, 3)
    if count == 1:
        return np.where(np.isin(k, nodes), 0.0, np.abs(corrections).max())
    right = np.searchsorted(nodes, k).clip(1, len(nodes) - 1)
    starts = np.array([right - count + 1, right - 1]).clip(0, len(nodes) - count)
    runs = (slice(first, first + count) for first in range(len(nodes) - count + 1))
    lower = np.array([_spline(nodes[run], corrections[run], k) for run in runs])
    return np.asarray(np.abs(curve - np.take_along_axis(lower, starts, 0)).max(axis=0))


def _spline(nodes: Floats, values: Floats, k: Floats) -> Floats:
    from scipy.interpolate import CubicSpline  # imported late, since it is slow to load

    return np.asarray(CubicSpline(nodes, values)(k))

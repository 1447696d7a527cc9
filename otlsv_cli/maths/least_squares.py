"""Nonlinear least squares in a few unknowns, by Levenberg-Marquardt in a trust region.

See Moré (1978), "The Levenberg-Marquardt algorithm: implementation and theory".
"""

from collections.abc import Callable

import numpy as np

from otlsv_cli.arrays import Floats

_TRIALS_PER_UNKNOWN = 100
_SMALLEST_STEP = 1e-8  # as a share of the point's length


def least_squares(
    residuals: Callable[[Floats], Floats],
    point: Floats,
    jacobian: Callable[[Floats], Floats],
    tolerance: float,
) -> Floats:
    """Go downhill until a well-predicted step gains less than `tolerance` of the sum of squares."""
    errors, slopes = residuals(point), jacobian(point)
    radius = float(np.linalg.norm(point)) or 1.0
    for _ in range(_TRIALS_PER_UNKNOWN * len(point)):
        step = _best_step(slopes, errors, radius)
        length, loss = float(np.linalg.norm(step)), errors @ errors
        trial, change = residuals(point + step), slopes @ step
        gain, promised = loss - trial @ trial, -change @ (2 * errors + change)
        kept = gain / promised if promised > 0 and np.isfinite(gain) else 0.0
        if kept < 0.25:
            radius = length / 4
        elif kept > 0.75 and length > 0.95 * radius:
            radius *= 2
        is_tiny = length < _SMALLEST_STEP * (_SMALLEST_STEP + np.linalg.norm(point))
        if gain > 0:
            point = point + step
            errors, slopes = trial, jacobian(point)
        if is_tiny or (gain < tolerance * loss and kept > 0.25):
            break
    return point


def _best_step(slopes: Floats, errors: Floats, radius: float) -> Floats:
    """Minimise |errors + slopes step| over the steps no longer than the radius."""
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    pull, damping = sizes * (errors @ left), (np.finfo(float).eps * sizes[0]) ** 2 + 1e-100
    for _ in range(50):
        step = pull / (sizes**2 + damping)
        length = np.linalg.norm(step)
        if length <= (1 + 1e-9) * radius:
            break
        # Newton's method on 1 / length, which from below never overshoots.
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (sizes**2 + damping))
    return np.asarray(-step @ right)

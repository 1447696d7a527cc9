"""Fit Heston's parameters to vols, as a reference for the calibration to start from.

Exotic prices follow the reference, so the fit is a smooth function of the quotes: every weight,
loss and bound is smooth, and the search ends at the minimum and not merely near it.
"""

from collections.abc import Mapping
from dataclasses import astuple, fields, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets
from otlsv_cli.maths.least_squares import least_squares
from otlsv_cli.model.fit_pricer import FitPricer
from otlsv_cli.model.fit_weights import fit_weights
from otlsv_cli.model.heston import Heston

_NAMES = [field.name for field in fields(Heston)]
_IS_CORRELATION = np.array([name == "eta_bar" for name in _NAMES])

_PRIOR_WEIGHT = 1e-3  # a factor of e in a parameter costs as much as this relative vol error
_OUTLIER = 0.1  # beyond about this relative vol error, a quote pulls no harder
_LEAST_VEGA = 0.04  # over the root of the maturity; a wing must not rule while the model is far off
# Walls rise from these coordinates, and stop a fit within about 0.1: the correlation near 0.9.
_WALLS = np.array([1.75, 3.0, 2.3, np.arctanh(0.88), 3.0])
_STEEPNESS = np.where(_IS_CORRELATION, 4.0, 1.0)
# The dispersion is xi^2 (1 - e^(-kappa t)) / (kappa E[V]). Over 12.5, a Feller ratio under 0.16,
# it piles V up at 0, where no leverage can move the spot. Equity fits lie close to that, so this
# wall starts early and rises gently.
_DISPERSION_WALL, _DISPERSION_WEIGHT = 9.5, 1.3
_APPROACHES = (1e-6, 1e-9, 1e-14)  # relative falls in the loss at which to try Newton's method
_SETTLED = 1e-8  # a step in the coordinates this small ends the search
_NUDGE = 1e-6  # for differences in the coordinates


def fit_heston(targets: Targets, pinned: Mapping[str, float]) -> Heston:
    """Return the robust least-squares fit in relative vol, with the `pinned` parameters as given.

    A weak pull toward typical values settles what the quotes leave open, as one smile does.
    """
    if set(pinned) == set(_NAMES):
        return Heston(**pinned)
    # A repair moves a vol about inside its interval, in jumps, but leaves the interval alone.
    misfit = _Misfit(replace(targets, vol=(targets.low + targets.high) / 2), pinned)
    point = np.zeros(len(_NAMES) - len(pinned))
    for tolerance in _APPROACHES:
        point = least_squares(misfit.residuals, point, misfit.jacobian, tolerance)
        if (minimum := _polish(misfit, point)) is not None:
            return misfit.model(minimum)
    return misfit.model(point)


class _Misfit:
    """The residuals, in coordinates: atanh(eta_bar), and the log of the others over the typical."""

    def __init__(self, targets: Targets, pinned: Mapping[str, float]) -> None:
        k, maturity, vol = targets.k, targets.maturity, targets.vol
        weights = fit_weights(targets)
        self._pinned, self._free = pinned, np.array([name not in pinned for name in _NAMES])
        self._typical = np.array(astuple(_typical(targets, weights)))
        self._horizon = float(maturity.max())
        self._pricer, self._root_weights = FitPricer(targets, weights), np.sqrt(weights)
        self._market = black.otm_price(k, maturity, vol)
        vega = black.vega(k, maturity, vol)
        self._scale = vol * (vega**4 + _LEAST_VEGA**4 * maturity**2) ** 0.25
        self._last: tuple[Floats, Floats, Floats] | None = None

    def model(self, point: Floats) -> Heston:
        full = np.zeros(len(_NAMES))
        full[self._free] = np.clip(point, -15.0, 15.0)  # far behind the walls, but still a model
        values = np.where(_IS_CORRELATION, np.tanh(full), self._typical * np.exp(full))
        return Heston(**{**dict(zip(_NAMES, values.tolist(), strict=True)), **self._pinned})

    def residuals(self, point: Floats) -> Floats:
        return self._evaluate(point)[0]

    def jacobian(self, point: Floats) -> Floats:
        return self._evaluate(point)[1]

    def gradient(self, point: Floats) -> Floats:
        residuals, jacobian = self._evaluate(point)
        return residuals @ jacobian

    def _evaluate(self, point: Floats) -> tuple[Floats, Floats]:
        if self._last is None or not np.array_equal(point, self._last[0]):
            parts = self._errors(point), self._restraints(point)
            residuals, jacobian = (np.concatenate(pair) for pair in zip(*parts, strict=True))
            self._last = point.copy(), residuals, jacobian
        return self._last[1:]

    def _errors(self, point: Floats) -> tuple[Floats, Floats]:
        """Return residuals whose squares are the pseudo-Huber loss, and their derivatives.

        That loss is convex. One that let go of an outlier altogether would do so with a jump.
        """
        heston = self.model(point)
        prices, slopes = self._pricer.price(heston)
        error = (prices - self._market) / self._scale
        size = np.hypot(1.0, error / _OUTLIER)
        shrink = np.sqrt(2 / (1 + size))
        by_price = self._root_weights / (size * shrink * self._scale)
        by_coordinate = np.where(_IS_CORRELATION, 1 - heston.eta_bar**2, astuple(heston))
        jacobian = by_price[:, None] * (slopes * by_coordinate)[:, self._free]
        return self._root_weights * shrink * error, jacobian

    def _restraints(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the residuals of the pull toward typical values and of the walls, likewise."""
        beyond = np.maximum(np.abs(point) - _WALLS[self._free], 0.0)
        height = _STEEPNESS[self._free] * beyond
        unit, wall = np.eye(len(point)), self._dispersion_wall
        slope = [(wall(point + step) - wall(point - step)) / (2 * _NUDGE) for step in _NUDGE * unit]
        return (
            np.r_[_PRIOR_WEIGHT * point, height * beyond, wall(point)],
            np.vstack([_PRIOR_WEIGHT * unit, 2 * height * np.sign(point) * unit, slope]),
        )

    def _dispersion_wall(self, point: Floats) -> float:
        """The dispersion grows with time, so is greatest at the horizon."""
        heston, time = self.model(point), self._horizon
        dispersion = heston.xi**2 * heston.reversion_time(time) / heston.mean_variance(time)
        excess = float(np.log(max(float(dispersion) / _DISPERSION_WALL, 1.0)))
        return _DISPERSION_WEIGHT * excess**4 / (1 + excess**2)  # pins may lie far behind it


def _polish(misfit: _Misfit, point: Floats) -> Floats | None:
    """Return the minimum by Newton's method, or None if the point is too far from it.

    Gauss-Newton alone crawls at the end, since Heston cannot match real quotes.
    """
    gradient = misfit.gradient(point)
    nudged = np.array([misfit.gradient(point + step) for step in _NUDGE * np.eye(len(point))])
    hessian = (nudged - gradient) / _NUDGE
    if np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
        return None
    step = np.linalg.solve(hessian, gradient)
    while np.abs(step).max() > _SETTLED:
        following = np.linalg.solve(hessian, misfit.gradient(point - step))
        if not np.abs(following).max() < 0.8 * np.abs(step).max():
            return None
        point, step = point - step, following
    return point


def _typical(targets: Targets, weights: Floats) -> Heston:
    """Return parameters on the scale of the quotes' vols and maturities."""
    at_the_money = weights / (1 + (2 * targets.k / targets.deviation) ** 4)
    first, last = (
        float(np.average(targets.vol, weights=at_the_money * targets.maturity**power))
        for power in (-1, 2)
    )
    lower = ((first**-4 + last**-4) / 2) ** -0.25
    # 1.5 / sqrt(horizon), levelling off at 2 for short ones.
    kappa = float(((targets.maturity.max() / 1.5**2) ** 4 + 2.0**-8) ** -0.125)
    return Heston(kappa, last**2, np.sqrt(2 * kappa) * lower, 0.0, first**2)

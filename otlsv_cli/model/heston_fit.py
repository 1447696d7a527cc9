"""Fit Heston's parameters to vols, as a reference for the calibration to start from.

Exotic prices follow the reference, so the fit is a smooth function of the quotes: every weight,
loss and bound is smooth, and the search ends at the minimum and not merely near it.
"""

from collections.abc import Mapping
from dataclasses import astuple, fields, replace

import numpy as np
from scipy.optimize import least_squares

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston, log_characteristic_slopes

# MERGED model.fit_pricer
# Heston prices and their derivatives in the parameters, for one set of options and many models.
#
# The formula is that of `fourier.py`. Here the nodes of the integral follow the quotes and not the
# model, so all but the characteristic function is computed once, and the prices are smooth in both.
# They are good to a few basis points of vol for a model near the quotes.

# The midpoint rule in t, with u times the smile's deviation equal to _BEND sinh(t). Close nodes
# near 0 serve fat tails, and far ones the sharp peak that a low Feller ratio gives.
_BEND, _STEP, _COUNT = 4.0, 0.04, 64
_T = _STEP * (np.arange(_COUNT) + 0.5)
_NODES, _WEIGHTS = _BEND * np.sinh(_T), _BEND * _STEP * np.cosh(_T)
_LEAST_XI = 1e-6  # the formula divides by xi, and this much moves no price


class FitPricer:
    """Prices the targets' options. `weights` says which of each smile must be priced best."""

    def __init__(self, targets: Targets, weights: Floats) -> None:
        self._smiles = targets.smiles()
        self._expiries = np.array([[targets.maturity[rows[0]]] for rows in self._smiles])
        deviation = targets.deviation
        deviations = [np.average(deviation[rows], weights=weights[rows]) for rows in self._smiles]
        self._u = _NODES / np.array(deviations)[:, None]  # (smiles, nodes)
        self._constant = np.empty(len(targets))
        self._waves = []  # for each smile, (options, nodes): what multiplies the function
        for rows, u, width in zip(self._smiles, self._u, deviations, strict=True):
            k, square = targets.k[rows], u**2 + 0.25
            waves = np.exp(k[:, None] * (0.5 - 1j * u)) * (-_WEIGHTS / (np.pi * width * square))
            lognormal = np.exp(-0.5 * square * width**2)
            self._constant[rows] = black.otm_price(k, 1.0, width) - waves.real @ lognormal
            self._waves.append(waves)

    def price(self, heston: Heston) -> tuple[Floats, Floats]:
        """Return the prices (m,), and their derivatives (m, 5) in the order of Heston's fields."""
        heston = replace(heston, xi=max(heston.xi, _LEAST_XI))
        with np.errstate(under="ignore"):
            log, slopes = log_characteristic_slopes(heston, self._expiries, self._u)
            terms = np.exp(log)[..., None] * np.stack([np.ones_like(log), *slopes], axis=-1)
            sums = np.empty((len(self._constant), terms.shape[-1]))
            for rows, waves, term in zip(self._smiles, self._waves, terms, strict=True):
                sums[rows] = (waves @ term).real
        return self._constant + sums[:, 0], sums[:, 1:]


# MERGED model.fit_weights
# How much each quote counts in the Heston fit: a smooth function of all the quotes.
#
# Nothing is chosen or counted, so the weights move little when the quotes do. A quote has faded to
# nothing before it expires or is dropped as too far out, and so leaves without a trace.

_REACH = 2.35  # deviations at which the weight is 1/e; it is 0.01 at 3, and under 1e-10 at 4
_RUNNING_OUT = 0.02  # years left at which a maturity counts half
_WIDE = 0.05  # half a spread, over the vol, at which a quote counts half
# Quotes within about these distances share one weight:
_CLOSE_STRIKES = 0.2  # in deviations
_CLOSE_MATURITIES = 0.06  # in the root of the maturity over the longest
_NODES_FIT_WEIGHTS = np.arange(
    -5.0, 5.0, _CLOSE_STRIKES / 2
)  # on which the crowd of strikes is summed


def fit_weights(targets: Targets) -> Floats:
    """Return positive weights that sum to 1."""
    distance = np.clip(targets.k / targets.deviation, _NODES_FIT_WEIGHTS[0], _NODES_FIT_WEIGHTS[-1])
    half_spread = (targets.high - targets.low) / (2 * targets.vol)
    presence = targets.maturity / np.hypot(targets.maturity, _RUNNING_OUT)
    presence /= np.hypot(1.0, half_spread / _WIDE)
    weights = presence**2 * np.exp(-((distance / _REACH) ** 6))
    weights /= _crowd(targets.maturity, distance, presence)
    shares: Floats = weights / weights.sum()
    return shares


def _crowd(maturity: Floats, distance: Floats, presence: Floats) -> Floats:
    """Return 1 plus the presence of the other quotes, each under a Gaussian of its distance.

    A Gaussian is the overlap of two narrower ones, which spares the sum over all pairs.
    """
    bumps = np.exp(
        -np.minimum(((distance[:, None] - _NODES_FIT_WEIGHTS) / _CLOSE_STRIKES) ** 2, 50.0)
    )
    bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)
    expiries, smile = np.unique(maturity, return_inverse=True)
    by_smile = np.where(smile == np.arange(len(expiries))[:, None], presence, 0.0) @ bumps
    root = np.sqrt(expiries / expiries[-1])
    closeness = np.exp(-0.5 * ((root[:, None] - root) / _CLOSE_MATURITIES) ** 2)
    crowd: Floats = np.einsum("ij,ij->i", bumps, (closeness @ by_smile)[smile]) + 1 - presence
    return crowd


# MERGED model.heston_fit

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
        point = least_squares(misfit.residuals, point, misfit.jacobian, ftol=tolerance, gtol=None).x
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

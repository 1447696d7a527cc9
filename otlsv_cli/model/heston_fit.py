"""Fit Heston's parameters to vols, as a reference for the calibration to start from.

Exotic prices follow the reference, so the fit is a smooth function of the quotes: every weight,
loss and bound is smooth, and the search ends at the minimum and not merely near it.
"""

from collections.abc import Mapping
from dataclasses import astuple, fields, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston, log_characteristic_slopes
from otlsv_cli.progress import loading

_NAMES = [field.name for field in fields(Heston)]
_IS_CORRELATION = np.array([name == "eta_bar" for name in _NAMES])

# The loss.
_PRIOR_WEIGHT = 1e-3  # a factor of e in a parameter costs as much as this relative vol error
_HUBER_SCALE = 0.1  # beyond about this relative vol error, the loss grows only linearly
_MIN_VEGA = 0.04  # over the root of the maturity; keeps the wings from dominating a poor first fit
# Penalties start at these coordinates, and stop a fit within about 0.1: the correlation near 0.9.
_SOFT_BOUNDS = np.array([1.75, 3.0, 2.3, np.arctanh(0.88), 3.0])
_BOUND_WEIGHTS = np.where(_IS_CORRELATION, 4.0, 1.0)
# The dispersion is xi^2 (1 - e^(-kappa t)) / (kappa E[V]). Over 12.5, a Feller ratio under 0.16,
# it piles V up at 0, where no leverage can move the spot. Equity fits lie close to that, so this
# penalty starts early and rises gently.
_DISPERSION_BOUND, _DISPERSION_WEIGHT = 9.5, 1.3

# The search.
_LOSS_TOLERANCES = (1e-6, 1e-9, 1e-14)  # relative falls in the loss at which to try Newton's method
_STEP_TOLERANCE = 1e-8  # a step in the coordinates this small ends the search
_BUMP = 1e-6  # for finite differences in the coordinates

# The quote weights.
_WING_CUTOFF = 2.35  # deviations at which the weight is 1/e; it is 0.01 at 3, and under 1e-10 at 4
_SHORT_MATURITY = 0.02  # years left at which a maturity counts half
_WIDE_SPREAD = 0.05  # half a spread, over the vol, at which a quote counts half
# Quotes within about these distances share one weight:
_CLOSE_STRIKES = 0.2  # in deviations
_CLOSE_MATURITIES = 0.06  # in the root of the maturity over the longest
_STRIKE_GRID = np.arange(-5.0, 5.0, _CLOSE_STRIKES / 2)  # on which the density of quotes is summed

# The Fourier integral is the midpoint rule in t, where u times the smile's deviation is
# _SINH_SCALE sinh(t). Close nodes near 0 serve fat tails, and far ones the sharp peak that a low
# Feller ratio gives.
_SINH_SCALE, _T_STEP, _NODE_COUNT = 4.0, 0.04, 64
_T = _T_STEP * (np.arange(_NODE_COUNT) + 0.5)
_NODES, _WEIGHTS = _SINH_SCALE * np.sinh(_T), _SINH_SCALE * _T_STEP * np.cosh(_T)
_MIN_XI = 1e-6  # the formula divides by xi, and this much moves no price


def fit_heston(targets: Targets, pinned: Mapping[str, float]) -> Heston:
    """Return the robust least-squares fit in relative vol, with the `pinned` parameters as given.

    A weak prior at typical values fixes the parameters that the quotes do not, as with one smile.
    """
    if set(pinned) == set(_NAMES):
        return Heston(**pinned)
    with loading():  # late, since `otlsv check` fits nothing
        from scipy.optimize import least_squares

    # Fit the mids: the arbitrage repair may make a vol jump between its bid and ask.
    misfit = _Misfit(replace(targets, vol=(targets.low + targets.high) / 2), pinned)
    point = np.zeros(len(_NAMES) - len(pinned))
    for tolerance in _LOSS_TOLERANCES:
        point = least_squares(misfit.residuals, point, misfit.jacobian, ftol=tolerance, gtol=None).x
        if (minimum := _newton_minimum(misfit, point)) is not None:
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
        self._scale = vol * (vega**4 + _MIN_VEGA**4 * maturity**2) ** 0.25
        self._last: tuple[Floats, Floats, Floats] | None = None

    def model(self, point: Floats) -> Heston:
        full = np.zeros(len(_NAMES))
        full[self._free] = np.clip(point, -15.0, 15.0)  # far beyond the soft bounds, yet finite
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
            parts = self._errors(point), self._penalties(point)
            residuals, jacobian = (np.concatenate(pair) for pair in zip(*parts, strict=True))
            self._last = point.copy(), residuals, jacobian
        return self._last[1:]

    def _errors(self, point: Floats) -> tuple[Floats, Floats]:
        """Return residuals whose squares are the pseudo-Huber loss, and their derivatives.

        That loss is convex. One that ignored outliers altogether would make the fit jump.
        """
        heston = self.model(point)
        prices, slopes = self._pricer.price(heston)
        error = (prices - self._market) / self._scale
        size = np.hypot(1.0, error / _HUBER_SCALE)
        shrink = np.sqrt(2 / (1 + size))
        by_price = self._root_weights / (size * shrink * self._scale)
        by_coordinate = np.where(_IS_CORRELATION, 1 - heston.eta_bar**2, astuple(heston))
        jacobian = by_price[:, None] * (slopes * by_coordinate)[:, self._free]
        return self._root_weights * shrink * error, jacobian

    def _penalties(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the residuals of the prior and of the soft bounds, and their derivatives."""
        beyond = np.maximum(np.abs(point) - _SOFT_BOUNDS[self._free], 0.0)
        height = _BOUND_WEIGHTS[self._free] * beyond
        unit, penalty = np.eye(len(point)), self._dispersion_penalty
        slope = [(penalty(point + h) - penalty(point - h)) / (2 * _BUMP) for h in _BUMP * unit]
        return (
            np.r_[_PRIOR_WEIGHT * point, height * beyond, penalty(point)],
            np.vstack([_PRIOR_WEIGHT * unit, 2 * height * np.sign(point) * unit, slope]),
        )

    def _dispersion_penalty(self, point: Floats) -> float:
        """The dispersion grows with time, so is greatest at the horizon."""
        heston, time = self.model(point), self._horizon
        dispersion = heston.xi**2 * heston.reversion_time(time) / heston.mean_variance(time)
        excess = float(np.log(max(float(dispersion) / _DISPERSION_BOUND, 1.0)))
        return _DISPERSION_WEIGHT * excess**4 / (1 + excess**2)  # pins may lie far beyond it


def _newton_minimum(misfit: _Misfit, point: Floats) -> Floats | None:
    """Return the minimum by Newton's method, or None if the point is too far from it.

    Gauss-Newton alone converges slowly at the end, since Heston cannot match real quotes.
    """
    gradient = misfit.gradient(point)
    bumped = np.array([misfit.gradient(point + step) for step in _BUMP * np.eye(len(point))])
    hessian = (bumped - gradient) / _BUMP
    if np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
        return None
    step = np.linalg.solve(hessian, gradient)
    while np.abs(step).max() > _STEP_TOLERANCE:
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


def fit_weights(targets: Targets) -> Floats:
    """Return how much each quote counts in the fit: positive weights that sum to 1.

    They are smooth in the quotes. A quote's weight falls to nothing before it expires or is
    dropped as too far out, so the fit does not jump when it goes.
    """
    distance = np.clip(targets.k / targets.deviation, _STRIKE_GRID[0], _STRIKE_GRID[-1])
    half_spread = (targets.high - targets.low) / (2 * targets.vol)
    quality = targets.maturity / np.hypot(targets.maturity, _SHORT_MATURITY)
    quality /= np.hypot(1.0, half_spread / _WIDE_SPREAD)
    weights = quality**2 * np.exp(-((distance / _WING_CUTOFF) ** 6))
    weights /= _quote_density(targets.maturity, distance, quality)
    shares: Floats = weights / weights.sum()
    return shares


def _quote_density(maturity: Floats, distance: Floats, quality: Floats) -> Floats:
    """Return 1 plus the other quotes' qualities, each weighted by a Gaussian of its distance.

    A Gaussian is the overlap of two narrower ones, which spares the sum over all pairs.
    """
    bumps = np.exp(-np.minimum(((distance[:, None] - _STRIKE_GRID) / _CLOSE_STRIKES) ** 2, 50.0))
    bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)
    expiries, smile = np.unique(maturity, return_inverse=True)
    by_smile = np.where(smile == np.arange(len(expiries))[:, None], quality, 0.0) @ bumps
    root = np.sqrt(expiries / expiries[-1])
    closeness = np.exp(-0.5 * ((root[:, None] - root) / _CLOSE_MATURITIES) ** 2)
    density: Floats = np.einsum("ij,ij->i", bumps, (closeness @ by_smile)[smile]) + 1 - quality
    return density


class FitPricer:
    """Heston prices of one set of options, and their derivatives, for many sets of parameters.

    The formula is that of `heston_prices`, but the nodes of the integral depend on the quotes and
    not on the model. So all but the characteristic function is computed once, and the prices are
    smooth in both. They are good to a few basis points of vol for a model near the quotes, and
    best for the options with the largest `weights`.
    """

    def __init__(self, targets: Targets, weights: Floats) -> None:
        self._smiles = targets.smiles()
        self._expiries = np.array([[targets.maturity[rows[0]]] for rows in self._smiles])
        deviation = targets.deviation
        deviations = [np.average(deviation[rows], weights=weights[rows]) for rows in self._smiles]
        self._u = _NODES / np.array(deviations)[:, None]  # (smiles, nodes)
        self._constant = np.empty(len(targets))
        self._factors = []  # for each smile, (options, nodes): of the characteristic function
        for rows, u, width in zip(self._smiles, self._u, deviations, strict=True):
            k, square = targets.k[rows], u**2 + 0.25
            factors = np.exp(k[:, None] * (0.5 - 1j * u)) * (-_WEIGHTS / (np.pi * width * square))
            lognormal = np.exp(-0.5 * square * width**2)
            self._constant[rows] = black.otm_price(k, 1.0, width) - factors.real @ lognormal
            self._factors.append(factors)

    def price(self, heston: Heston) -> tuple[Floats, Floats]:
        """Return the prices (m,), and their derivatives (m, 5) in the order of Heston's fields."""
        heston = replace(heston, xi=max(heston.xi, _MIN_XI))
        with np.errstate(under="ignore"):
            log, slopes = log_characteristic_slopes(heston, self._expiries, self._u)
            terms = np.exp(log)[..., None] * np.stack([np.ones_like(log), *slopes], axis=-1)
            sums = np.empty((len(self._constant), terms.shape[-1]))
            for rows, factors, term in zip(self._smiles, self._factors, terms, strict=True):
                sums[rows] = (factors @ term).real
        return self._constant + sums[:, 0], sums[:, 1:]

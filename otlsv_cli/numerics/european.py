"""European prices of a saved surface, solved accurately on grids of their own."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.forward import CRAIG_SNEYD_THETA, surface_sweep
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.richardson import SUBDIVISIONS, RefinementLevels

_FULL_LEVELS = 3  # that price every option
_FACTOR_NODES = 24
_MAX_X_STEP = 0.16  # the widest cell, in asinh(x / the first deviation)
_X_DEVIATIONS = 12.0  # how far the grid reaches, in deviations at the last maturity
_MAX_STEP_RATIO = 1.35  # of the time at which a step ends to that at which it starts
_FIRST_STEP = 1 / 64  # of the first maturity
MAX_TOTAL_MASS = 100.0  # in absolute value; smaller oscillations show in the error estimate
_SAME_TIME = 1e-10  # years
_MAX_X = 40.0  # no grid reaches further
_FAR_DEVIATIONS = 4.0  # beyond this a strike's own vega is too small to measure errors by


@dataclass(frozen=True, eq=False)
class Europeans:
    """Out-of-the-money prices, undiscounted and over the forward, and their estimated errors."""

    price: Floats
    error: Floats


def european_prices(
    surface: Surface, maturity: Floats, k: Floats, tolerance: float = 2e-5
) -> Europeans:
    """Refine until each error is under `tolerance` in vol, or the next grid is too large."""
    levels = EuropeanLevels(surface, maturity, k)
    while True:
        result = levels.europeans()
        vol = np.nan_to_num(black.implied_vol(result.price, k, maturity))
        is_accurate = result.error <= tolerance * floored_vega(k, maturity, vol) + 1e-13
        if not levels.refine(~is_accurate).any():
            return result


def log_contract(surface: Surface, maturity: float, accuracy: float) -> tuple[float, float]:
    """Return -2 E[X] / maturity, which is the mean of sigma2 up to then, and its error."""
    mesh_of = EuropeanLevels(surface, np.array([maturity]), np.zeros(1)).mesh

    def solve(subdivisions: int) -> Floats:
        mesh = mesh_of(subdivisions)
        return np.asarray(-2 * surface_sweep(mesh, surface)[-1] @ mesh.x / maturity)

    levels = RefinementLevels(solve, lambda subdivisions: math.prod(mesh_of(subdivisions).shape))
    for level in count(_FULL_LEVELS - 1):
        value, error = levels.estimate(level)
        if error <= accuracy * value or not levels.affords(level + 1):
            break
    return float(value), float(error)


def floored_vega(k: Floats, maturity: Floats, vol: Floats) -> Floats:
    """Return the vega, but no less than that of a strike four deviations from the forward."""
    floor = np.sqrt(maturity / (2 * np.pi)) * np.exp(np.minimum(k, 0) - _FAR_DEVIATIONS**2 / 2)
    return np.asarray(np.maximum(black.vega(k, maturity, vol), floor))


class EuropeanLevels(RefinementLevels):
    """Prices of one set of options under one surface, level by level.

    The first three levels price them all. Each later one runs only to its own time in `horizons`,
    since it is mostly the wings of short maturities that need it.
    """

    def __init__(
        self, surface: Surface, maturity: Floats, k: Floats, horizons: tuple[float, ...] = ()
    ) -> None:
        self.surface, self._maturity, self._k, self.horizons = surface, maturity, k, horizons
        self._expiries, self._which = np.unique(maturity, return_inverse=True)
        self._times = _time_knots(surface, self._expiries)
        first, last = surface.typical_deviation(self._expiries[[0, -1]])
        self._x_scale = float(first)
        self._mapped_x = _mapped_x(surface, first, last)
        super().__init__(
            self._prices, lambda subdivisions: math.prod(self.mesh(subdivisions).shape)
        )

    def mesh(self, subdivisions: int) -> Mesh:
        horizons = dict(zip(SUBDIVISIONS[_FULL_LEVELS:], self.horizons, strict=False))
        horizon = horizons.get(subdivisions, np.inf)
        times = axes.split(self._times[self._times <= horizon + _SAME_TIME], subdivisions)
        implicitness = np.full(len(times) - 1, CRAIG_SNEYD_THETA)
        implicitness[:2] = 1.0  # damps the point mass
        x = self._x_scale * np.sinh(axes.split(self._mapped_x, subdivisions))
        w = axes.factor_axis(self.surface.heston, self._times[-1], _FACTOR_NODES, subdivisions)
        return Mesh(self.surface.heston, times, x, w, implicitness)

    def refine(self, inaccurate: Bools) -> Bools:
        """Add a level for these options, and return which options gained one.

        If the level would exceed the budget, it is added only for the earliest maturities.
        """
        before = self._extra_levels()
        for n in np.unique(before[inaccurate]).tolist():
            kept = self.horizons
            for horizon in np.unique(self._maturity[inaccurate & (before == n)])[::-1].tolist():
                self.horizons = (*kept[:n], horizon, *kept[n + 1 :])
                if self.affords(_FULL_LEVELS + n):
                    self.forget(_FULL_LEVELS + n)
                    break
            else:
                self.horizons = kept
        return np.asarray(self._extra_levels() > before)

    def _extra_levels(self) -> Ints:
        """Return how many levels each option has beyond those that all share."""
        return np.asarray(np.sum(self._maturity[:, None] <= np.array(self.horizons), axis=1))

    def europeans(self) -> Europeans:
        """Return each option's price from the highest level that reaches it."""
        self.solve_together(range(_FULL_LEVELS + len(self.horizons)))
        price, error = self.estimate(_FULL_LEVELS - 1)
        for level, horizon in enumerate(self.horizons, _FULL_LEVELS):
            price, error = np.where(self._maturity <= horizon, self.estimate(level), (price, error))
        # Far out, a price can fall below 0 by its own error; the error then covers that.
        return Europeans(np.maximum(price, 0.0), np.maximum(error, -price))

    def _prices(self, subdivisions: int) -> Floats:
        mesh = self.mesh(subdivisions)
        laws = surface_sweep(mesh, self.surface)
        if not np.abs(laws).sum(axis=1).max() < MAX_TOTAL_MASS:
            raise SolverError(
                "The forward equation of this surface is unstable, so it gives no prices. "
                "Check that sigma2 stays above eta_bar^2 v times any coupling, or calibrate again."
            )
        steps = np.abs(mesh.t[1:, None] - self._expiries).argmin(axis=0)
        return prices_from_laws(mesh.x, laws[steps], self._which, self._k)


def averaged_payoffs(x: Floats, k: Floats) -> Floats:
    """Return the out-of-the-money payoffs over the forward: (m, nx).

    Each is averaged over a cell around each node, which rounds its kink.
    """
    spot = np.exp(x)
    gaps = np.diff(spot)
    half = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 2
    payoffs: Floats = spot - np.exp(k)[:, None]
    payoffs *= np.where(k > 0, 1.0, -1.0)[:, None]
    # Only the cells of the nodes on either side of a strike can hold its kink.
    rows, beside = np.arange(len(k)), np.clip(np.searchsorted(x, k) - np.c_[:2], 0, len(x) - 1)
    gain, half = payoffs[rows, beside], half[beside]
    rounded = (np.clip(gain, -half, half) + half) ** 2 / (4 * half)
    np.maximum(payoffs, 0.0, out=payoffs)
    payoffs[rows, beside] = np.where(gain > half, gain, rounded)
    return payoffs


def prices_from_laws(x: Floats, laws: Floats, which: Ints, k: Floats) -> Floats:
    """Price option i under the masses laws[which[i]], by a cubic through the four nearest nodes.

    With strikes on nodes the error is smooth in the step, which extrapolation needs.
    """
    spot, strike = np.exp(x), np.exp(k)
    gaps = np.diff(spot)
    puts, calls = np.zeros((2, *laws.shape))
    puts[:, 1:] = (laws.cumsum(axis=1)[:, :-1] * gaps).cumsum(axis=1)
    calls[:, -2::-1] = (laws[:, :0:-1].cumsum(axis=1) * gaps[::-1]).cumsum(axis=1)
    nearest = np.clip(np.searchsorted(x, k) - 2, 0, len(x) - 4) + np.arange(4)[:, None]
    knots, values = spot[nearest], np.where(k > 0, calls[which, nearest], puts[which, nearest])
    for order in range(1, 4):  # Neville's scheme
        left, right = knots[:-order], knots[order:]
        values = ((strike - left) * values[1:] + (right - strike) * values[:-1]) / (right - left)
    return np.where((k > x[0]) & (k < x[-1]), values[0], 0.0)


def _time_knots(surface: Surface, expiries: Floats) -> Floats:
    """Return level 0's times: the surface's and the expiries, with steps that grow from 0."""
    own = surface.t[(surface.t > 0) & (surface.t < expiries[-1])]
    gaps = np.abs(own[:, None] - expiries).min(axis=1)
    knots = np.union1d(own[gaps > _SAME_TIME], expiries)
    # The leverage is sharpest on the step before a quoted maturity, and one step misses its effect.
    before = np.append(0.0, knots)[np.searchsorted(knots, expiries)]
    knots = np.union1d(knots, (before + expiries) / 2)
    start = expiries[0] * _FIRST_STEP
    if start < 0.7 * knots[0]:
        knots = np.r_[start, knots]
    parts = np.ceil(np.diff(np.log(knots)) / np.log(_MAX_STEP_RATIO)).astype(np.int64)
    return np.append(0.0, np.exp(axes.split(np.log(knots), np.maximum(parts, 1))))


def _mapped_x(surface: Surface, first: float, last: float) -> Floats:
    """Return level 0's asinh(x / first). It holds the surface's nodes, where L has its kinks."""
    reach = min(_X_DEVIATIONS * last + last**2 / 2, _MAX_X)
    # Leverage can fatten the tails far beyond what the variance at the money suggests.
    own = surface.x[np.abs(surface.x) < min(10 * reach, _MAX_X)]
    # A node just beside 0 would leave a sliver of a cell, on which the mixed term is unstable.
    cells = np.interp(own, surface.x, np.gradient(surface.x))
    own = own[np.abs(own) > 0.2 * np.minimum(cells, _MAX_X_STEP * first)]
    ends = [min(-reach, 1.5 * own.min(initial=0.0)), max(reach, 1.5 * own.max(initial=0.0))]
    knots = np.arcsinh(np.union1d(own, [*ends, 0.0]) / first)
    return axes.split(knots, np.ceil(np.diff(knots) / _MAX_X_STEP).astype(np.int64))

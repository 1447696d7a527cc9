"""How the model's smile and correlation behave in time: the forward smile and the mean of eta.

The functions that return rows raise SolverError if the surface is unstable. The reference page on
files defines their keys.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.model.leverage import finite_x
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import MAX_TOTAL_MASS, EuropeanLevels, prices_from_laws
from otlsv_cli.numerics.forward import CRAIG_SNEYD_THETA, ForwardSolver
from otlsv_cli.numerics.mesh import Mesh

_FACTOR_NODES = 12
_RESTART = 0.5 ** np.arange(2, 7)  # of the tenor: short steps, since an anchor is a point mass
_ANCHORS = ndtr(np.linspace(-3.0, 3.0, 13))  # as quantiles of x at the start
_ANCHOR_STRIDE = 3  # the finer grid takes one anchor in this many
_ANCHOR_ERROR_SHARE = 0.5  # the share of the other anchors' correction that counts as error
_START = 0.5  # years
_MATURITIES = np.array([1, 3, 12]) / 12
_SIDES = np.array([-1.0, 0.0, 1.0])  # in deviations

Row = dict[str, float | None]


def usual_start(surface: Surface) -> float:
    """Return the start, and the tenor, of the forward smile that the summary shows."""
    return min(_START, float(surface.t[-1]) / 2)


def smile_rows(surface: Surface, start: float, maturity: float, parts: int = 1) -> list[Row]:
    """Return the vols at the forward, and about a deviation to either side of it."""
    with np.errstate(all="ignore"):  # an unstable solve overflows before it is refused
        smile = ForwardSmile(surface, start, maturity, parts)
        deviation = smile.vols(np.zeros(1))[0][0] * math.sqrt(maturity - start)
        # Rounded, so that similar models are shown at the same strikes.
        k = _SIDES * float(f"{deviation:.0e}") if deviation > 0 else np.zeros(1)
        vols, errors = smile.vols(k)
    growth = float(surface.forward_at(maturity) / surface.forward_at(start))
    return [
        {
            "start": start,
            "maturity": maturity,
            "strike": growth * math.exp(side),
            "log_moneyness": float(side),
            "implied_vol": float(vol) if math.isfinite(error) else None,
            "uncertainty_bp": float(error / BASIS_POINT) if math.isfinite(error) else None,
        }
        for side, vol, error in zip(k, vols, errors, strict=True)
    ]


def correlation_rows(surface: Surface) -> list[Row]:
    last = surface.t[-1]
    maturities = np.append(_MATURITIES[0.9 * last > _MATURITIES], last)
    with np.errstate(all="ignore"):
        values = effective_correlation(surface, maturities)
    return [
        {"maturity": maturity, "correlation": value + 0.0 if abs(value) <= 1 else None}
        for maturity, value in zip(maturities.tolist(), values.tolist(), strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Laws:
    """Where each anchor's mass ends."""

    x: Floats  # (nx,)
    anchors: Floats  # (m,)
    laws: Floats  # (m, nx)

    def prices(self, k: Floats, moves: Floats) -> Floats:
        """Return the prices on the side of k, for strikes `moves` from each anchor in x."""
        strikes = self.anchors[:, None] + moves
        which = np.repeat(np.arange(len(strikes)), len(k))
        price = prices_from_laws(self.x, self.laws, which, strikes.ravel()).reshape(strikes.shape)
        # Those are out of the money from x = 0, and parity turns them to the side that k is on.
        gain = -(self.laws.sum(axis=1) * np.exp(self.anchors))[:, None] * np.expm1(moves)
        return np.asarray(np.sum(price + gain * ((k > 0) * 1.0 - (strikes > 0)), axis=0))


class ForwardSmile:
    """Implied vols of forward-starting options, which pay S(end) against a multiple of S(start).

    The price is E[exp(X) f(X, V)] at the start, where f is the price there of an option on one unit
    of the spot's value. f is smooth in x, so it is interpolated between a few anchors. Each anchor
    takes its weight of the mass and carries it to the end, which prices every strike at once.
    Cash dividends only move each anchor's strikes.

    It is solved on two grids and extrapolated, with most of the anchors only on the coarser one.
    """

    def __init__(self, surface: Surface, start: float, end: float, parts: int = 1) -> None:
        self._surface, self._start, self._end, self._tenor = surface, start, end, end - start
        start, end = surface.variance_time([start, end]).tolist()
        surface = surface.in_variance_time
        base = EuropeanLevels(surface, np.array([start, end]), np.zeros(2)).mesh(1)
        coarse, fine = (_Start(surface, base, start, n) for n in (parts, 2 * parts))
        anchors = coarse.quantiles(_ANCHORS)
        few = np.unique(anchors[::_ANCHOR_STRIDE])
        self._solves = (
            coarse.carry(np.unique(anchors)),
            coarse.carry(few),
            fine.carry(2 * few),
        )

    def vols(self, k: Floats) -> tuple[Floats, Floats]:
        """Return the vols and their estimated errors. A price with no vol has no finite error."""
        many, coarse, fine = (self._prices(solve, k) for solve in self._solves)
        by_grid, by_anchors = (fine - coarse) / 3, many - coarse
        tenor = np.full(len(k), self._tenor)
        vol = black.implied_vol(fine + by_grid + by_anchors, k, tenor)
        error = np.abs(by_grid) + _ANCHOR_ERROR_SHARE * np.abs(by_anchors)
        return vol, error / black.vega(k, tenor, vol)

    def _prices(self, solve: _Laws, k: Floats) -> Floats:
        """Return the prices out of the money, at log-moneyness k from the forward at the start."""
        surface, anchors = self._surface, solve.anchors[:, None]
        if not surface.cash:
            return solve.prices(k, k)
        first, last = surface.forward_at([self._start, self._end])
        strikes = last / first * np.exp(k) * surface.spot_of(anchors, self._start)
        moves = finite_x(surface, strikes, self._end) - anchors
        return np.asarray(solve.prices(k, moves) * surface.pure.forward_at(self._end) / last)


class _Start:
    """The mass at the start, on one grid."""

    def __init__(self, surface: Surface, base: Mesh, start: float, parts: int) -> None:
        heston, end = surface.heston, base.t[-1]
        restart = start + (end - start) * _RESTART
        apart = np.abs(restart[:, None] - base.t).min(axis=1) > (restart - start) / 4
        t = axes.split(np.union1d(base.t, restart[apart]), parts)
        self._first, self._last = int(np.abs(t - start).argmin()), len(t) - 1
        implicitness = np.full(self._last, CRAIG_SNEYD_THETA)
        implicitness[:2] = implicitness[self._first : self._first + 2] = 1.0  # damps point masses
        self._x = axes.split(base.x, parts)
        w = axes.factor_axis(heston, end, _FACTOR_NODES, parts)
        self._solver = ForwardSolver(surface, Mesh(heston, t, self._x, w, implicitness))
        self._solver.advance(0, self._first)
        _check_stable(self._solver.mass)
        self._weighted = np.exp(self._x)[:, None] * self._solver.mass  # the mass, times exp(X)

    def quantiles(self, probabilities: Floats) -> Ints:
        below = np.maximum.accumulate(self._weighted.sum(axis=1).cumsum())
        return np.asarray(np.searchsorted(below, probabilities).clip(1, len(below) - 2))

    def carry(self, nodes: Ints) -> _Laws:
        solver, anchors = self._solver, self._x[nodes]
        masses = np.exp(-anchors)[:, None] * (_cubic_weights(anchors, self._x) @ self._weighted)
        laws = np.empty((len(nodes), len(self._x)))
        for node, mass, law in zip(nodes, masses, laws, strict=True):
            solver.mass[:] = 0.0
            solver.mass[node] = mass
            law[:] = solver.advance(self._first, self._last)
            _check_stable(solver.mass)
        return _Laws(self._x, anchors, laws)


def _cubic_weights(nodes: Floats, points: Floats) -> Floats:
    """Return the weights (nodes, points) of a cubic through the nearest four, flat beyond all."""
    count, points = min(4, len(nodes)), points.clip(nodes[0], nodes[-1])
    near = (np.searchsorted(nodes, points) - 2).clip(0, len(nodes) - count) + np.c_[:count]
    weights = np.zeros((len(nodes), len(points)))
    for n, own in enumerate(near):
        others = nodes[np.delete(near, n, axis=0)]
        weights[own, np.arange(len(points))] = np.prod((points - others) / (nodes[own] - others), 0)
    return weights


def effective_correlation(surface: Surface, maturities: Floats, parts: int = 1) -> Floats:
    """Return E[integral of eta sigma2] / E[integral of sigma2], from today to each maturity."""
    surface, maturities = surface.in_variance_time, surface.variance_time(maturities)
    mesh = EuropeanLevels(surface, maturities, np.zeros(len(maturities))).mesh(parts)
    solver, slices = ForwardSolver(surface, mesh, keeps_sigma2=True), surface.slices(mesh.t)
    loadings = {step: surface.loading(step, mesh.x) for step in np.unique(slices).tolist()}
    sums, roots = np.empty((2, len(slices))), np.sqrt(mesh.v)
    for k, step in enumerate(slices):
        solver.advance(k, k + 1)
        vol = np.sqrt(solver.sigma2)
        flow = vol * solver.middle
        # eta is the loading times sqrt(v), over the vol.
        sums[:, k] = loadings[step] @ flow @ roots[k], np.vdot(flow, vol)
    _check_stable(solver.mass)
    weighted, variance = np.cumsum(sums * mesh.dt, axis=1)
    ends = np.abs(mesh.t[1:, None] - maturities).argmin(axis=0)
    return np.asarray(weighted[ends] / variance[ends])


def _check_stable(mass: Floats) -> None:
    if not np.abs(mass).sum() < MAX_TOTAL_MASS:
        raise SolverError(
            "The forward equation of this surface is unstable on a coarse grid, so there is no "
            "forward smile or effective correlation. Price a forward_start to see the first."
        )

"""The smooth classical leverage that comes nearest to the quotes.

It minimises the squared errors in vol plus a measure of its own roughness. That has no threshold,
no choice of quotes and no fixed count of rounds, so the result moves continuously with the quotes.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.hessian import Chain, Link
from otlsv_cli.calibration.grid import smooth_mesh
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics.european import averaged_payoffs, floored_vega
from otlsv_cli.numerics.forward import douglas_sweep
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, padded, store

# MERGED calibration.anderson
# Anderson's method, which speeds an iteration toward a fixed point.


def anderson_mix(tried: Sequence[tuple[Floats, Floats]]) -> Floats:
    """From pairs of an iterate and the step that led to it, return the mix whose steps cancel best.

    The weights are limited, so that noise in the steps cannot throw the result far.
    """
    points, steps = np.array(tried).transpose(1, 2, 0)
    weights = np.linalg.lstsq(steps[:, -1:] - steps[:, :-1], steps[:, -1], rcond=1e-3)[0]
    mix: Floats = points[:, -1] - (points[:, -1:] - points[:, :-1]) @ np.clip(weights, -0.5, 0.7)
    return mix


# MERGED calibration.centring.sensitivity
# How the law of x answers a bump in the leverage, if E[V | x] stays as it is.


@kernel
def advance(
    gamma_t: Floats,
    dt: Floats,
    implicitness: Floats,
    variance: Floats,
    flow: Floats,
    bumps: Floats,
    ratios: Floats,
    solved: Floats,
    changes: Floats,
) -> None:
    """Step `changes`, (nx, columns), under the local `variance`.

    `flow` is that variance times the mass, and `bumps`, shaped like `changes`, the change in its
    logarithm that drives each column.
    """
    nx, count = changes.shape
    for k in range(len(dt)):
        weight = dt[k] * implicitness[k]
        for i in range(nx):
            below, above = max(i - 1, 0), min(i + 1, nx - 1)
            a, b, c = weight * gamma_t[0, i], weight * gamma_t[1, i], weight * gamma_t[2, i]
            lower = a * variance[k, below]
            pivot = 1.0 / (1.0 - b * variance[k, i] - lower * ratios[below])
            ratios[i] = c * variance[k, above] * pivot
            a, b, c = a * flow[k, below], b * flow[k, i], c * flow[k, above]
            for m in range(0, count, WIDTH):
                source = a * load(bumps, below, m) + b * load(bumps, i, m)
                source = source + c * load(bumps, above, m) + load(changes, i, m)
                store(solved, i, m, (source + lower * load(solved, below, m)) * pivot)
        scale = 1.0 / implicitness[k]
        for back in range(nx):
            i = max(nx - 1 - back, 0)  # visibly not negative, so no index wraps around
            above = min(i + 1, nx - 1)
            for m in range(0, count, WIDTH):
                here = load(solved, i, m) + ratios[i] * load(solved, above, m)
                store(solved, i, m, here)
                store(changes, i, m, load(changes, i, m) + scale * (here - load(changes, i, m)))


# MERGED calibration.centring.basis
# Smooth functions of x, one for each stretch of time between quoted maturities.

# In asinh(x / (1.5 deviations at the money)): half a deviation apart there, and 15 out at the ends.
KNOTS = np.linspace(-3.0, 3.0, 17)
SPACING = float(KNOTS[1] - KNOTS[0])
_STRETCH = 1.5
_WIDTH = 0.7 * SPACING


@dataclass(frozen=True, eq=False)
class Basis:
    """Bumps that add up to 1. They move with the vols, so no quote ever crosses into another."""

    maturities: Floats  # (smiles,)
    deviations: Floats  # (smiles,) at the money

    @classmethod
    def of(cls, targets: Targets) -> "Basis":
        deviations = [np.interp(0.0, targets.k[r], targets.deviation[r]) for r in targets.smiles()]
        return cls(np.unique(targets.maturity), np.array(deviations))

    def positions(self, x: Floats) -> Floats:
        """Return where each x lies among each smile's knots: (smiles, nx)."""
        return np.asarray(np.arcsinh(x / (_STRETCH * self.deviations[:, None])))

    def bumps(self, x: Floats) -> Floats:
        """Return (smiles, nx, knots)."""
        positions = self.positions(x).clip(KNOTS[0] - 1, KNOTS[-1] + 1)
        bumps = np.exp(-0.5 * ((positions[:, :, None] - KNOTS) / _WIDTH) ** 2)
        return np.asarray(bumps / bumps.sum(axis=2, keepdims=True))

    def smile_of(self, t: Floats) -> Ints:
        """Return the smile that each step of these times leads up to."""
        return np.searchsorted(self.maturities, (t[1:] + t[:-1]) / 2)

    def starts(self, t: Floats) -> Ints:
        """Return the first of the steps that lead up to each smile."""
        return np.searchsorted(self.smile_of(t), np.arange(len(self.maturities)))

    def expand(self, coefficients: Floats, t: Floats, x: Floats) -> Floats:
        """Return the function with these coefficients, (smiles, knots), on a grid: (n, nx)."""
        return np.asarray(np.einsum("aib,ab->ai", self.bumps(x), coefficients)[self.smile_of(t)])

    def collect(self, values: Floats, t: Floats, x: Floats) -> Floats:
        """The transpose of `expand`, over the last two axes."""
        sums = np.add.reduceat(values, self.starts(t), axis=-2)
        return np.asarray(np.einsum("aib,...ai->...ab", self.bumps(x), sums))


# MERGED calibration.centring.slopes
# The slopes of the quotes' vols in the smooth leverage's coefficients, a smile at a time.
#
# A smile's coefficients reach later quotes only through the law of x, so the normal equations are a
# `Chain`, and their time is linear in the smiles.

_UNIT = np.eye(len(KNOTS))
# The roughness is a quadratic form: across each smile's knots, and from each smile to the next.
_ACROSS = sum(
    np.diff(_UNIT, order, axis=0).T @ np.diff(_UNIT, order, axis=0) / size**2
    for order, size in enumerate(thresholds.USUAL_DIFFERENCES)
)
_ALONG = _UNIT / thresholds.USUAL_CHANGE**2


class Smile(NamedTuple):
    """Each maps a change to the one that it causes. The law's is a mix of a few shapes."""

    carried: Floats  # (shapes, earlier shapes) from the last smile's law to this one's
    bumped: Floats  # (shapes, knots) from the coefficients to the law
    priced: Floats  # (quotes, shapes) from the law to the vols


def newton_step(smiles: Sequence[Smile], weights: Floats, errors: Floats, here: Floats) -> Floats:
    """Return Gauss-Newton's step for the weighted squares of the errors plus the roughness."""
    links, slopes, end = [], [], len(errors)
    last, knots = smiles[-1].bumped.shape
    curvature, slope = np.zeros((last, last)), np.zeros(last)  # of the later squares, in the law
    for n, (carried, bumped, priced) in reversed(list(enumerate(smiles))):
        rows, end = slice(end - len(priced), end), end - len(priced)
        weighted = priced.T * weights[rows]
        curvature, slope = curvature + weighted @ priced, slope + weighted @ errors[rows]
        # A link passes on the law, and its own coefficients for the roughness.
        relay = np.zeros((carried.shape[1] + knots, len(carried) + knots))
        earlier, onward = len(relay) * (n > 0), relay.shape[1] * (n + 1 < len(smiles))
        relay[:-knots, :-knots], pushed = carried.T, curvature @ bumped
        own = bumped.T @ pushed + _ACROSS + (bool(earlier) + bool(onward)) * _ALONG
        send, receive = np.hstack([bumped.T, _UNIT]), np.vstack([carried.T @ pushed, -_ALONG])
        links.append(Link(own, send[:, :onward], receive[:earlier], relay[:earlier, :onward]))
        slopes.append(slope @ bumped)
        curvature, slope = carried.T @ curvature @ carried, slope @ carried
    return -Chain.of(links[::-1]).solver()(np.concatenate(slopes[::-1]) + roughness_times(here))


def roughness_times(coefficients: Floats) -> Floats:
    """Multiply by the roughness's matrix, along the last axis."""
    by_smile = coefficients.reshape(*coefficients.shape[:-1], -1, len(KNOTS))
    product, changes = by_smile @ _ACROSS, np.diff(by_smile, axis=-2) @ _ALONG
    product[..., 1:, :] += changes
    product[..., :-1, :] -= changes
    return np.asarray(product.reshape(coefficients.shape))


def dense_slopes(smiles: Sequence[Smile]) -> Floats:
    """Return them all: (quotes, coefficients)."""
    changes, rows = np.zeros((0, len(smiles) * len(KNOTS))), []
    for n, (carried, bumped, priced) in enumerate(smiles):
        changes = carried @ changes
        changes[:, n * len(KNOTS) : (n + 1) * len(KNOTS)] = bumped
        rows.append(priced @ changes)
    return np.vstack(rows)


# MERGED calibration.centring.smooth_leverage

_BUMP = 1e-4
_RARE = 1e-6  # a node's probability, below which no quote feels it
_UNSEEN = 1e-8  # of the largest square; the slopes leave out far more than this


class SmoothLeverage:
    """ln L is the basis times `coefficients`. The targets come in order of maturity and strike."""

    def __init__(self, targets: Targets, heston: Heston) -> None:
        self._targets, self.basis = targets, Basis.of(targets)
        self._mesh = mesh = smooth_mesh(targets, heston)
        self._smiles, self._bumps = targets.smiles(), self.basis.bumps(mesh.x)
        self._ends = np.searchsorted(mesh.t, self.basis.maturities)
        self._payoffs = averaged_payoffs(mesh.x, targets.k)
        self._mass = np.empty(mesh.shape)
        vega = floored_vega(targets.k, targets.maturity, targets.vol)
        self._least_price = thresholds.LEAST_PRICE * vega * targets.vol / (1 + _far(targets) ** 2)
        self._quoted = self._vols(black.otm_price(targets.k, targets.maturity, targets.vol))[0]
        self._noise, self._shares = _noise(targets), _shares(targets, self.basis)
        self.coefficients = self._fit().reshape(-1, len(KNOTS))

    def logs(self, t: Floats, x: Floats) -> Floats:
        """Return ln L on each step and node: (n, nx)."""
        return self.basis.expand(self.coefficients, t, x)

    def responses(self) -> Floats:
        """Return the change in each coefficient per unit of each quote's vol: (coefficients, m)."""
        here = self.coefficients.ravel()
        errors, smiles = self._linearise(here)
        weighted = (
            dense_slopes(smiles).T * self._weights(errors) ** 3 / self._weights(0 * errors) ** 2
        )
        # The fit's own slopes leave out the change in E[V | x], and the true ones do not.
        moved = [self._errors(here + _BUMP * row)[0] for row in np.eye(len(here))]
        true = (np.transpose(moved) - errors[:, None]) / _BUMP
        roughness = roughness_times(np.eye(len(here)))
        return np.asarray(np.linalg.solve(weighted @ true + roughness, weighted))

    def _fit(self) -> Floats:
        """Gauss-Newton, with Anderson's method to make up for the approximate slopes."""
        here = np.zeros(len(self._smiles) * len(KNOTS))
        tried: deque[tuple[Floats, Floats]] = deque(maxlen=4)
        for _ in range(thresholds.MOST_LEVERAGE_STEPS):
            errors, smiles = self._linearise(here)
            step = newton_step(smiles, self._weights(errors), errors, here)
            size = np.abs(step).max()
            if size > thresholds.LINEAR_STEP:
                tried.clear()
            tried.append((here + step / np.hypot(1.0, step), step))
            here = anderson_mix(tried)
            if size < thresholds.LEVERAGE_TOLERANCE:
                break
        return here

    def _weights(self, errors: Floats) -> Floats:
        """Huber's, so that a quote which no smooth leverage reaches pulls only so hard."""
        outlying = np.hypot(1.0, errors / (thresholds.OUTLYING * self._noise))
        return np.asarray(self._shares / self._noise**2 / outlying)

    def _vols(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return vols, and their slopes in the price. In a thin wing the grid's can be negative."""
        k, maturity = self._targets.k, self._targets.maturity
        lifted = (prices + np.hypot(prices, 2 * self._least_price)) / 2
        lifted = np.minimum(lifted, 0.999 * np.exp(np.minimum(k, 0.0)))
        vols = black.implied_vol(lifted, k, maturity)
        return vols, lifted / np.hypot(prices, 2 * self._least_price) / black.vega(
            k, maturity, vols
        )

    def _errors(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the errors in vol, their slopes in the price, and the leverage, (n, nx)."""
        mesh = self._mesh
        logs = np.einsum("aib,ab->ai", self._bumps, coefficients.reshape(-1, len(KNOTS)))
        leverage = np.exp(logs)[self.basis.smile_of(mesh.t)]
        sigma2 = leverage[:, :, None] * mesh.v[:, None]
        laws = douglas_sweep(replace(mesh, coupling=leverage), sigma2, self._mass)
        smiles = zip(self._smiles, self._ends, strict=True)
        vols, slopes = self._vols(
            np.concatenate([self._payoffs[r] @ laws[n - 1] for r, n in smiles])
        )
        return vols - self._quoted, slopes, leverage

    def _linearise(self, coefficients: Floats) -> tuple[Floats, list[Smile]]:
        """Return the errors, and their slopes in the coefficients."""
        mesh, (errors, per_price, leverage) = self._mesh, self._errors(coefficients)
        mass = np.maximum(self._mass, 0.0)
        flow = leverage * np.einsum("kij,kj->ki", mass, mesh.v)
        variance = flow / np.maximum(mass.sum(axis=2), 1e-300)
        shapes, ratios, smiles = np.zeros((len(mesh.x), 0)), np.zeros(len(mesh.x)), []
        for n, rows in enumerate(self._smiles):
            steps, kept = slice(self._ends[n - 1] if n else 0, self._ends[n]), shapes.shape[1]
            count = kept + len(KNOTS)
            bumps, solved, changes = np.zeros((3, len(mesh.x), padded(count)))
            changes[:, :kept], bumps[:, kept:count] = shapes, self._bumps[n]
            times = mesh.dt[steps], mesh.implicitness[steps]
            fields = variance[steps], flow[steps], bumps
            advance(mesh.transposed.gamma, *times, *fields, ratios, solved, changes)
            mixes = _main_mixes(changes[:, :count], mass[steps][-1].sum(axis=1))
            shapes = changes[:, :count] @ mixes
            priced = per_price[rows, None] * (self._payoffs[rows] @ shapes)
            smiles.append(Smile(mixes[:kept].T, mixes[kept:].T, priced))
        return errors, smiles


def _main_mixes(changes: Floats, law: Floats) -> Floats:
    """Return the orthonormal mixes of these changes that matter, relative to the law."""
    sizes, mixes = np.linalg.eigh(changes.T / (law + _RARE) @ changes)
    return np.asarray(mixes[:, sizes > _UNSEEN * sizes[-1]])


def _far(targets: Targets) -> Floats:
    return np.asarray(targets.k / targets.deviation)


def _noise(targets: Targets) -> Floats:
    """Return the error in each vol that is worth one unit of roughness."""
    own = thresholds.LEVERAGE_NOISE * targets.vol * (1 + (_far(targets) / 2) ** 4)
    return np.asarray(np.hypot(own, (targets.high - targets.low) / 4))


def _shares(targets: Targets, basis: Basis) -> Floats:
    """Share out one unit of weight for each knot, so that close strikes count for no more."""
    shares, positions = np.empty(len(targets)), basis.positions(targets.k)
    for rows, own in zip(targets.smiles(), positions, strict=True):
        gaps = np.minimum(np.diff(own[rows], prepend=-np.inf, append=np.inf) / SPACING, 1.0)
        shares[rows] = (gaps[1:] + gaps[:-1]) / 2
    return shares

"""The smooth classical leverage that comes nearest to the quotes.

It minimises the squared errors in vol plus a measure of its own roughness. There is no threshold
and no choice of quotes, so the result is a continuous function of the quotes.

The slopes of the vols are found with E[V | x] held fixed, which makes them one-dimensional. A
smile's coefficients affect later quotes only through the law of x, so the normal equations are
semiseparable, and their time is linear in the number of smiles.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.dual.hessian import Block, Semiseparable
from otlsv_cli.calibration.dual.quasi_newton import anderson_mix
from otlsv_cli.calibration.grid import leverage_mesh
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics.european import averaged_payoffs, floored_vega
from otlsv_cli.numerics.forward import douglas_sweep
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, padded, store

# The knots are in asinh(x / (1.5 standard deviations at the money)). They are half a deviation
# apart at the money, and end 15 deviations out.
KNOTS = np.linspace(-3.0, 3.0, 17)
_SPACING = float(KNOTS[1] - KNOTS[0])
_STRETCH = 1.5
_WIDTH = 0.7 * _SPACING

# The roughness is a quadratic form in the coefficients. Its scales are typical of index smiles,
# for ln L, its first and second differences, and its change from one smile to the next.
_UNIT = np.eye(len(KNOTS))
_ACROSS_KNOTS = sum(
    np.diff(_UNIT, order, axis=0).T @ np.diff(_UNIT, order, axis=0) / size**2
    for order, size in enumerate((3.0, 0.5, 0.3))
)
_ACROSS_SMILES = _UNIT / 0.5**2

_RELATIVE_NOISE = 3e-3  # in a vol near the money: about the bias of the grid that it is fitted on
_HUBER_THRESHOLD = 3.0  # times a quote's noise
_MIN_PRICE_SHARE = 0.05  # of a quote's own price, roughly; a grid's price below it is noise
_MAX_LINEAR_STEP = 0.7  # in ln L; Anderson's method needs the errors to be nearly linear
_STEP_TOLERANCE = 0.01  # in ln L at any knot; the last step is still taken, and leaves a third
_MAX_STEPS = 25  # five to twelve are usual
_BUMP = 1e-4
_MIN_PROBABILITY = 1e-6  # of a node; a smaller one affects no quote
_MIN_EIGENVALUE = 1e-8  # over the largest; the approximate slopes leave out far more than this


@dataclass(frozen=True, eq=False)
class Basis:
    """Gaussian bumps in x that add up to 1, with one set for each period between maturities.

    Their widths scale with the vols, so each quote stays near the same knots as the market moves.
    """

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

    def project(self, values: Floats, t: Floats, x: Floats) -> Floats:
        """The inverse of `expand`, by least squares. A knot that is off the grid gets about 0."""
        bumps = self.bumps(x)
        normal = bumps.transpose(0, 2, 1) @ bumps + 1e-6 * _UNIT
        sums = np.einsum("aib,ai->ab", bumps, values[self.starts(t)])
        return np.asarray(np.linalg.solve(normal, sums[:, :, None])[:, :, 0])

    def collect(self, values: Floats, t: Floats, x: Floats) -> Floats:
        """The transpose of `expand`, over the last two axes."""
        sums = np.add.reduceat(values, self.starts(t), axis=-2)
        return np.asarray(np.einsum("aib,...ai->...ab", self.bumps(x), sums))


class Smile(NamedTuple):
    """The slopes at one maturity. A change in the law of x is given by a few components."""

    carried: Floats  # (components, earlier ones) from the last smile's law to this one's
    bumped: Floats  # (components, knots) from this smile's coefficients to its law
    priced: Floats  # (quotes, components) from the law to the vols


class SmoothLeverage:
    """ln L is the basis times `coefficients`, (smiles, knots), whose fit begins at `start`.

    The targets come in order of maturity and strike.
    """

    def __init__(self, targets: Targets, heston: Heston, start: Floats | None = None) -> None:
        self._targets, self.basis = targets, Basis.of(targets)
        self._mesh = mesh = leverage_mesh(targets, heston)
        self._smiles, self._bumps = targets.smiles(), self.basis.bumps(mesh.x)
        self._ends = np.searchsorted(mesh.t, self.basis.maturities)
        self._payoffs = averaged_payoffs(mesh.x, targets.k)
        self._mass = np.empty(mesh.shape)
        vega = floored_vega(targets.k, targets.maturity, targets.vol)
        rough_price = vega * targets.vol / (1 + (targets.k / targets.deviation) ** 2)
        self._min_price = _MIN_PRICE_SHARE * rough_price
        self._quoted = self._vols(black.otm_price(targets.k, targets.maturity, targets.vol))[0]
        self._noise, self._shares = _noise(targets), _shares(targets, self.basis)
        start = np.zeros((len(self._smiles), len(KNOTS))) if start is None else start
        self.coefficients = self._fit(start.ravel()).reshape(-1, len(KNOTS))

    def logs(self, t: Floats, x: Floats) -> Floats:
        """Return ln L on each step and node: (n, nx)."""
        return self.basis.expand(self.coefficients, t, x)

    def coefficient_slopes(self) -> Floats:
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

    def _fit(self, here: Floats) -> Floats:
        """Gauss-Newton, with Anderson's method to make up for the approximate slopes."""
        history: deque[tuple[Floats, Floats]] = deque(maxlen=4)
        for _ in range(_MAX_STEPS):
            errors, smiles = self._linearise(here)
            step = newton_step(smiles, self._weights(errors), errors, here)
            size = np.abs(step).max()
            if size > _MAX_LINEAR_STEP:
                history.clear()
            history.append((here + step / np.hypot(1.0, step), step))
            here = anderson_mix(history)
            if size < _STEP_TOLERANCE:
                break
        return here

    def _weights(self, errors: Floats) -> Floats:
        """Return pseudo-Huber weights, which fall as a quote's error grows."""
        outlying = np.hypot(1.0, errors / (_HUBER_THRESHOLD * self._noise))
        return np.asarray(self._shares / self._noise**2 / outlying)

    def _vols(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return vols, and their slopes in the price. A wing's price can be negative."""
        k, maturity = self._targets.k, self._targets.maturity
        lifted = (prices + np.hypot(prices, 2 * self._min_price)) / 2
        lifted = np.minimum(lifted, 0.999 * np.exp(np.minimum(k, 0.0)))
        vols = black.implied_vol(lifted, k, maturity)
        lift_slope = lifted / np.hypot(prices, 2 * self._min_price)
        return vols, lift_slope / black.vega(k, maturity, vols)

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
        law_changes, ratios, smiles = np.zeros((len(mesh.x), 0)), np.zeros(len(mesh.x)), []
        for n, rows in enumerate(self._smiles):
            steps, kept = slice(self._ends[n - 1] if n else 0, self._ends[n]), law_changes.shape[1]
            count = kept + len(KNOTS)
            bumps, solved, changes = np.zeros((3, len(mesh.x), padded(count)))
            changes[:, :kept], bumps[:, kept:count] = law_changes, self._bumps[n]
            times = mesh.dt[steps], mesh.implicitness[steps]
            fields = variance[steps], flow[steps], bumps
            _advance(mesh.transposed.gamma, *times, *fields, ratios, solved, changes)
            components = _principal_components(changes[:, :count], mass[steps][-1].sum(axis=1))
            law_changes = changes[:, :count] @ components
            priced = per_price[rows, None] * (self._payoffs[rows] @ law_changes)
            smiles.append(Smile(components[:kept].T, components[kept:].T, priced))
        return errors, smiles


def _principal_components(changes: Floats, law: Floats) -> Floats:
    """Return the principal components of these changes, measured relative to the law."""
    sizes, components = np.linalg.eigh(changes.T / (law + _MIN_PROBABILITY) @ changes)
    return np.asarray(components[:, sizes > _MIN_EIGENVALUE * sizes[-1]])


def _noise(targets: Targets) -> Floats:
    """Return the error in each vol that costs as much as one unit of roughness."""
    own = _RELATIVE_NOISE * targets.vol * (1 + (targets.k / targets.deviation / 2) ** 4)
    return np.asarray(np.hypot(own, (targets.high - targets.low) / 4))


def _shares(targets: Targets, basis: Basis) -> Floats:
    """Return weights by which the strikes near one knot count as one quote together."""
    shares, positions = np.empty(len(targets)), basis.positions(targets.k)
    for rows, own in zip(targets.smiles(), positions, strict=True):
        gaps = np.minimum(np.diff(own[rows], prepend=-np.inf, append=np.inf) / _SPACING, 1.0)
        shares[rows] = (gaps[1:] + gaps[:-1]) / 2
    return shares


def newton_step(smiles: Sequence[Smile], weights: Floats, errors: Floats, here: Floats) -> Floats:
    """Return Gauss-Newton's step for the weighted squares of the errors plus the roughness."""
    blocks, slopes, end = [], [], len(errors)
    last, knots = smiles[-1].bumped.shape
    curvature, slope = np.zeros((last, last)), np.zeros(last)  # of the later squares, in the law
    for n, (carried, bumped, priced) in reversed(list(enumerate(smiles))):
        rows, end = slice(end - len(priced), end), end - len(priced)
        weighted = priced.T * weights[rows]
        curvature, slope = curvature + weighted @ priced, slope + weighted @ errors[rows]
        # A block passes on the law, and its own coefficients for the roughness.
        transfer = np.zeros((carried.shape[1] + knots, len(carried) + knots))
        earlier, onward = len(transfer) * (n > 0), transfer.shape[1] * (n + 1 < len(smiles))
        transfer[:-knots, :-knots], pushed = carried.T, curvature @ bumped
        own = bumped.T @ pushed + _ACROSS_KNOTS + (bool(earlier) + bool(onward)) * _ACROSS_SMILES
        left, right = np.hstack([bumped.T, _UNIT]), np.vstack([carried.T @ pushed, -_ACROSS_SMILES])
        blocks.append(Block(own, left[:, :onward], right[:earlier], transfer[:earlier, :onward]))
        slopes.append(slope @ bumped)
        curvature, slope = carried.T @ curvature @ carried, slope @ carried
    return -Semiseparable.of(blocks[::-1]).solver()(
        np.concatenate(slopes[::-1]) + roughness_times(here)
    )


def roughness_times(coefficients: Floats) -> Floats:
    """Multiply by the roughness's matrix, along the last axis."""
    by_smile = coefficients.reshape(*coefficients.shape[:-1], -1, len(KNOTS))
    product, changes = by_smile @ _ACROSS_KNOTS, np.diff(by_smile, axis=-2) @ _ACROSS_SMILES
    product[..., 1:, :] += changes
    product[..., :-1, :] -= changes
    return np.asarray(product.reshape(coefficients.shape))


def dense_slopes(smiles: Sequence[Smile]) -> Floats:
    """Return the slope of every vol in every coefficient: (quotes, coefficients)."""
    changes, rows = np.zeros((0, len(smiles) * len(KNOTS))), []
    for n, (carried, bumped, priced) in enumerate(smiles):
        changes = carried @ changes
        changes[:, n * len(KNOTS) : (n + 1) * len(KNOTS)] = bumped
        rows.append(priced @ changes)
    return np.vstack(rows)


@kernel
def _advance(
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
    """Step changes in the law of x, (nx, columns), forward under the local `variance`.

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

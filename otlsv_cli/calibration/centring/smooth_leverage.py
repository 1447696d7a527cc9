"""The smooth classical leverage that comes nearest to the quotes.

It minimises the squared errors in vol plus a measure of its own roughness. That has no threshold,
no choice of quotes and no fixed count of rounds, so the result moves continuously with the quotes.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.anderson import anderson_mix
from otlsv_cli.calibration.centring import sensitivity
from otlsv_cli.calibration.centring.basis import KNOTS, SPACING, Basis
from otlsv_cli.calibration.centring.slopes import Smile, dense_slopes, newton_step, roughness_times
from otlsv_cli.calibration.grid import smooth_mesh
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.pde.european import floored_vega
from otlsv_cli.pde.forward import douglas_sweep
from otlsv_cli.pde.kernels.lanes import padded
from otlsv_cli.pde.payoffs import averaged_payoffs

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
            sensitivity.advance(mesh.transposed.gamma, *times, *fields, ratios, solved, changes)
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

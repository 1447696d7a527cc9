"""The shifts of ln(centre) by which exotics are matched, as functions of a few coefficients.

A shift is a sum of smooth fields of three widths, of which the narrower are the smaller. Each has
a level, and a linear and a quadratic term in ln V that leave E[sigma2 | x] unchanged. The
coefficients are scaled so that 1 is typical, and the size of a shift is their norm. No knot depends
on the grid, so a later run can begin from the same coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.control import blurred, variance_shares
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.smooth_leverage import Basis

# Each row has the widths in ln t and in standard deviations, and the typical sizes in ln u of the
# level, the linear term and the quadratic term.
SCALES = (
    (2.0, 3.0, 0.05, 0.5, 0.2),  # much like a change of mixing
    (0.6, 1.0, 0.1, 0.3, 0.15),  # from tenor to tenor, and from wing to wing
    (0.25, 0.35, 0.08, 0.15, 0.08),  # no sharper than the vanillas' own features
)
_MAX_SHIFT = 3.5  # in ln u, where it levels off; only rare variances come near
_BLUR_PASSES = 8  # along x, to take the strikes' spikes out of the law of V
_WEEK = 1 / 52  # the time axis is ln(t + a week), so the first days share their knots
_TIMES = np.log([_WEEK, 60.0])
_STRETCH = 2.0  # standard deviations, beyond which the knots in x spread out
_PLACES = np.array([-4.0, 4.0])  # which is seven deviations
_LOW_VARIANCE = 0.05  # times the typical V; it is added to V before taking the logarithm
_MIN_SPREAD = 0.3  # ln V is divided by its spread, so that a term acts alike at any mixing
_MAX_SPREADS = 2.0  # where the terms in ln V level off


@dataclass(frozen=True, eq=False)
class _Scale:
    in_time: Floats  # (n, time knots)
    in_x: Floats  # (n, nx, x knots)
    sizes: Floats  # (3,) of the level, the linear term and the quadratic term

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.sizes), self.in_time.shape[1], self.in_x.shape[2]

    def expand(self, coefficients: Floats) -> Floats:
        """Return the three fields, (n, nx, 3)."""
        by_step = self.in_time @ coefficients.reshape(self.shape)
        return np.asarray(self.in_x @ by_step.transpose(1, 2, 0) * self.sizes)

    def collect(self, fields: Floats) -> Floats:
        """The transpose of `expand`."""
        by_step = self.in_x.transpose(0, 2, 1) @ (fields * self.sizes)
        return np.asarray(self.in_time.T @ by_step.transpose(2, 0, 1)).ravel()


class ShiftBasis:
    """The basis on this dual's grid. The dual's law of V given x scales the terms in ln V."""

    def __init__(self, dual: Dual) -> None:
        mesh, basis = dual.mesh, Basis.of(dual.targets)
        middles = mesh.t[:-1] + mesh.dt / 2
        vols = np.interp(middles, basis.maturities, basis.deviations / np.sqrt(basis.maturities))
        deviations = vols * np.sqrt(middles + _WEEK / 4)
        places = _STRETCH * np.arcsinh(mesh.x / (_STRETCH * deviations[:, None]))
        times = np.log(middles + _WEEK)
        self._scales = [
            _Scale(_bumps(times, _TIMES, long), _bumps(places, _PLACES, wide), np.array(sizes))
            for long, wide, *sizes in SCALES
        ]
        self._ends = np.cumsum([np.prod(scale.shape) for scale in self._scales])
        self._shares = _normalised(blurred(variance_shares(dual) + 1e-9, _BLUR_PASSES))
        roots = np.sqrt(mesh.v[:, None])
        typical = np.sum(self._shares * roots, axis=2, keepdims=True) ** 2
        logs = np.log((roots**2 / typical + _LOW_VARIANCE) / (1 + _LOW_VARIANCE))
        spread = np.sqrt(np.sum(self._shares * logs**2, axis=2, keepdims=True))
        logs /= np.hypot(spread, _MIN_SPREAD)
        linear = logs / np.hypot(1.0, logs / _MAX_SPREADS)
        self._in_v = np.stack([linear, linear**2 / 2], axis=3)  # (n, nx, nv, 2)

    @property
    def size(self) -> int:
        return int(self._ends[-1])

    def shift(self, coefficients: Floats) -> Floats:
        """Return ln(centre) less its value with no exotics: (n, nx, nv)."""
        return self._shift(coefficients)[0]

    def transposed(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        """Return the map from a gradient in the shift to that in the coefficients, near these."""
        shift, shares = self._shift(coefficients)
        tanh_slope = 1 - (shift / _MAX_SHIFT) ** 2
        centred = self._in_v - shares[:, :, None] @ self._in_v
        in_v = np.concatenate([np.ones((*shift.shape, 1)), centred], axis=3) * tanh_slope[..., None]

        def carry(by_shift: Floats) -> Floats:
            fields = (by_shift[:, :, None] @ in_v)[:, :, 0]
            return np.concatenate([scale.collect(fields) for scale in self._scales])

        return carry

    def _shift(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the shift, and each node's share of E[sigma2 | x] after it."""
        parts = zip(self._scales, np.split(coefficients, self._ends[:-1]), strict=True)
        fields = np.sum([scale.expand(part) for scale, part in parts], axis=0)
        logs = (self._in_v @ fields[:, :, 1:, None])[..., 0]
        shares = self._shares * np.exp(logs)
        logs += fields[:, :, :1] - np.log(shares.sum(axis=2, keepdims=True))
        return _MAX_SHIFT * np.tanh(logs / _MAX_SHIFT), _normalised(shares)


def _bumps(places: Floats, ends: Floats, width: float) -> Floats:
    """Return bumps a width apart, along a new last axis. Their squares add up to 1."""
    knots = np.arange(ends[0] - width, ends[1] + 2 * width, width)
    bumps = np.exp(-0.5 * ((places.clip(*ends)[..., None] - knots) / width) ** 2)
    return np.asarray(bumps / np.linalg.norm(bumps, axis=-1, keepdims=True))


def _normalised(shares: Floats) -> Floats:
    return np.asarray(shares / shares.sum(axis=2, keepdims=True))

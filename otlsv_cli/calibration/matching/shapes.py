"""The shifts of ln(centre) that may match exotics, as functions of independent coefficients.

The shift is a sum of smooth fields of a few widths, the finer ones the smaller. Each is a level,
plus a tilt and a bend in the variance factor that leave E[sigma2 | x] alone. A coefficient of 1 is
an ordinary move, so the least move is that with the least sum of squares. No knot depends on the
grid, and a later run can begin from the same coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centring.basis import Basis
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.leverage import blurred, variance_shares

_WEEK = 1 / 52  # earlier times are not told apart
_TIMES = np.log([_WEEK, 60.0])
_STRETCH = 2.0  # deviations, beyond which the knots in x spread out
_PLACES = np.array([-4.0, 4.0])  # seven deviations
_LOW_VARIANCE = 0.05  # of the usual one; lower variances are not told apart
_LEAST_SPREAD = 0.3  # of its logarithm. The tilt is per spread, so it acts alike at any mixing.
_FAR_VARIANCE = 2.0  # spreads, where the tilt levels off


@dataclass(frozen=True, eq=False)
class _Scale:
    in_time: Floats  # (n, time knots)
    in_x: Floats  # (n, nx, x knots)
    sizes: Floats  # (3,) of the level, the tilt and the bend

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


class Shapes:
    """On the grid of this dual, whose paths say which variances are usual at each place."""

    def __init__(self, dual: Dual) -> None:
        mesh, basis = dual.mesh, Basis.of(dual.targets)
        middles = mesh.t[:-1] + mesh.dt / 2
        vols = np.interp(middles, basis.maturities, basis.deviations / np.sqrt(basis.maturities))
        deviations = vols * np.sqrt(middles + _WEEK / 4)
        places = _STRETCH * np.arcsinh(mesh.x / (_STRETCH * deviations[:, None]))
        times = np.log(middles + _WEEK)
        self._scales = [
            _Scale(_bumps(times, _TIMES, long), _bumps(places, _PLACES, wide), np.array(sizes))
            for long, wide, *sizes in thresholds.SHIFT_SCALES
        ]
        self._ends = np.cumsum([np.prod(scale.shape) for scale in self._scales])
        self._shares = _normalised(blurred(variance_shares(dual) + 1e-9, thresholds.SHARE_BLUR))
        roots = np.sqrt(mesh.v[:, None])
        usual = np.sum(self._shares * roots, axis=2, keepdims=True) ** 2
        logs = np.log((roots**2 / usual + _LOW_VARIANCE) / (1 + _LOW_VARIANCE))
        spread = np.sqrt(np.sum(self._shares * logs**2, axis=2, keepdims=True))
        logs /= np.hypot(spread, _LEAST_SPREAD)
        tilt = logs / np.hypot(1.0, logs / _FAR_VARIANCE)
        self._in_v = np.stack([tilt, tilt**2 / 2], axis=3)  # (n, nx, nv, 2)

    @property
    def size(self) -> int:
        return int(self._ends[-1])

    def shift(self, coefficients: Floats) -> Floats:
        """Return ln(centre) less its value with no exotics: (n, nx, nv)."""
        return self._shift(coefficients)[0]

    def transposed(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        """Return the map from a gradient in the shift to that in the coefficients, near these."""
        shift, shares = self._shift(coefficients)
        yielding = 1 - (shift / thresholds.LARGEST_CENTRE_SHIFT) ** 2
        centred = self._in_v - shares[:, :, None] @ self._in_v
        in_v = np.concatenate([np.ones((*shift.shape, 1)), centred], axis=3) * yielding[..., None]

        def carry(by_shift: Floats) -> Floats:
            fields = (by_shift[:, :, None] @ in_v)[:, :, 0]
            return np.concatenate([scale.collect(fields) for scale in self._scales])

        return carry

    def _shift(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return it, and each node's share of E[sigma2 | x] after it."""
        parts = zip(self._scales, np.split(coefficients, self._ends[:-1]), strict=True)
        fields = np.sum([scale.expand(part) for scale, part in parts], axis=0)
        logs = (self._in_v @ fields[:, :, 1:, None])[..., 0]
        shares = self._shares * np.exp(logs)
        logs += fields[:, :, :1] - np.log(shares.sum(axis=2, keepdims=True))
        most = thresholds.LARGEST_CENTRE_SHIFT
        return most * np.tanh(logs / most), _normalised(shares)


def _bumps(places: Floats, ends: Floats, width: float) -> Floats:
    """Return bumps a width apart, along a new last axis. Their squares add up to 1."""
    knots = np.arange(ends[0] - width, ends[1] + 2 * width, width)
    bumps = np.exp(-0.5 * ((places.clip(*ends)[..., None] - knots) / width) ** 2)
    return np.asarray(bumps / np.linalg.norm(bumps, axis=-1, keepdims=True))


def _normalised(shares: Floats) -> Floats:
    return np.asarray(shares / shares.sum(axis=2, keepdims=True))

"""A grid in time, log-moneyness and variance: where its nodes go, and its stencils."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics import lanes, operators

_FACTOR_DEVIATIONS = 5.0  # how far the variance axis reaches, in deviations of sqrt(V)
_MIN_FACTOR_WIDTH = 0.02  # below this the variance is as good as deterministic


class Stencils(NamedTuple):
    """The generator is sigma2 gamma + slope cross + along_v: A1 + A0 + A2 in ADI terms."""

    gamma: Floats  # (3, nx)
    slope: Floats  # (n, 6, nx) sqrt(C) d/dx in the mixed term, for each step, or one for all
    cross: Floats  # (6, nv) eta_bar xi v d/dv in the mixed term
    along_v: Floats  # (n, 3, nv) for each step


@dataclass(frozen=True, eq=False)
class Mesh:
    """The variance axis is w = V / E[V_t], or w = V / v0 where `follows_mean` is off.

    Following the mean keeps the mass at w = 1, so that a small xi with v0 far from theta leaves
    no convection for upwinding to turn into vol of vol.
    """

    heston: Heston
    t: Floats  # (n + 1,)
    x: Floats  # (nx,) with 0 on a node
    w: Floats  # (nv,) with 1 on a node
    implicitness: Floats  # (n,) the ADI scheme's theta on each step
    follows_mean: bool = True
    coupling: Floats | None = None  # (n, nx) as in `Surface`

    @property
    def shape(self) -> tuple[int, int, int]:
        """Steps, x nodes and v nodes; the last count has spare ones, which never get any mass."""
        return len(self.t) - 1, len(self.x), lanes.padded(len(self.w))

    @cached_property
    def origin(self) -> tuple[int, int]:
        """The node of today's spot and variance."""
        return int(np.argmin(np.abs(self.x))), int(np.argmin(np.abs(self.w - 1)))

    @cached_property
    def dt(self) -> Floats:
        return self.t[1:] - self.t[:-1]

    @cached_property
    def scale(self) -> Floats:
        """V / w, averaged over each step: (n,)."""
        h = self.heston
        if not self.follows_mean:
            return np.full(len(self.dt), h.v0)
        share = h.reversion_time(self.dt) / self.dt
        return h.theta * (1 - share) + h.mean_variance(self.t[:-1]) * share

    @cached_property
    def v(self) -> Floats:
        """The variance factor on each step: (n, nv)."""
        return np.outer(self.scale, self._pad(self.w, self.w[-1]))

    @cached_property
    def along_v(self) -> Floats:
        h, w = self.heston, self.w
        if self.follows_mean:
            reversion = h.kappa + np.diff(np.log(h.mean_variance(self.t))) / self.dt
            drift = np.outer(reversion, 1 - w)
        else:
            drift = np.tile(h.kappa * (h.theta / h.v0 - w), (len(self.dt), 1))
        diffusion = np.outer(h.xi**2 / (2 * self.scale), w)
        return self._pad(operators.convection_diffusion(w, drift, diffusion))

    @cached_property
    def cross(self) -> Floats:
        h, w = self.heston, self.w
        slope = operators.mixed_term(w, operators.first_derivative(w), np.sign(h.eta_bar))
        return self._pad(h.eta_bar * h.xi * w * slope)

    @cached_property
    def stencils(self) -> Stencils:
        slope = operators.mixed_term(self.x, operators.first_derivative(self.x))
        in_x = operators.gamma(self.x), operators.coupled(slope, self.coupling)
        return Stencils(*in_x, self.cross, self.along_v)

    @cached_property
    def transposed(self) -> Stencils:
        return Stencils(*(operators.transpose(stencil) for stencil in self.stencils))

    @cached_property
    def by_node(self) -> Stencils:
        """The transposed stencils, with a row for each node in x, as `stage` takes them."""
        gamma, slope, *in_v = self.stencils
        return Stencils(*map(operators.by_node, (gamma, slope)), *map(operators.transpose, in_v))

    def work(self, count: int) -> Floats:
        """Return `count` zeroed fields for the kernels, padded by a node on each side in v."""
        return np.zeros((count, len(self.x), self.shape[2] + 2))

    def _pad(self, values: Floats, fill: float = 0.0) -> Floats:
        if len(self.w) == self.shape[2]:
            return values
        out = np.full((*values.shape[:-1], self.shape[2]), fill)
        out[..., : len(self.w)] = values
        return out


def split(nodes: Floats, parts: int | Ints) -> Floats:
    """Cut each cell into equal parts, keeping the given nodes."""
    ends = np.zeros(len(nodes), np.int64)
    ends[1:] = parts
    ends = ends.cumsum()
    return np.asarray(np.interp(np.arange(ends[-1] + 1), ends, nodes))


def through(start: float, pin: float, end: float, count: int) -> Floats:
    """Return `count` nearly even nodes from start to end, with one at `pin`."""
    below = min(max(round((count - 1) * (pin - start) / (end - start)), 1), count - 2)
    return split(np.array([start, pin, end]), np.array([below, count - 1 - below]))


@lru_cache(maxsize=16)  # every refinement level of a grid needs it
def factor_spread(heston: Heston, horizon: float) -> float:
    """Return a bound, up to the horizon, on the deviation of sqrt(V / E[V])."""
    times = horizon * np.array([0.01, 0.03, 0.1, 0.3, 1.0])
    ratio = heston.reversion_time(times) / heston.mean_variance(times)
    return float(heston.xi / 2 * np.sqrt(ratio.max()))


def factor_top(heston: Heston, horizon: float) -> float:
    """Return a level of V / E[V] that is passed with a probability of about 1e-6 or less."""
    return max(1 + _FACTOR_DEVIATIONS * factor_spread(heston, horizon), 1.5) ** 2


def factor_axis(
    heston: Heston, horizon: float, count: int, subdivisions: int = 1, top: float | None = None
) -> Floats:
    """Return nodes of w = V / scale: sinh-spaced in sqrt(w) around 1, with 0 and 1 among them.

    The `count` - 1 cells are each subdivided. With no vol of vol, w = 1 is the only node.
    """
    if heston.xi == 0 and top is None:
        return np.ones(1)
    spread = factor_spread(heston, horizon)
    width = min(max(2 * spread, _MIN_FACTOR_WIDTH), 0.5)
    # A wide law piles up at 0, so the nodes gather below the mean.
    centre = min(max(1.5 - 0.5 * spread, 0.0), 1.0)
    roots = np.array([0.0, 1.0, np.sqrt(top or factor_top(heston, horizon))])
    start, pin, end = np.arcsinh((roots - centre) / width)
    mapped = split(through(start, pin, end, count), subdivisions)
    nodes: Floats = (centre + width * np.sinh(mapped)) ** 2
    nodes[0], nodes[np.argmin(np.abs(mapped - pin))] = 0.0, 1.0
    return nodes

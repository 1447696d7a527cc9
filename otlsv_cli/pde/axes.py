"""Where nodes go along one axis."""

from functools import lru_cache

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.heston import Heston

_FACTOR_DEVIATIONS = 5.0  # how far the variance axis reaches, in deviations of sqrt(V)
_NARROWEST_FACTOR = 0.02  # below this the variance is as good as deterministic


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


@lru_cache(maxsize=16)  # every level of a grid asks
def factor_spread(heston: Heston, horizon: float) -> float:
    """Return a bound, up to the horizon, on the deviation of sqrt(V / E[V])."""
    times = horizon * np.array([0.01, 0.03, 0.1, 0.3, 1.0])
    ratio = heston.reversion_time(times) / heston.mean_variance(times)
    return float(heston.xi / 2 * np.sqrt(ratio.max()))


def factor_top(heston: Heston, horizon: float) -> float:
    """Return a level of V / E[V] that is passed with a probability of about 1e-6 or less."""
    return max(1 + _FACTOR_DEVIATIONS * factor_spread(heston, horizon), 1.5) ** 2


def factor_axis(
    heston: Heston, horizon: float, count: int, level: int = 1, top: float | None = None
) -> Floats:
    """Return nodes of w = V / scale: sinh-spaced in sqrt(w) around 1, with 0 and 1 among them.

    Each of the `count` - 1 cells is cut into `level`. With no vol of vol, w = 1 is the only node.
    """
    if heston.xi == 0 and top is None:
        return np.ones(1)
    spread = factor_spread(heston, horizon)
    width = min(max(2 * spread, _NARROWEST_FACTOR), 0.5)
    # A wide law piles up at 0, so the nodes gather below the mean.
    centre = min(max(1.5 - 0.5 * spread, 0.0), 1.0)
    roots = np.array([0.0, 1.0, np.sqrt(top or factor_top(heston, horizon))])
    start, pin, end = np.arcsinh((roots - centre) / width)
    mapped = split(through(start, pin, end, count), level)
    nodes: Floats = (centre + width * np.sinh(mapped)) ** 2
    nodes[0], nodes[np.argmin(np.abs(mapped - pin))] = 0.0, 1.0
    return nodes

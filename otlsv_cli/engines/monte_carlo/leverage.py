"""The surface's leverage, laid out for looking up at arbitrary points.

In each cell it is a + b x + v (c + d x). Those four fill one vector, so a path's reading is one
load, and four paths are evaluated together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SurfaceError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, if_less, load, store, transpose

Cells = NDArray[np.uint32]  # unsigned indices skip the test for wrapping around

_BUCKETS, _MOST_BUCKETS = 16, 2**16  # to the narrowest cell, and in all
_ROUNDING = 1e-6  # a surface may have been stored in single precision
AT_X, AT_V, FOUND, BY_V = range(4)  # where a reading is taken, its value, and its slope in v
NO_V = np.int64(0)  # the floor's stride. A plain 0 would compile `evaluate` once more.


class Axis(NamedTuple):
    """Nodes, with a table that finds a cell without the unpredictable branches of a bisection."""

    nodes: Floats  # (n,) at least two
    inverse_widths: Floats  # (n - 1,)
    first_cell: Cells  # the lowest cell that each bucket touches
    density: float  # buckets to a unit, from the first node


class Leverage(NamedTuple):
    x: Axis
    v: Axis
    excess: Floats  # (slices, cells in v * cells in x, 4) L less the floor
    floor: Floats  # (slices, cells in x, 4) eta_bar^2 C
    highest_floor: Floats  # (slices,)
    coupled: bool  # whether the floor is other than eta_bar^2
    constant: Bools  # (slices,) one value and one floor throughout, as under pure Heston
    extra_steps: Floats  # (slices,) that a rough slice needs


class Reading(NamedTuple):
    """One slice, as last read at a point for each path. The paths are padded to whole vectors."""

    rows: Floats  # (4, paths)
    cells: Cells  # (2, paths) at AT_X and AT_V


def at_nodes(surface: Surface) -> tuple[Floats, Floats]:
    """Return L less the floor (slices, nv, nx), and the floor (slices, nx)."""
    values, floor = surface.leverage().transpose(0, 2, 1), surface.floor()
    if not np.all(values.min(axis=1) >= floor * (1 - _ROUNDING)):
        raise SurfaceError(
            "sigma2 falls below eta_bar^2 v times any coupling on this surface, so its correlation "
            "is beyond 1 and it cannot be simulated. Calibrate again."
        )
    single = [(0, 0), *((0, int(size == 1)) for size in values.shape[1:])]
    excess = np.pad(np.maximum(values - floor[:, None], 0.0), single, mode="edge")
    return np.array(excess, order="C"), np.pad(floor, single[::2], mode="edge")


def tabulate(surface: Surface) -> Leverage:
    (excess, floor), x, v = at_nodes(surface), _axis(surface.x), _axis(surface.v[1:])
    spread = np.maximum(np.ptp(excess, axis=(1, 2)), np.ptp(floor, axis=1))
    constant = spread <= 1e-12 * (excess.max(axis=(1, 2)) + floor.max(axis=1))
    coupled = surface.is_coupled and bool(floor.any())
    flat = np.stack([floor, floor], axis=1)
    tables = _bilinear(excess, x.nodes, v.nodes), _bilinear(flat, x.nodes, v.nodes[:2])
    return Leverage(x, v, *tables, floor.max(axis=1), coupled, constant, np.zeros(len(floor)))


def _bilinear(values: Floats, x: Floats, v: Floats) -> Floats:
    """From values (slices, nv, nx), return each cell's (a, b, c, d)."""
    b = np.diff(values, axis=2) / np.diff(x)
    lines = np.stack([values[:, :, :-1] - b * x[:-1], b], axis=3)
    by_v = np.diff(lines, axis=1) / np.diff(v)[:, None, None]
    cells = np.concatenate([lines[:, :-1] - by_v * v[:-1, None, None], by_v], axis=3)
    return np.ascontiguousarray(cells.reshape(len(values), -1, WIDTH))


def _axis(given: Floats) -> Axis:
    nodes = np.array(given) if len(given) > 1 else given[0] + np.arange(2.0)
    density = float(min(_BUCKETS / np.diff(nodes).min(), _MOST_BUCKETS / np.ptp(nodes)))
    buckets = ((nodes - nodes[0]) * density).astype(np.int64)
    first_cell = np.searchsorted(buckets[1:-1], np.arange(buckets[-1] + 2))
    return Axis(nodes, 1 / np.diff(nodes), first_cell.astype(np.uint32), density)


@kernel
def blank_reading(paths: int) -> Reading:
    width = -(-paths // WIDTH) * WIDTH
    rows, cells = np.empty((4, width)), np.empty((2, width), np.uint32)
    for p in range(width):
        rows[AT_X, p], rows[AT_V, p], cells[AT_X, p], cells[AT_V, p] = 0.0, 0.0, 0, 0
    return Reading(rows, cells)


@kernel
def locate(axis: Axis, points: Floats, held: Floats, cells: Cells) -> None:
    """Find each point's cell, and the point as held within the ends, beyond which L is flat."""
    nodes, _, first_cell, density = axis
    low, high, one = nodes[0], nodes[-1], np.uint64(1)
    for p in range(len(points)):
        y = points[p] if points[p] > low else low  # a NaN must not become an index
        y = y if y < high else high
        held[p], cells[p] = y, np.int32((y - low) * density)
    for p in range(len(points)):
        cell = np.uint64(first_cell[cells[p]])
        while held[p] > nodes[cell + one]:
            cell += one
        cells[p] = cell


@kernel
def evaluate(table: Floats, stride: int | np.int64, at: Reading) -> None:
    """Read a slice's table at the points that were last located.

    `stride` is its number of cells in x, or NO_V for the floor.
    """
    (reading, cells), step = at, np.uint64(stride)
    for first in range(0, reading.shape[1], WIDTH):
        p = np.uint64(first)
        q, r, s = p + np.uint64(1), p + np.uint64(2), p + np.uint64(3)
        a, b, c, d = transpose(
            load(table, cells[AT_V, p] * step + cells[AT_X, p], 0),
            load(table, cells[AT_V, q] * step + cells[AT_X, q], 0),
            load(table, cells[AT_V, r] * step + cells[AT_X, r], 0),
            load(table, cells[AT_V, s] * step + cells[AT_X, s], 0),
        )
        x = load(reading, AT_X, p)
        by_v = c + d * x
        found = a + b * x + load(reading, AT_V, p) * by_v
        store(reading, FOUND, p, if_less(found, 0.0, 0.0, found))
        store(reading, BY_V, p, by_v)


@kernel
def elasticity(v: float, held: float, level: float, by_v: float) -> float:
    """Return d ln L / d ln v, from L and its cell's slope. It is 0 where v had to be held."""
    return v * by_v / (level + 1e-300) if v == held else 0.0


@kernel
def read_levels(leverage: Leverage, slices: Ints, x: Floats, v: Floats, out: Floats) -> None:
    """Read L at each (time, path)."""
    at, stride = blank_reading(x.shape[1]), len(leverage.x.nodes) - 1
    for row in range(len(slices)):
        locate(leverage.v, v[row], at.rows[AT_V], at.cells[AT_V])
        locate(leverage.x, x[row], at.rows[AT_X], at.cells[AT_X])
        evaluate(leverage.excess[slices[row]], stride, at)
        for p in range(x.shape[1]):
            out[row, p] = at.rows[FOUND, p]
        evaluate(leverage.floor[slices[row]], NO_V, at)
        for p in range(x.shape[1]):
            out[row, p] += at.rows[FOUND, p]

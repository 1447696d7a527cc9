"""The surface's leverage L = sigma2 / v, laid out for looking up at many points at once.

L is held in two parts: the floor eta_bar^2 C, which V's noise drives, and the excess over it. In
each cell of the grid a part is a + b x + v (c + d x). Those four numbers fill one vector register,
so a lookup is one load, and four paths are evaluated together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SurfaceError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, if_less, load, store, transpose

Cells = NDArray[np.uint32]  # unsigned, so that Numba does not test for negative indices
# Constant indices are NumPy's, since Numba compiles a kernel once for each plain one that it gets.
Index = int | np.int64

# The rows of a group of lookups: three values of x, which share one of v.
CENTRE, BELOW, ABOVE, V = map(np.int64, range(4))

_BUCKETS_PER_CELL, _MAX_BUCKETS = 16, 2**16  # in an axis's narrowest cell, and in all
_ROUNDING = 1e-6  # a surface may have been stored in single precision


class Axis(NamedTuple):
    """Nodes, with equal buckets that find a cell without the branches of a bisection."""

    nodes: Floats  # (n,) at least two
    first_cell: Cells  # the lowest cell that each bucket touches
    density: float  # buckets per unit, from the first node


class Leverage(NamedTuple):
    x: Axis
    v: Axis
    excess: Floats  # (slices, cells in v * cells in x, 4)
    floor: Floats  # (slices, cells in x, 4) it does not depend on v
    coupled: bool  # whether the floor is other than eta_bar^2
    constant: Bools  # (slices,) one excess and one floor throughout, as under pure Heston
    max_floor: Floats  # (slices,)
    extra_steps: Floats  # (slices,) time steps that the pilot run adds to rough slices


class Lookups(NamedTuple):
    """Groups of points for each path, and a table's values there: (groups, 4, paths).

    The paths are padded to whole vectors.
    """

    points: Floats  # clipped to the grid, beyond which L is flat
    cells: Cells  # the cell of each point along its axis
    values: Floats  # the row V holds the derivative in v at the centre


def tabulate(surface: Surface) -> Leverage:
    (excess, floor), x, v = at_nodes(surface), _axis(surface.x), _axis(surface.v[1:])
    spread = np.maximum(np.ptp(excess, axis=(1, 2)), np.ptp(floor, axis=1))
    return Leverage(
        x,
        v,
        excess=_bilinear(excess, x.nodes, v.nodes),
        floor=_bilinear(np.stack([floor, floor], axis=1), x.nodes, v.nodes[:2]),
        coupled=surface.is_coupled and bool(floor.any()),
        constant=spread <= 1e-12 * (excess.max(axis=(1, 2)) + floor.max(axis=1)),
        max_floor=floor.max(axis=1),
        extra_steps=np.zeros(len(floor)),
    )


def at_nodes(surface: Surface) -> tuple[Floats, Floats]:
    """Return the excess (slices, nv, nx) and the floor (slices, nx), with two nodes or more."""
    values, floor = surface.leverage().transpose(0, 2, 1), surface.floor()
    if not np.all(values.min(axis=1) >= floor * (1 - _ROUNDING)):
        raise SurfaceError(
            "sigma2 falls below eta_bar^2 v times any coupling on this surface, so its correlation "
            "is beyond 1 and it cannot be simulated. Calibrate again."
        )
    single = [(0, 0), *((0, int(size == 1)) for size in values.shape[1:])]
    excess = np.pad(np.maximum(values - floor[:, None], 0.0), single, mode="edge")
    return np.array(excess, order="C"), np.pad(floor, single[::2], mode="edge")


def _bilinear(values: Floats, x: Floats, v: Floats) -> Floats:
    """From values (slices, nv, nx), return each cell's (a, b, c, d)."""
    b = np.diff(values, axis=2) / np.diff(x)
    lines = np.stack([values[:, :, :-1] - b * x[:-1], b], axis=3)
    by_v = np.diff(lines, axis=1) / np.diff(v)[:, None, None]
    cells = np.concatenate([lines[:, :-1] - by_v * v[:-1, None, None], by_v], axis=3)
    return np.ascontiguousarray(cells.reshape(len(values), -1, WIDTH))


def _axis(given: Floats) -> Axis:
    nodes = np.array(given) if len(given) > 1 else given[0] + np.arange(2.0)
    density = float(min(_BUCKETS_PER_CELL / np.diff(nodes).min(), _MAX_BUCKETS / np.ptp(nodes)))
    buckets = ((nodes - nodes[0]) * density).astype(np.int64)
    first_cell = np.searchsorted(buckets[1:-1], np.arange(buckets[-1] + 2))
    return Axis(nodes, first_cell.astype(np.uint32), density)


@kernel
def new_lookups(groups: int, paths: int) -> Lookups:
    """Return lookups in the first cell of v, where those of the floor must stay."""
    shape = (groups, 4, -(-paths // WIDTH) * WIDTH)
    return Lookups(np.zeros(shape), np.zeros(shape, np.uint32), np.zeros(shape))


@kernel
def locate(axis: Axis, at: Lookups, group: Index, row: Index) -> None:
    """Clip one row of points to the axis, and find their cells."""
    nodes, first_cell, density = axis
    points, cells = at.points[group, row], at.cells[group, row]
    low, high, one = nodes[0], nodes[-1], np.uint64(1)
    for p in range(len(points)):
        y = points[p] if points[p] > low else low  # a NaN must not become an index
        y = y if y < high else high
        points[p], cells[p] = y, np.int32((y - low) * density)
    for p in range(len(points)):
        cell = np.uint64(first_cell[cells[p]])
        while points[p] > nodes[cell + one]:
            cell += one
        cells[p] = cell


@kernel
def evaluate(axis: Axis, table: Floats, at: Lookups, group: Index, row: Index) -> None:
    """Find the values of one slice's table at a row of x. That row and V's must be located."""
    points, cells, values = at.points[group], at.cells[group], at.values[group]
    stride = np.uint64(len(axis.nodes) - 1)
    for first in range(0, points.shape[1], WIDTH):
        p = np.uint64(first)
        q, r, s = p + np.uint64(1), p + np.uint64(2), p + np.uint64(3)
        a, b, c, d = transpose(
            load(table, cells[V, p] * stride + cells[row, p], 0),
            load(table, cells[V, q] * stride + cells[row, q], 0),
            load(table, cells[V, r] * stride + cells[row, r], 0),
            load(table, cells[V, s] * stride + cells[row, s], 0),
        )
        x = load(points, row, p)
        by_v = c + d * x
        value = a + b * x + load(points, V, p) * by_v
        store(values, row, p, if_less(value, 0.0, 0.0, value))
        if row == CENTRE:
            store(values, V, p, by_v)


@kernel
def slopes_in_x(axis: Axis, table: Floats, at: Lookups, group: Index, out: Floats) -> None:
    """Set `out` (3, paths) to the table's derivatives in x at a group's three points."""
    points, cells, stride = at.points[group], at.cells[group], np.uint64(len(axis.nodes) - 1)
    low, high = axis.nodes[0], axis.nodes[-1]
    for row in range(3):
        for p in range(out.shape[1]):
            cell = cells[V, p] * stride + cells[row, p]
            out[row, p] = table[cell, 1] + table[cell, 3] * points[V, p]
        for p in range(out.shape[1]):
            out[row, p] = out[row, p] if low < points[row, p] < high else 0.0


@kernel
def leverage_at(leverage: Leverage, slices: Ints, x: Floats, v: Floats) -> Floats:
    """Return L at each (time, path)."""
    n, out = x.shape[1], np.zeros(x.shape)
    at = new_lookups(2, n)
    for group, table in enumerate((leverage.excess, leverage.floor)):
        for k in range(len(slices)):
            for p in range(n):
                at.points[group, CENTRE, p], at.points[group, V, p] = x[k, p], v[k, p]
            if group == 0:
                locate(leverage.v, at, group, V)
            locate(leverage.x, at, group, CENTRE)
            evaluate(leverage.x, table[slices[k]], at, group, CENTRE)
            for p in range(n):
                out[k, p] += at.values[group, CENTRE, p]
    return out

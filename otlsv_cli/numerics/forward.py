"""Forward sweeps: the transposes of the backward ADI schemes, which carry probability mass.

Each solves in v first and then in x. The other order is not the transpose, and blows up on long
steps. The schemes are those of in 't Hout and Foulon (2010), written for the change over a step,
with P = (I - theta dt A1) (I - theta dt A2).
"""

from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import adi, operators, stage
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, magnitude, spread, store, total
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.threads import in_chunks

CRAIG_SNEYD_THETA = 1 / 3
_MAX_LEAK = 1e-14  # of the mass, or of the forward, in a step: the rounding of a few steps


class Work(NamedTuple):
    """The probability mass, and the work arrays of a step."""

    mass: Floats  # (nx, nv)
    ratios: Floats  # the factors in x of the last step
    spare: Floats
    solved: Floats  # q, the mass in the middle of the last step, between two vectors of zeros
    factors: Floats
    columns: Floats
    flows: Floats

    @classmethod
    def empty(cls, mesh: Mesh) -> "Work":
        _, nx, nv = mesh.shape
        shapes = *[(nx, nv)] * 3, (nx, nv + 2 * WIDTH), (3, nv), (nv, stage.ROWS), (2, nv)
        return cls(*(aligned(*shape) for shape in shapes))

    @classmethod
    def today(cls, mesh: Mesh) -> "Work":
        work = cls.empty(mesh)
        work.mass[mesh.origin] = 1.0
        return work

    @property
    def middle(self) -> Floats:
        return self.solved[:, WIDTH:-WIDTH]


def aligned(rows: int, columns: int, first: int = 0) -> Floats:
    """Return zeros whose element `first` starts a cache line, so that no vector straddles two."""
    buffer = np.zeros(rows * columns + 8)
    start = -(buffer.ctypes.data + 8 * first) % 64 // 8
    return buffer[start : start + rows * columns].reshape(rows, columns)


def douglas_sweep(mesh: Mesh, sigma2: Floats, weights: Floats) -> Floats:
    """Step mass by p + dt A^T q, with q = P^-T p, and return its law in x at each time: (n, nx).

    `sigma2` is (n, nx, nv). `weights`, of that shape, receives q: what one unit of running cost
    on each node and step adds to the value today.
    """
    laws, work = np.empty(mesh.shape[:2]), Work.today(mesh)
    _douglas(*mesh.by_node, mesh.dt, mesh.implicitness, sigma2, *work, weights, laws)
    return laws


def surface_sweep(mesh: Mesh, surface: Surface) -> Floats:
    """Return the law in x at the end of each step, (n, nx), under a saved surface."""
    solver = ForwardSolver(surface, mesh)
    for steps in in_chunks(range(len(mesh.dt)), solver.mass.size):
        solver.advance(steps.start, steps.stop)
    return solver.laws


class ForwardSolver:
    """Steps `mass` under a saved surface. It starts as today's, and may be set between calls.

    The scheme is modified Craig-Sneyd, of second order, and Douglas on fully implicit steps.
    """

    def __init__(self, surface: Surface, mesh: Mesh, keeps_sigma2: bool = False) -> None:
        self._mesh, self._slices = mesh, surface.slices(mesh.t)
        self._work = work = Work.today(mesh)
        coupling = surface.coupling_at(mesh.x)
        used = None if coupling is None else coupling[: self._slices[-1] + 1]
        self._slope = operators.coupled_by_node(mesh.stencils.slope[0], used)
        self._lookup = leverage_lookup(surface, mesh.x, mesh.v)
        self._halfway = aligned(len(surface.x), mesh.shape[2])
        self._payoff_size = np.exp(np.maximum(mesh.x, 0.0))  # a call's grows with the spot
        self.mass, self.middle, self.laws = work.mass, work.middle, np.zeros(mesh.shape[:2])
        self.sigma2 = np.zeros(work.mass.shape) if keeps_sigma2 else work.ratios  # of the last step

    def advance(self, first: int, last: int) -> Floats:
        """Move the mass from the time t[first] to t[last], and return its law in x."""
        mesh, steps = self._mesh, slice(first, last)
        gamma, _, cross, along_v = mesh.by_node
        saved, x_below, x_share, to_v, v_weights = self._lookup
        operator = gamma, self._slope, cross, along_v[steps]
        times = mesh.dt[steps], mesh.implicitness[steps]
        lookup = saved, x_below, x_share, to_v[steps], v_weights[steps], self._slices[steps]
        low, high = np.flatnonzero(self.mass.any(axis=1))[[0, -1]] if self.mass.any() else (0, 0)
        reach = int(low), int(high) + 1
        work = self._halfway, self.sigma2, *self._work
        self.laws[steps] = 0.0
        craig_sneyd_steps(
            *operator, *times, *lookup, *reach, self._payoff_size, *work, self.laws[steps]
        )
        return np.asarray(self.laws[last - 1])


def leverage_lookup(
    surface: Surface, x: Floats, v: Floats
) -> tuple[Floats, Ints, Floats, Ints, Floats]:
    """Return what `interpolate` needs to find sigma2 on x (nx,) and each step's v (n, nv)."""
    v_below, v_share = operators.bracket(surface.v[1:], v)
    to_v = v_below[:, None] + np.array([[1], [min(2, len(surface.v) - 1)]])
    v_weights, upper = (1 / surface.v[1:]).take(to_v - 1), v_share * v
    v_weights[:, 0] *= v - upper
    v_weights[:, 1] *= upper
    return surface.sigma2, *operators.bracket(surface.x, x), to_v, v_weights


@kernel
def interpolate(
    saved: Floats,
    x_below: Ints,
    x_share: Floats,
    to_v: Ints,
    v_weights: Floats,
    halfway: Floats,
    sigma2: Floats,
) -> None:
    """Carry one time's sigma2 onto another grid, first in v (into `halfway`) and then in x."""
    nx, nv = sigma2.shape
    lowest, highest = max(x_below[0], 0), min(x_below[nx - 1] + 2, len(saved))  # x is in order
    for j in range(nv):
        first, second = max(to_v[0, j], 0), max(to_v[1, j], 0)
        a, b = v_weights[0, j], v_weights[1, j]
        for i in range(lowest, highest):
            halfway[i, j] = a * saved[i, first] + b * saved[i, second]
    for i in range(nx):
        below, share = x_below[i], x_share[i]
        for j in range(0, nv, WIDTH):
            low = load(halfway, below, j)
            store(sigma2, i, j, low + share * (load(halfway, below + 1, j) - low))


@kernel
def _sum_over_v(mass: Floats, law: Floats) -> None:
    for i in range(mass.shape[0]):
        row = spread(0.0)
        for j in range(0, mass.shape[1], WIDTH):
            row = row + load(mass, i, j)
        law[i] = total(row)


@kernel
def douglas_step(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    sigma2: Floats,
    dt: float,
    implicit: float,
    mass: Floats,
    ratios: Floats,
    spare: Floats,
    solved: Floats,
    factors: Floats,
    columns: Floats,
    flows: Floats,
) -> None:
    """The stencils are as in `Mesh.by_node`, and the last arguments are a `Work`."""
    adi.factor_v(along_v, implicit, factors)
    stage.factor(gamma, sigma2, implicit, ratios)
    stage.eliminate(gamma, implicit, ratios, factors, mass, columns, spare)
    stage.substitute(gamma, implicit, ratios, dt / implicit, mass, spare, flows, solved, mass)
    stage.add_v(slope, cross, along_v, dt, dt, solved, mass)


@kernel
def _douglas(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    dt: Floats,
    implicitness: Floats,
    sigma2: Floats,
    mass: Floats,
    ratios: Floats,
    spare: Floats,
    solved: Floats,
    factors: Floats,
    columns: Floats,
    flows: Floats,
    weights: Floats,
    laws: Floats,
) -> None:
    for k in range(len(dt)):
        implicit, weight = dt[k] * implicitness[k], weights[k]
        mixed_x = slope[min(k, len(slope) - 1)]
        douglas_step(
            gamma, mixed_x, cross, along_v[k], sigma2[k], dt[k], implicit,
            mass, ratios, spare, solved, factors, columns, flows,
        )  # fmt: skip
        _sum_over_v(mass, laws[k])
        for i in range(weight.shape[0]):
            for j in range(0, weight.shape[1], WIDTH):
                store(weight, i, j, load(solved, i, j + WIDTH))


@kernel
def craig_sneyd_steps(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    dt: Floats,
    implicitness: Floats,
    saved: Floats,
    x_below: Ints,
    x_share: Floats,
    to_v: Ints,
    v_weights: Floats,
    slices: Ints,
    low: int,
    high: int,
    payoff_size: Floats,
    halfway: Floats,
    sigma2: Floats,
    mass: Floats,
    ratios: Floats,
    spare: Floats,
    solved: Floats,
    factors: Floats,
    columns: Floats,
    flows: Floats,
    laws: Floats,
) -> None:
    """p + dt A^T P^-T (p + dt B^T P^-T p), where B = A0 / 2 + (1/2 - theta) (A1 + A2).

    Only the rows from `low` to `high` have mass. They widen as it spreads, and a step that would
    leak from them is begun again on more.
    """
    k, (nx, nv) = 0, mass.shape
    while k < len(dt):
        step, implicit, is_douglas = dt[k], dt[k] * implicitness[k], implicitness[k] == 1.0
        rows, mixed_x = gamma[low:high], slope[min(slices[k], len(slope) - 1), low:high]
        p, by_pivot, part, q = mass[low:high], ratios[low:high], spare[low:high], solved[low:high]
        below, share, variance = x_below[low:high], x_share[low:high], sigma2[low:high]
        interpolate(saved[slices[k]], below, share, to_v[k], v_weights[k], halfway, variance)
        adi.factor_v(along_v[k], implicit, factors)
        stage.factor(rows, variance, implicit, by_pivot)
        stage.eliminate(rows, implicit, by_pivot, factors, p, columns, part)
        rest = step if is_douglas else 0.5 * step - implicit
        stage.substitute(rows, implicit, by_pivot, rest / implicit, p, part, flows, q, part)
        falling = rising = spread(0.0)
        for j in range(0, nv, WIDTH):
            falling = falling + magnitude(load(flows, 0, j))
            rising = rising + magnitude(load(flows, 1, j))
        # The ends of the whole grid have no gamma, so nothing leaks there.
        down = total(falling) * step * abs(gamma[low, 1]) * payoff_size[low] / _MAX_LEAK
        up = total(rising) * step * abs(gamma[high - 1, 1]) * payoff_size[high - 1] / _MAX_LEAK
        if (down > 1.0 and low > 0) or (up > 1.0 and high < nx):
            more = WIDTH + (high - low) // 4
        else:
            stage.add_v(mixed_x, cross, along_v[k], step if is_douglas else step / 2, rest, q, part)
            if is_douglas:
                for i in range(high - low):
                    for j in range(0, nv, WIDTH):
                        store(p, i, j, load(part, i, j))
            else:
                stage.eliminate(rows, implicit, by_pivot, factors, part, columns, part)
                stage.substitute(rows, implicit, by_pivot, step / implicit, p, part, flows, q, p)
                stage.add_v(mixed_x, cross, along_v[k], step, step, q, p)
            _sum_over_v(p, laws[k, low:high])
            k, more = k + 1, WIDTH + (high - low) // 64
        low, high = max(low - more * (down > 0.01), 0), min(high + more * (up > 0.01), nx)

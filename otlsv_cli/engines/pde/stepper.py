"""Steps of the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009), and their transposes.

With P = (I - theta dt A1) (I - theta dt A2) and B = A0 / 2 + (1/2 - theta) (A1 + A2), a value
steps back by u + P^-1 (I + dt B P^-1) (dt A u + source). Fully implicit steps drop B, which
leaves Douglas's scheme.
"""

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.model.surface import Gradient
from otlsv_cli.numerics import adi, operators, spot
from otlsv_cli.numerics.forward import aligned, interpolate, leverage_lookup
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH
from otlsv_cli.numerics.threads import in_spells


class _Stepper:
    """The operators of a grid's steps, and work arrays, in the order that the kernels take them."""

    def __init__(self, grid: Grid, transposed: bool) -> None:
        mesh, surface = grid.mesh, grid.surface
        (_, nx, nv), self._slices = mesh.shape, surface.slices(mesh.t)
        y = mesh.x[None] if grid.moving is None else (grid.moving[1:] + grid.moving[:-1]) / 2
        moneyness = y - (grid.forward[1:] + grid.forward[:-1])[:, None] / 2
        saved, self._below, self._share, *to_v = leverage_lookup(surface, moneyness, mesh.v)
        self._coupling = None  # (n, nx) on each step's nodes
        if surface.coupling is not None:
            low, high = (surface.coupling[self._slices[:, None], self._below + n] for n in (0, 1))
            self._coupling = low + self._share * (high - low)
        self._backward_x, drift, floors = _along_x(grid, y, self._coupling)
        stencils = self._backward_x, mesh.cross, mesh.along_v
        along_x, cross, along_v = map(operators.transpose, stencils) if transposed else stencils

        self._grid, self.sigma2 = grid, aligned(nx, nv)  # sigma2 is that of the last step
        # Fields with two more zeros after each row, which keep every row's vectors aligned.
        self._fields = aligned(4 * nx, nv + 4, 1).reshape(4, nx, -1)
        halfway, factors, columns = map(np.empty, [(len(surface.x), nv), (3, nv), (nv, WIDTH)])
        self._arguments = (
            *(mesh.dt, mesh.implicitness, along_x, drift, floors, cross, along_v),
            *(saved, self._slices, self._below, self._share, *to_v),
            *(halfway, self.sigma2, self._fields, factors, columns),
        )


class Backward(_Stepper):
    """Steps a value back in place.

    `earnings` is a source on each step and node, as a constant and a multiple of sigma2:
    (2, n, nx). Or else `gains` is what exercise gives at the start of each step. `middles`
    receives, for each step, the blend of stages that A1 acted on.
    """

    def __init__(
        self,
        grid: Grid,
        value: Floats,
        earnings: Floats | None = None,
        gains: Floats | None = None,
        middles: Floats | None = None,
    ) -> None:
        super().__init__(grid, transposed=False)
        # The premium is the rate at which exercise added value on the last step.
        source, self.premium = grid.mesh.work(2)
        self._own = (
            value[None],
            source,
            np.zeros((0, 0, 0)) if earnings is None else earnings,
            np.zeros((0, 0)) if gains is None else gains,
            self.premium[None],
            np.zeros((0, 0, 0, 0)) if middles is None else middles[None],
        )

    def carry(self, stop: int, start: int) -> None:
        """Go from the time t[stop] back to t[start]."""
        for steps in in_spells(range(stop - 1, start - 1, -1), self.sigma2.size):
            _backward_steps(steps.start, steps.stop, *self._arguments, *self._own)


class Forward(_Stepper):
    """Steps masses forward in place: (layers, nx, nv + 2)."""

    def __init__(self, grid: Grid, masses: Floats) -> None:
        super().__init__(grid, transposed=True)
        self.worth = self._fields[2, :, :-2]  # of a unit of source on the last step
        self._masses = masses
        self._own = tuple(np.zeros((0,) * rank) for rank in (4, 3, 2, 2, 3, 3))

    def carry(self, start: int, stop: int) -> None:
        """Go from the time t[start] to t[stop]."""
        for steps in in_spells(range(start, stop), self._masses.size):
            _forward_steps(steps.start, steps.stop, *self._arguments, self._masses, *self._own)


class Gathering(Forward):
    """Steps a mass forward, and adds to the price's gradient on the way.

    `middles` are those of `Backward`, and `shares` its earnings per sigma2 and per year.
    """

    def __init__(
        self,
        grid: Grid,
        mass: Floats,
        middles: Floats,
        gradient: Gradient,
        shares: Floats | None = None,
    ) -> None:
        super().__init__(grid, mass[None])
        shares = np.zeros((1, len(grid.mesh.x))) if shares is None else shares
        self._mixed = np.zeros((0, 0) if self._coupling is None else self._coupling.shape)
        mixed = self._mixed[None][: len(self._mixed)]
        self._gradient, stencils = gradient, (self._backward_x, grid.mesh.cross)
        self._own = middles[None], *stencils, shares, gradient.packed, mixed

    def carry(self, start: int, stop: int) -> None:
        super().carry(start, stop)
        saved, steps = self._grid.surface.coupling, slice(start, stop)
        if saved is not None and self._coupling is not None:
            per_coupling = self._mixed[steps] / (2 * self._coupling[steps])
            rows, below, share = self._slices[steps, None], self._below[steps], self._share[steps]
            for nodes, weight in ((below, 1 - share), (below + 1, share)):
                parts = weight * per_coupling * saved[rows, nodes]
                np.add.at(self._gradient.log_coupling, (rows, nodes), parts)


def _along_x(grid: Grid, y: Floats, coupling: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Return each step's stencils, drift and least sigma2 by the ends, given its middle's nodes."""
    mesh, spots = grid.mesh, np.exp(y)
    gamma, slope = operators.gamma(y), spots[:, None] * operators.first_derivative(spots)
    drift, drifting = np.diff(grid.forward) / mesh.dt, slope
    if grid.moving is not None:  # each node has a drift of its own
        own = drift[:, None] - np.diff(grid.moving, axis=0) / mesh.dt[:, None]
        drift, drifting = np.ones(len(drift)), slope * own[:, None]
    # Where the drift leaves an end, a negative weight on that end would send ripples inward.
    least = [-drift * drifting[:, side, i] / gamma[:, side, i] for side, i in ((0, 1), (2, -2))]
    mixed = slope if coupling is None else slope * np.sqrt(coupling)[:, None]
    along_x = np.concatenate(np.broadcast_arrays(gamma, drifting, mixed), axis=1)
    return np.ascontiguousarray(along_x), drift, np.column_stack(least)


@kernel
def _backward_steps(
    first: int,
    stop: int,
    dt: Floats,
    theta: Floats,
    along_x: Floats,
    drift: Floats,
    floors: Floats,
    cross: Floats,
    along_v: Floats,
    saved: Floats,
    slices: Ints,
    x_below: Ints,
    x_share: Floats,
    to_v: Ints,
    v_weights: Floats,
    halfway: Floats,
    sigma2: Floats,
    fields: Floats,
    factors: Floats,
    columns: Floats,
    values: Floats,
    source: Floats,
    earnings: Floats,
    gains: Floats,
    premium: Floats,
    middles: Floats,
) -> None:
    """Take the steps from `first` down to, but not including, `stop`. An empty array is unused."""
    pivots, right, solved, zeros = fields[0], fields[1], fields[2], fields[3]
    turned = 0
    for k in range(first, stop, -1):
        in_x, in_v, pull = along_x[min(k, len(along_x) - 1)], along_v[k], drift[k]
        step, implicit, rest = dt[k], dt[k] * theta[k], dt[k] * (0.5 - theta[k])
        interpolate(
            saved[slices[k]], x_below[k], x_share[k], to_v[k], v_weights[k], halfway, sigma2
        )
        spot.raise_ends(floors[k], sigma2)
        adi.factor_v(in_v, implicit, factors)
        spot.factor(in_x, pull, sigma2, turned, implicit, pivots)
        if len(earnings):
            spot.feed(earnings[0, k], earnings[1, k], sigma2, source)
        for layer in range(len(values)):
            value = values[layer]
            if len(gains):
                spot.add(zeros, step, premium[layer], source)
            spot.apply(in_x, pull, sigma2, cross, in_v, step, step, value, source, right)
            if theta[k] < 1:
                spot.solve(in_x, pull, sigma2, turned, implicit, pivots, right, solved)
                adi.solve_v(factors, solved, columns, solved)
                spot.apply(in_x, pull, sigma2, cross, in_v, step / 2, rest, solved, right, right)
            if len(middles):
                weight = 0.5 - theta[k] if theta[k] < 1 else 0.0
                spot.add(value, weight, solved, middles[layer, k])
            spot.solve(in_x, pull, sigma2, turned, implicit, pivots, right, solved)
            if len(middles):
                spot.add(middles[layer, k], theta[k], solved, middles[layer, k])
            adi.solve_v(factors, solved, columns, solved)
            spot.add(value, 1.0, solved, value)
            if len(gains):
                spot.exercise(gains[k], step, source, value, premium[layer])


@kernel
def _forward_steps(
    first: int,
    stop: int,
    dt: Floats,
    theta: Floats,
    along_x: Floats,
    drift: Floats,
    floors: Floats,
    cross: Floats,
    along_v: Floats,
    saved: Floats,
    slices: Ints,
    x_below: Ints,
    x_share: Floats,
    to_v: Ints,
    v_weights: Floats,
    halfway: Floats,
    sigma2: Floats,
    fields: Floats,
    factors: Floats,
    columns: Floats,
    masses: Floats,
    middles: Floats,
    backward_x: Floats,
    backward_cross: Floats,
    shares: Floats,
    gradient: Floats,
    mixed: Floats,
) -> None:
    """Take the transposed steps from `first` up to `stop`. Given `middles`, add to the gradient."""
    pivots, right, solved, zeros = fields[0], fields[1], fields[2], fields[3]
    turned = 1
    for k in range(first, stop):
        row = min(k, len(along_x) - 1)
        in_x, in_v, pull = along_x[row], along_v[k], drift[k]
        step, implicit, rest = dt[k], dt[k] * theta[k], dt[k] * (0.5 - theta[k])
        interpolate(
            saved[slices[k]], x_below[k], x_share[k], to_v[k], v_weights[k], halfway, sigma2
        )
        spot.raise_ends(floors[k], sigma2)
        adi.factor_v(in_v, implicit, factors)
        spot.factor(in_x, pull, sigma2, turned, implicit, pivots)
        for layer in range(len(masses)):
            mass = masses[layer]
            adi.solve_v(factors, mass, columns, right)
            spot.solve(in_x, pull, sigma2, turned, implicit, pivots, right, solved)
            if theta[k] < 1:
                spot.apply_solved(
                    in_x, cross, in_v, implicit, step / 2, rest, right, solved, mass, right
                )
                adi.solve_v(factors, right, columns, right)
                spot.solve(in_x, pull, sigma2, turned, implicit, pivots, right, solved)
            spot.apply_solved(in_x, cross, in_v, implicit, step, step, right, solved, mass, mass)
            if len(middles):
                middle, direct = middles[layer, k], shares[min(k, len(shares) - 1)]
                spot.scatter(
                    backward_x[row], middle, direct, solved, step,
                    x_below[k], x_share[k], to_v[k], v_weights[k], halfway, gradient[slices[k]],
                )  # fmt: skip
                if len(mixed):  # how much of the step's change is due to A0
                    spot.apply(
                        backward_x[row], 0.0, sigma2, backward_cross, in_v,
                        step, 0.0, middle, zeros, right,
                    )  # fmt: skip
                    spot.dot_rows(solved, right, mixed[layer, k])

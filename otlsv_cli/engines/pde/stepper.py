"""Steps of the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009), and their transposes.

With P = (I - theta dt A1) (I - theta dt A2) and B = A0 / 2 + (1/2 - theta) (A1 + A2), a value
steps back by u + P^-1 (I + dt B P^-1) (dt A u + source). Fully implicit steps drop B, which
leaves Douglas's scheme.
"""

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.model.surface import Gradient
from otlsv_cli.numerics import adi, operators, spot
from otlsv_cli.numerics.forward import aligned, interpolate, leverage_lookup
from otlsv_cli.numerics.lanes import WIDTH
from otlsv_cli.numerics.routine import Each, Routine
from otlsv_cli.numerics.threads import in_spells


class _Stepper:
    """Lists the calls that make up a step, beginning with those that set its operators up."""

    def __init__(self, grid: Grid, transposed: bool) -> None:
        mesh, surface = grid.mesh, grid.surface
        (steps, nx, nv), self._slices = mesh.shape, surface.slices(mesh.t)
        y = mesh.x[None] if grid.moving is None else (grid.moving[1:] + grid.moving[:-1]) / 2
        moneyness = y - (grid.forward[1:] + grid.forward[:-1])[:, None] / 2
        saved, self._below, self._share, *to_v = leverage_lookup(surface, moneyness, mesh.v)
        self._coupling = None  # (n, nx) on each step's nodes
        if surface.coupling is not None:
            low, high = (surface.coupling[self._slices[:, None], self._below + n] for n in (0, 1))
            self._coupling = low + self._share * (high - low)
        self._backward_x, drift, least = _along_x(grid, y, self._coupling)
        stencils = self._backward_x, mesh.cross, mesh.along_v
        along_x, cross, along_v = map(operators.transpose, stencils) if transposed else stencils

        self.sigma2 = aligned(nx, nv)  # on the last step
        self._grid, self._routine, self._turned = grid, Routine(steps), int(transposed)
        # Fields with two more zeros after each row, which keep every row's vectors aligned.
        self._pivots, self._right, self._solved = aligned(3 * nx, nv + 4, 1).reshape(3, nx, -1)
        self._factors = np.empty((3, mesh.shape[2]))
        self._columns = np.empty((mesh.shape[2], WIDTH))
        halfway = np.empty((len(surface.x), nv))
        self._lookups = *map(Each, (self._below, self._share, *to_v)), halfway
        self._a1 = Each(along_x), Each(drift), self.sigma2
        self._others, self._dt = (cross, Each(along_v)), Each(mesh.dt)
        self._implicit, self._corrected = Each(mesh.dt * mesh.implicitness), mesh.implicitness < 1
        self._b = Each(mesh.dt / 2), Each(mesh.dt * (0.5 - mesh.implicitness))

        call = self._routine.call
        call(interpolate, Each(saved, self._slices), *self._lookups, self.sigma2)
        call(spot.raise_ends, Each(least), self.sigma2)
        call(adi.factor_v, Each(along_v), self._implicit, self._factors)
        call(spot.factor, *self._a1, self._turned, self._implicit, self._pivots)

    def _run(self, steps: range) -> None:
        for spell in in_spells(steps, self.sigma2.size):
            self._routine.run(spell)

    def _solve_x(self, right: Floats, on: Bools | None = None) -> None:
        fields = self._pivots, right, self._solved
        self._routine.call(spot.solve, *self._a1, self._turned, self._implicit, *fields, on=on)

    def _solve_v(self, right: Floats, out: Floats, on: Bools | None = None) -> None:
        self._routine.call(adi.solve_v, self._factors, right, self._columns, out, on=on)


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
        call, solved, corrected = self._routine.call, self._solved, self._corrected
        theta, right = grid.mesh.implicitness, self._right
        # The premium is the rate at which exercise added value on the last step.
        nothing, source, self.premium = grid.mesh.work(3)
        if earnings is not None:
            call(spot.feed, *map(Each, earnings), self.sigma2, source)
        if gains is not None:
            call(spot.add, nothing, self._dt, self.premium, source)
        call(spot.apply, *self._a1, *self._others, self._dt, self._dt, value, source, right)
        self._solve_x(right, corrected)
        self._solve_v(solved, solved, corrected)
        if middles is not None:
            call(spot.add, value, Each((0.5 - theta) * corrected), solved, Each(middles))
        call(spot.apply, *self._a1, *self._others, *self._b, solved, right, right, on=corrected)
        self._solve_x(right)
        if middles is not None:
            call(spot.add, Each(middles), Each(theta), solved, Each(middles))
        self._solve_v(solved, solved)
        call(spot.add, value, 1.0, solved, value)
        if gains is not None:
            call(spot.exercise, Each(gains), self._dt, source, value, self.premium)

    def carry(self, stop: int, start: int) -> None:
        """Go from the time t[stop] back to t[start]."""
        self._run(range(stop - 1, start - 1, -1))


class Forward(_Stepper):
    """Steps masses forward in place."""

    def __init__(self, grid: Grid, *masses: Floats) -> None:
        super().__init__(grid, transposed=True)
        self.worth = self._solved[:, :-2]  # of a unit of source on the last step, to the last mass
        call, solved, right = self._routine.call, self._solved, self._right
        corrected, terms = self._corrected, (self._a1[0], *self._others, self._implicit)
        for mass in masses:
            self._solve_v(mass, right)
            self._solve_x(right)
            call(spot.apply_solved, *terms, *self._b, right, solved, mass, right, on=corrected)
            self._solve_v(right, right, corrected)
            self._solve_x(right, corrected)
            call(spot.apply_solved, *terms, self._dt, self._dt, right, solved, mass, mass)

    def carry(self, start: int, stop: int) -> None:
        """Go from the time t[start] to t[stop]."""
        self._run(range(start, stop))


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
        super().__init__(grid, mass)
        call, mesh, along_x = self._routine.call, grid.mesh, Each(self._backward_x)
        direct = Each(np.zeros((1, len(mesh.x))) if shares is None else shares)
        saved, self._gradient = Each(gradient.packed, self._slices), gradient
        call(
            spot.scatter,
            along_x,
            Each(middles),
            direct,
            self._solved,
            self._dt,
            *self._lookups,
            saved,
        )
        if self._coupling is not None:
            self._mixed, nothing = np.empty(self._coupling.shape), mesh.work(1)[0]
            a0 = along_x, 0.0, self.sigma2, mesh.cross, self._others[1], self._dt, 0.0
            call(spot.apply, *a0, Each(middles), nothing, self._right)
            call(spot.dot_rows, self._solved, self._right, Each(self._mixed))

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

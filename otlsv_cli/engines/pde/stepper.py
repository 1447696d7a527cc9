"""Steps of the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009), and their transposes.

With P = (I - theta dt A1) (I - theta dt A2) and B = A0 / 2 + (1/2 - theta) (A1 + A2), a value
steps back by u + P^-1 (I + dt B P^-1) (dt A u + source). Fully implicit steps drop B, which
leaves Douglas's scheme.

Values and masses have the shape (layers, nx, nv + 2). The layers share each step's operators.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.model.surface import Gradient
from otlsv_cli.numerics import adi, operators
from otlsv_cli.numerics.forward import aligned, interpolate, leverage_lookup
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH
from otlsv_cli.numerics.threads import checkpoint, in_chunks
from otlsv_cli.products.declaration import Claim


class Tape(NamedTuple):
    """What the gradient needs from a run of backward steps: (steps, layers, nx, nv + 2)."""

    middles: Floats  # the blend of each step's stages that A1 acted on
    exercised: Bools  # at each step's start; empty but for an American


class _Stepper:
    """The operators of a grid's steps, and work arrays, in the order that the kernels take them."""

    def __init__(self, grid: Grid, transposed: bool) -> None:
        mesh, surface = grid.mesh, grid.surface
        (_, nx, nv), self._slices = mesh.shape, surface.slices(mesh.t)
        y = mesh.x[None] if grid.moving is None else (grid.moving[1:] + grid.moving[:-1]) / 2
        moneyness = y - (grid.forward[1:] + grid.forward[:-1])[:, None] / 2
        saved, below, share, to_v, v_weights = leverage_lookup(surface, moneyness, mesh.v)
        self._below, self._share = below, share
        self._coupling = None  # (n, nx) on each step's nodes
        if surface.coupling is not None:
            low, high = (surface.coupling[self._slices[:, None], below + n] for n in (0, 1))
            self._coupling = low + share * (high - low)
        self._backward_x, drift, floors = _along_x(grid, y, self._coupling)
        stencils = self._backward_x, mesh.cross, mesh.along_v
        along_x, cross, along_v = map(operators.transpose, stencils) if transposed else stencils

        self._grid, self.sigma2 = grid, aligned(nx, nv)  # sigma2 is that of the last step
        # Fields with two more zeros after each row, which keep every row's vectors aligned.
        self._fields = aligned(4 * nx, nv + 4, 1).reshape(4, nx, -1)
        halfway, factors, columns = map(np.empty, [(len(surface.x), nv), (3, nv), (nv, WIDTH)])
        steps = mesh.dt, mesh.implicitness, along_x, drift, floors, cross, along_v
        lookup = saved, self._slices, below, share, to_v, v_weights
        self._arguments = *steps, *lookup, halfway, self.sigma2, self._fields, factors, columns


class Backward(_Stepper):
    """Steps a claim's values back, with what it earns and any exercise on every step."""

    def __init__(self, grid: Grid, claim: Claim, *, records: bool = False) -> None:
        super().__init__(grid, transposed=False)
        self._records, self._american = records, claim.american
        self.tapes: dict[int, Tape] = {}  # by the first step of each run, if it records
        self._sources = grid.mesh.work(1)[0], _earnings(grid, claim), _gains(grid, claim)
        self._premium = _empty(3)  # the rate at which exercise added value on the last step
        # Exercise earns interest, so on a clock that rate jumps with the weight of the day.
        pace = grid.surface.interest_pace(grid.mesh.t)
        self._pace_ratios = pace[:-1] / pace[1:]
        self._pace_jumps = np.flatnonzero(~np.isclose(self._pace_ratios, 1.0) & claim.american) + 1

    def carry(self, values: Floats, start: int, stop: int) -> None:
        """Go in place from the time t[stop] back to t[start]."""
        # What exercise earns after an event is no guide to what it earns before.
        self._premium = np.zeros_like(values) if self._american else _empty(3)
        middles = np.zeros((self._records * (stop - start), *values.shape))
        tape = Tape(middles, np.zeros(middles.shape if self._american else 0, np.bool_))
        if self._records:
            self.tapes[start] = tape
        steps = range(stop - 1, start - 1, -1)
        if len(tape.exercised):
            for k in steps:
                self._steps(values, k, k + 1, middles[k - start :])
                np.greater(self._premium, 0.0, out=tape.exercised[k - start])
            return
        for run in in_chunks(steps, values.size):
            self._steps(values, run[-1], run[0] + 1, middles[run[-1] - start :])

    def is_exercised_today(self) -> bool:
        i, j = self._grid.mesh.origin
        return self._american and bool(self._premium[0, i, j + 1] > 0)

    def _steps(self, values: Floats, start: int, stop: int, middles: Floats) -> None:
        checkpoint()
        jumps = self._pace_jumps[(self._pace_jumps > start) & (self._pace_jumps < stop)]
        for last, first in pairwise([stop, *jumps[::-1].tolist(), start]):
            if last in self._pace_jumps:
                self._premium *= self._pace_ratios[last - 1]
            fields = values, self._premium, middles[first - start :]
            _backward_steps(first, last, *self._arguments, *self._sources, *fields)


class Forward(_Stepper):
    """Steps masses forward."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, transposed=True)
        # The last layer's mass in the middle of the last step: the value of a unit source there.
        self.middle = self._fields[2, :, :-2]
        self._no_gradient = [_empty(rank) for rank in (3, 2, 2, 3, 4, 3)]

    def carry(self, masses: Floats, start: int, stop: int) -> None:
        """Go in place from the time t[start] to t[stop]."""
        for run in in_chunks(range(start, stop), masses.size):
            _forward_steps(run.start, run.stop, *self._arguments, masses, *self._no_gradient)


class Adjoint(Forward):
    """Steps masses forward over the tapes of `Backward`, and adds to the price's gradient."""

    def __init__(
        self, grid: Grid, claim: Claim, tapes: dict[int, Tape], gradient: Gradient
    ) -> None:
        super().__init__(grid)
        self._tapes, self._gradient = tapes, gradient
        shares = np.zeros((1, len(grid.mesh.x)))
        if claim.payoff == "variance":
            shares = _variance_shares(grid) / claim.maturity
        self._terms = self._backward_x, grid.mesh.cross, shares, gradient.packed

    def carry(self, masses: Floats, start: int, stop: int) -> None:
        (middles, exercised), mesh = self._tapes[start], self._grid.mesh
        mixed = np.zeros((0, 0, 0) if self._coupling is None else middles.shape[:3])

        def take(first: int, last: int) -> None:
            tapes = middles[first - start :], mixed[first - start :]
            _forward_steps(first, last, *self._arguments, masses, *self._terms, *tapes)

        if len(exercised):
            refund, dt = np.zeros_like(masses), mesh.dt * self._grid.surface.interest_pace(mesh.t)
            for k in range(start, stop):
                checkpoint()
                # The transpose of the splitting: exercise takes the mass away.
                np.copyto(masses, refund, where=exercised[k - start])
                np.copyto(refund, masses)
                take(k, k + 1)
                refund -= self.middle
                refund *= dt[k] / dt[min(k + 1, len(dt) - 1)]
        else:
            for run in in_chunks(range(start, stop), masses.size):
                take(run.start, run.stop)
        self._add_to_coupling(mixed.sum(axis=1), slice(start, stop))

    def _add_to_coupling(self, mixed: Floats, steps: slice) -> None:
        """`mixed` is what A0 adds to the price on each step and node. A0 goes as sqrt(C)."""
        saved = self._grid.surface.coupling
        if saved is not None and self._coupling is not None:
            per_coupling = mixed / (2 * self._coupling[steps])
            rows, below, share = self._slices[steps, None], self._below[steps], self._share[steps]
            for nodes, weight in ((below, 1 - share), (below + 1, share)):
                parts = weight * per_coupling * saved[rows, nodes]
                np.add.at(self._gradient.log_coupling, (rows, nodes), parts)


def _along_x(grid: Grid, y: Floats, coupling: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Return each step's stencils, drift and floors on sigma2 by the ends, at the nodes y."""
    mesh, spots = grid.mesh, np.exp(y)
    gamma, slope = operators.gamma(y), spots[:, None] * operators.first_derivative(spots)
    drift, drifting = np.diff(grid.forward) / mesh.dt, slope
    if grid.moving is not None:  # each node has a drift of its own
        own = drift[:, None] - np.diff(grid.moving, axis=0) / mesh.dt[:, None]
        drift, drifting = np.ones(len(drift)), slope * own[:, None]
    # Where the drift leaves an end, a negative weight on that end would send ripples inward.
    floors = [-drift * drifting[:, side, i] / gamma[:, side, i] for side, i in ((0, 1), (2, -2))]
    mixed = slope if coupling is None else slope * np.sqrt(coupling)[:, None]
    along_x = np.concatenate(np.broadcast_arrays(gamma, drifting, mixed), axis=1)
    return np.ascontiguousarray(along_x), drift, np.column_stack(floors)


def _earnings(grid: Grid, claim: Claim) -> Floats:
    """Return what the claim earns on each step, as a constant and per sigma2: (2, n, nx)."""
    if claim.payoff not in ("deposit", "variance"):
        return _empty(3)
    earnings = np.zeros((2, *grid.mesh.shape[:2]))
    if claim.payoff == "deposit":
        lent = np.maximum(grid.mesh.t, claim.watched.start)
        value = grid.surface.discount_at(lent)
        if claim.foreign:
            value = value * grid.surface.forward_at(lent)
        earnings[0] = np.outer(-np.diff(value), grid.alive())
        if claim.foreign:  # the interest is in units of the asset
            spots = np.array([grid.spots(step) for step in range(len(lent))])
            spots /= grid.surface.forward_at(grid.mesh.t)[:, None]
            earnings[0] *= (spots[1:] + spots[:-1]) / 2
    else:
        earnings[1] = _variance_shares(grid) * (grid.mesh.dt[:, None] / claim.maturity)
    return earnings


def _variance_shares(grid: Grid) -> Floats:
    """Return the variance of ln S over sigma2, ((S - D) / S)^2, on each step: (n, nx)."""
    t, shift = ((path[1:] + path[:-1])[:, None] / 2 for path in (grid.mesh.t, grid.shift))
    pure = grid.surface.pure.spot * np.exp(grid.mesh.x + shift)
    return np.asarray((pure / (pure + grid.surface.escrow_at(t))) ** 2)


def _gains(grid: Grid, claim: Claim) -> Floats:
    """Return the value of exercise at each time: (n + 1, nx). Nobody exercises for nothing."""
    if not claim.american:
        return _empty(2)
    surface, t = grid.surface, grid.mesh.t[:, None]
    spots = surface.pure.spot * np.exp(grid.mesh.x + grid.shift[:, None]) + surface.escrow_at(t)
    gains = claim.sign * (spots - claim.strike) * surface.discount_at(t)
    return np.where(gains > 0, gains, -np.inf)


def _empty(rank: int) -> Floats:
    """Return what a kernel takes in place of an array that it is not to use."""
    return np.zeros((0,) * rank)


@kernel
def _backward_steps(
    start: int,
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
    source: Floats,
    earnings: Floats,
    gains: Floats,
    values: Floats,
    premium: Floats,
    middles: Floats,
) -> None:
    """Step from t[stop] back to t[start]. `earnings`, `gains` and `middles` may be empty."""
    pivots, right, solved, zeros = fields[0], fields[1], fields[2], fields[3]
    transposed = 0
    for k in range(stop - 1, start - 1, -1):
        in_x, in_v, pull = along_x[min(k, len(along_x) - 1)], along_v[k], drift[k]
        step, implicit, rest = dt[k], dt[k] * theta[k], dt[k] * (0.5 - theta[k])
        interpolate(
            saved[slices[k]], x_below[k], x_share[k], to_v[k], v_weights[k], halfway, sigma2
        )
        adi.raise_ends(floors[k], sigma2)
        adi.factor_v(in_v, implicit, factors)
        adi.factor_x(in_x, pull, sigma2, transposed, implicit, pivots)
        if len(earnings):
            adi.feed(earnings[0, k], earnings[1, k], sigma2, source)
        for layer in range(len(values)):
            value = values[layer]
            if len(gains):
                adi.add(zeros, step, premium[layer], source)
            adi.apply(in_x, pull, sigma2, cross, in_v, step, step, value, source, right)
            if theta[k] < 1:
                adi.solve_x(in_x, pull, sigma2, transposed, implicit, pivots, right, solved)
                adi.solve_v(factors, solved, columns, solved)
                adi.apply(in_x, pull, sigma2, cross, in_v, step / 2, rest, solved, right, right)
            if len(middles):
                weight = 0.5 - theta[k] if theta[k] < 1 else 0.0
                adi.add(value, weight, solved, middles[k - start, layer])
            adi.solve_x(in_x, pull, sigma2, transposed, implicit, pivots, right, solved)
            if len(middles):
                adi.add(middles[k - start, layer], theta[k], solved, middles[k - start, layer])
            adi.solve_v(factors, solved, columns, solved)
            adi.add(value, 1.0, solved, value)
            if len(gains):
                adi.exercise(gains[k], step, source, value, premium[layer])


@kernel
def _forward_steps(
    start: int,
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
    backward_x: Floats,
    backward_cross: Floats,
    shares: Floats,
    gradient: Floats,
    middles: Floats,
    mixed: Floats,
) -> None:
    """Step from t[start] to t[stop], and add to the gradient unless `middles` is empty."""
    pivots, right, solved, zeros = fields[0], fields[1], fields[2], fields[3]
    transposed = 1
    for k in range(start, stop):
        row = min(k, len(along_x) - 1)
        in_x, in_v, pull = along_x[row], along_v[k], drift[k]
        step, implicit, rest = dt[k], dt[k] * theta[k], dt[k] * (0.5 - theta[k])
        interpolate(
            saved[slices[k]], x_below[k], x_share[k], to_v[k], v_weights[k], halfway, sigma2
        )
        adi.raise_ends(floors[k], sigma2)
        adi.factor_v(in_v, implicit, factors)
        adi.factor_x(in_x, pull, sigma2, transposed, implicit, pivots)
        for layer in range(len(masses)):
            mass = masses[layer]
            adi.solve_v(factors, mass, columns, right)
            adi.solve_x(in_x, pull, sigma2, transposed, implicit, pivots, right, solved)
            if theta[k] < 1:
                adi.apply_solved(
                    in_x, cross, in_v, implicit, step / 2, rest, right, solved, mass, right
                )
                adi.solve_v(factors, right, columns, right)
                adi.solve_x(in_x, pull, sigma2, transposed, implicit, pivots, right, solved)
            adi.apply_solved(in_x, cross, in_v, implicit, step, step, right, solved, mass, mass)
            if len(middles):
                middle, direct = middles[k - start, layer], shares[min(k, len(shares) - 1)]
                adi.scatter(
                    backward_x[row], middle, direct, solved, step,
                    x_below[k], x_share[k], to_v[k], v_weights[k], halfway, gradient[slices[k]],
                )  # fmt: skip
                if len(mixed):  # how much of the step's change is due to A0
                    adi.apply(
                        backward_x[row], 0.0, sigma2, backward_cross, in_v,
                        step, 0.0, middle, zeros, right,
                    )  # fmt: skip
                    adi.dot_rows(solved, right, mixed[k - start, layer])

"""Whole solves on one level: back from a payoff, forward from today, and both for a gradient.

Values are in today's money, so no discounting is left in the equation. A level is one grid, or
one for each stretch between ex dates and the ends of a barrier's window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otlsv_cli.arrays import Floats
from otlsv_cli.model.gradient import Gradient
from otlsv_cli.pde.claims import exercise_gain, terminal_payoff
from otlsv_cli.pde.drops import Drop, exercise_before_drop
from otlsv_cli.pde.kernels import spot as spot_kernels
from otlsv_cli.pde.plan import Grid, ex_times
from otlsv_cli.pde.probes import MEASURES, PRICE, THETA, probes, short_rates, spot_variance
from otlsv_cli.pde.stepper import Stepper
from otlsv_cli.products.parts.claims import Claim


class _Tape(NamedTuple):
    """What a backward sweep leaves for the gradient: a field for each step."""

    middle: Floats
    exercised: NDArray[np.bool_]
    kept: dict[int, Floats]  # by step: the share that is not exercised just before an ex date


def backward_measures(grids: Sequence[Grid], claim: Claim) -> Floats:
    """Return the price and Greeks of any one claim: (MEASURES,)."""
    value, exercised = _roll_back(grids, [claim], np.ones(1))
    measures = np.tensordot(probes(grids[0]), value)
    if exercised:
        measures[THETA] = 0.0  # the equation that gives theta holds only while the option is kept
    if claim.payoff == "deposit" and claim.watched.start == 0:
        measures[THETA] -= short_rates(grids[0].surface)[0]  # the interest that is paid out
    if claim.payoff == "variance":
        # It is not discounted, and is a mean over a span that loses today's variance.
        price, surface = measures[PRICE], grids[0].surface
        today = spot_variance(surface) * (surface.pure.spot / surface.spot) ** 2
        measures[THETA] += (price - today) / claim.maturity
        measures[THETA] -= short_rates(surface)[0] * price
    return measures


def forward_measures(grid: Grid, claims: Sequence[Claim], count: int) -> Floats:
    """Return the first `count` measures of plain claims, and 0 for the rest: (m, MEASURES).

    Each measure takes one sweep, which starts from its probe, however many claims there are.
    """
    stepper, masses = Stepper(grid, transposed=True), probes(grid)[:count]
    steps = [grid.step_at(claim.maturity) for claim in claims]
    laws = {step: np.empty(masses.shape[:2]) for step in set(steps)}
    for k in range(len(grid.mesh.dt)):
        stepper.prepare(k)
        for mass in masses:
            stepper.advance(mass)
        if k + 1 in laws:
            masses.sum(axis=2, out=laws[k + 1])
    measures = np.zeros((len(claims), MEASURES))
    for row, claim, step in zip(measures, claims, steps, strict=True):
        row[:count] = laws[step] @ _payoff(grid, claim)
    return measures


def surface_gradient(grids: Sequence[Grid], claims: Sequence[Claim], weights: Floats) -> Gradient:
    """Return the gradient of the weighted sum of prices."""
    claim, tapes = claims[0], []
    for grid in grids:
        middle = grid.mesh.work(len(grid.mesh.dt))
        tapes.append(_Tape(middle, np.zeros(middle.shape if claim.american else 0, np.bool_), {}))
    _roll_back(grids, claims, weights, tapes)
    mass, gradient = probes(grids[0])[PRICE], Gradient.zero(grids[0].surface)
    for n, (grid, tape) in enumerate(zip(grids, tapes, strict=True)):
        if n:
            mass = Drop(grids[n - 1], grid).advance(mass)
        if len(grid.mesh.dt):
            _gather(grid, claim, tape, mass, gradient)
    return gradient


def _gather(grid: Grid, claim: Claim, tape: _Tape, mass: Floats, gradient: Gradient) -> None:
    """Carry the mass through one grid in place, and add to the gradient on the way."""
    mesh, stepper = grid.mesh, Stepper(grid, transposed=True)
    refund = mesh.work(1)[0]
    shares = _variance_shares(grid) / claim.maturity if claim.payoff == "variance" else None
    for k in range(len(mesh.dt)):
        stepper.prepare(k)
        if k in tape.kept:
            mass *= tape.kept[k]
            refund[:] = 0.0
        if claim.american:  # the transpose of the splitting: exercise takes the mass away
            np.copyto(mass, refund, where=tape.exercised[k])
            np.copyto(refund, mass)
        worth = stepper.advance(mass)
        stepper.add_gradient(tape.middle[k], worth, gradient)
        if shares is not None:
            stepper.add_source_gradient(shares[k], worth, gradient)
        if claim.american:
            refund -= worth
            refund *= mesh.dt[k] / mesh.dt[min(k + 1, len(mesh.dt) - 1)]


def _roll_back(
    grids: Sequence[Grid],
    claims: Sequence[Claim],
    weights: Floats,
    tapes: Sequence[_Tape] | None = None,
) -> tuple[Floats, bool]:
    """Return today's value on every node, and whether it is best to exercise at once."""
    last = grids[-1]
    payoffs: dict[int, Floats] = {}
    for each, weight in zip(claims, weights, strict=True):
        step = last.step_at(each.maturity)
        payoffs[step] = payoffs.get(step, 0.0) + weight * _payoff(last, each)[:, None]
    value, exercised = last.mesh.work(1)[0], False
    value[:, 1:-1] = payoffs.pop(len(last.mesh.dt))
    for n, grid in reversed(list(enumerate(grids))):
        if grid is not last:
            value = Drop(grid, grids[n + 1]).back(value)
        if len(grid.mesh.dt):
            exercised = _step_back(grid, claims[0], value, payoffs, tapes[n] if tapes else None)
    return value, exercised


def _step_back(
    grid: Grid, claim: Claim, value: Floats, payoffs: dict[int, Floats], tape: _Tape | None
) -> bool:
    """Carry the value through one grid in place. Return whether exercise is best at its start."""
    mesh, stepper = grid.mesh, Stepper(grid)
    gains = _gains(grid, claim) if claim.american else None
    shares = _variance_shares(grid) if claim.payoff == "variance" else None
    interest = _interest(grid, claim) if claim.payoff == "deposit" else None
    ex_steps = {grid.step_at(ex) for ex in ex_times(grid.surface, claim.maturity)}
    source, premium = mesh.work(2)
    for k in reversed(range(len(mesh.dt))):
        if k + 1 in payoffs:
            value[:, 1:-1] += payoffs[k + 1]
        stepper.prepare(k)
        if shares is not None:
            weight = shares[k, :, None] * (mesh.dt[k] / claim.maturity)
            np.multiply(stepper.sigma2, weight, out=source[:, 1:-1])
        elif interest is not None:
            source[:, 1:-1] = interest[k, :, None]
        elif gains is not None:
            np.multiply(premium, mesh.dt[k], out=source)
        stepper.back(value, source, tape.middle[k] if tape else None)
        if gains is not None:
            spot_kernels.exercise(gains[k], mesh.dt[k], source, value, premium)
            if tape:
                np.greater(premium, 0.0, out=tape.exercised[k])
            if k and k in ex_steps:
                premium[:] = 0.0  # what exercise earns after a drop is no guide to before it
                kept = exercise_before_drop(grid, claim, k, value)
                if tape:
                    tape.kept[k] = kept
    return bool(premium[mesh.origin[0], mesh.origin[1] + 1] > 0)


def _payoff(grid: Grid, claim: Claim) -> Floats:
    early = claim.american and claim.sign > 0  # a dividend at maturity is not left behind
    values = terminal_payoff(claim, grid.spots(grid.step_at(claim.maturity), just_before=early))
    if grid.ends_doomed:
        return np.zeros_like(values)
    if len(grid.mesh.dt):
        values[[0, -1]] *= np.logical_not(grid.absorbs)  # no operator moves an end away from 0
    return np.asarray(values * grid.surface.discount_at(claim.maturity))


def _gains(grid: Grid, claim: Claim) -> Floats:
    """Return the value of exercise at each time: (n + 1, nx). Nobody exercises for nothing."""
    surface, t = grid.surface, grid.mesh.t[:, None]
    spots = surface.pure.spot * np.exp(grid.mesh.x + grid.shift[:, None]) + surface.escrow_at(t)
    gains = exercise_gain(claim, spots) * surface.discount_at(t)
    return np.where(gains > 0, gains, -np.inf)


def _interest(grid: Grid, claim: Claim) -> Floats:
    """Return what a deposit earns on each step and node, in today's money: (n, nx)."""
    alive = np.ones(len(grid.mesh.x))
    alive[[0, -1]] = np.logical_not(grid.absorbs)
    lent = np.maximum(grid.mesh.t, claim.watched.start)
    return np.outer(-np.diff(grid.surface.discount_at(lent)), alive)


def _variance_shares(grid: Grid) -> Floats:
    """Return the variance of ln S over sigma2, ((S - D) / S)^2, on each step: (n, nx)."""
    t, shift = ((path[1:] + path[:-1])[:, None] / 2 for path in (grid.mesh.t, grid.shift))
    pure = grid.surface.pure.spot * np.exp(grid.mesh.x + shift)
    return np.asarray((pure / (pure + grid.surface.escrow_at(t))) ** 2)

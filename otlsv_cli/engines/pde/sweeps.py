"""Whole solves on one level: back from a payoff, forward from today, and both for a gradient.

Values are in today's money, so no discounting is left in the equation. A level is one grid, or
one for each stretch between ex dates and the ends of a barrier's window.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.conditions import (
    Drop,
    exercise_before_drop,
    exercise_gain,
    terminal_payoff,
)
from otlsv_cli.engines.pde.plan import Grid, ex_times
from otlsv_cli.engines.pde.stepper import Backward, Forward, Gathering
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics import operators
from otlsv_cli.numerics.threads import checkpoint
from otlsv_cli.products.declaration import Claim

# MERGED pde.probes
# The price and its Greeks, as weights on the values around today's spot and variance.

PRICE, DELTA, GAMMA, THETA, V0 = range(5)  # the order of every array of measures
MEASURES = 5


def probes(grid: Grid, count: int = MEASURES) -> Floats:
    """Return fields whose products with today's value are the first `count` measures."""
    (i, j), fields = grid.mesh.origin, grid.mesh.work(count)
    fields[PRICE, i, j + 1] = 1.0
    if count > 1:
        fields[1:, i - 1 : i + 2, j : j + 3] = _greek_weights(grid)[: count - 1]
    return fields


def _greek_weights(grid: Grid) -> list[Floats]:
    """Theta comes from the pricing equation itself: r u minus the generator applied to u."""
    mesh, surface, h = grid.mesh, grid.surface, grid.surface.heston
    i, j = mesh.origin
    spots, factors = np.exp(mesh.x[i - 1 : i + 2]), h.v0 * mesh.w[j - 1 : j + 2]
    here = np.array([0.0, 1.0, 0.0])
    d_s, d_v = (operators.first_derivative(nodes)[:, 1] for nodes in (spots, factors))
    d_ss, d_vv = (operators.second_derivative(nodes)[:, 1] for nodes in (spots, factors))
    rate, carry = short_rates(surface)
    pure = surface.pure.spot
    carry += rate * float(surface.escrow_at(0.0)) / pure  # at a fixed spot, D's growth lowers S - D
    along_spot = carry * d_s + spot_variance(surface) / 2 * d_ss - rate * here
    along_v = h.kappa * (h.theta - h.v0) * d_v + h.xi**2 * h.v0 / 2 * d_vv
    mixed = surface.covariance_today() * np.outer(d_s, d_v)
    return [
        np.outer(d_s, here) / pure,
        np.outer(d_ss, here) / pure**2,
        -(np.outer(along_spot, here) + np.outer(here, along_v) + mixed),
        np.outer(here, d_v),
    ]


def short_rates(surface: Surface) -> tuple[float, float]:
    """Return today's interest rate, and the rate at which the forward of S - D grows."""
    surface = surface.pure
    discounting, growth = np.log([surface.discount[:2], surface.forward[:2]]) @ [-1.0, 1.0]
    return float(-discounting / surface.t[1]), float(growth / surface.t[1])


def spot_variance(surface: Surface) -> float:
    """Return sigma2 today, at the spot and v0."""
    v0 = surface.heston.v0
    column = [np.interp(0.0, surface.x, values) for values in surface.sigma2[0].T[1:]]
    return float(v0 * np.interp(v0, surface.v[1:], column / surface.v[1:]))


# MERGED pde.sweeps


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


def forward_measures(grids: Sequence[Grid], claims: Sequence[Claim], count: int) -> Floats:
    """Return the first `count` measures of claims on the spot at maturity: (m, MEASURES).

    Each measure takes one sweep, which starts from its probe, however many claims there are. The
    sweeps are the transposes of the backward one, so both give the same to rounding.
    """
    masses, last = probes(grids[0], count), grids[-1]
    for grid, following in pairwise(grids):
        if len(grid.mesh.dt):
            Forward(grid, masses).carry(0, len(grid.mesh.dt))
        masses = np.array(list(map(Drop(grid, following).advance, masses)))
    due: dict[int, list[int]] = {}
    for row, claim in enumerate(claims):
        due.setdefault(last.step_at(claim.maturity), []).append(row)
    stepper = Forward(last, masses) if len(last.mesh.dt) else None
    measures = np.zeros((len(claims), MEASURES))
    for start, stop in pairwise([0, *sorted(due)]):
        if stepper:
            stepper.carry(start, stop)
        laws = masses.sum(axis=2)
        for row in due[stop]:
            checkpoint()
            measures[row, :count] = laws @ _payoff(last, claims[row])
    return measures


def surface_gradient(grids: Sequence[Grid], claims: Sequence[Claim], weights: Floats) -> Gradient:
    """Return the gradient of the weighted sum of prices."""
    claim, tapes = claims[0], []
    for grid in grids:
        middle = grid.mesh.work(len(grid.mesh.dt))
        tapes.append(_Tape(middle, np.zeros(middle.shape if claim.american else 0, np.bool_), {}))
    _roll_back(grids, claims, weights, tapes)
    mass, gradient = probes(grids[0], 1)[PRICE], Gradient.zero(grids[0].surface)
    for n, (grid, tape) in enumerate(zip(grids, tapes, strict=True)):
        if n:
            mass = Drop(grids[n - 1], grid).advance(mass)
        if len(grid.mesh.dt):
            _gather(grid, claim, tape, mass, gradient)
    return gradient


def _gather(grid: Grid, claim: Claim, tape: _Tape, mass: Floats, gradient: Gradient) -> None:
    """Carry the mass through one grid in place, and add to the gradient on the way."""
    dt, refund = grid.mesh.dt, np.zeros_like(mass)
    shares = _variance_shares(grid) / claim.maturity if claim.payoff == "variance" else None
    stepper = Gathering(grid, mass, tape.middle, gradient, shares)
    if not claim.american:
        stepper.carry(0, len(dt))
        return
    for k in range(len(dt)):
        if k in tape.kept:
            mass *= tape.kept[k]
            refund[:] = 0.0
        # The transpose of the splitting: exercise takes the mass away.
        np.copyto(mass, refund, where=tape.exercised[k])
        np.copyto(refund, mass)
        stepper.carry(k, k + 1)
        refund -= stepper.worth
        refund *= dt[k] / dt[min(k + 1, len(dt) - 1)]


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
    mesh, steps = grid.mesh, len(grid.mesh.dt)
    gains = _gains(grid, claim)[:-1] if claim.american else None
    stepper = Backward(grid, value, _earnings(grid, claim), gains, tape.middle if tape else None)
    ex = ex_times(grid.surface, claim.maturity) if claim.american else ()
    ex_steps = {grid.step_at(time) for time in ex} - {0}
    stops = {0, steps, *payoffs, *ex_steps, *(range(steps) if tape and claim.american else ())}
    for stop, k in pairwise(sorted(stops, reverse=True)):
        if stop in payoffs:
            value[:, 1:-1] += payoffs[stop]
        stepper.carry(stop, k)
        if tape and claim.american:
            np.greater(stepper.premium, 0.0, out=tape.exercised[k])
        if k in ex_steps:
            stepper.premium[:] = 0.0  # what exercise earns after a drop is no guide to before it
            kept = exercise_before_drop(grid, claim, k, value)
            if tape:
                tape.kept[k] = kept
    return bool(stepper.premium[mesh.origin[0], mesh.origin[1] + 1] > 0)


def _earnings(grid: Grid, claim: Claim) -> Floats | None:
    """Return what the claim earns on each step, as a constant and per sigma2: (2, n, nx)."""
    if claim.payoff not in ("deposit", "variance"):
        return None
    earnings = np.zeros((2, *grid.mesh.shape[:2]))
    if claim.payoff == "deposit":
        earnings[0] = _interest(grid, claim)
    else:
        earnings[1] = _variance_shares(grid) * (grid.mesh.dt[:, None] / claim.maturity)
    return earnings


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

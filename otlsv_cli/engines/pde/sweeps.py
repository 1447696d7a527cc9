"""Whole solves on one level: back from the payoff, forward from today, and both for a gradient.

Values are in today's money, so no discounting is left in the equation.
"""

import math
from collections.abc import Sequence
from itertools import chain, pairwise, zip_longest

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.conditions import Conditions, Holding, Payoffs, step_conditions
from otlsv_cli.engines.pde.plan import MAX_STORED_NODE_STEPS, Grid
from otlsv_cli.engines.pde.stepper import Adjoint, Backward, Forward
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics import operators
from otlsv_cli.products.declaration import Claim

PRICE, DELTA, GAMMA, THETA, V0 = range(5)  # the order of every array of measures
MEASURES = 5


def sweep_back(stepper: Backward, conditions: Conditions, values: Floats) -> Floats:
    """Carry values from just after the end of the stepper's grid to its start."""
    for start, stop in reversed(list(pairwise([0, *conditions]))):
        for condition in reversed(conditions[stop]):
            values = condition.backward(values)
        stepper.carry(values, start, stop)
    return values


def sweep_forward(stepper: Forward, conditions: Conditions, masses: Floats) -> Floats:
    """Carry masses the other way, by the transpose of `sweep_back`."""
    for start, stop in pairwise([0, *conditions]):
        stepper.carry(masses, start, stop)
        for condition in conditions[stop]:
            masses = condition.forward(masses)
    return masses


def backward_measures(grids: Sequence[Grid], claim: Claim) -> Floats:
    """Return the price and Greeks of any one claim: (MEASURES,)."""
    values = grids[-1].mesh.work(1)
    for grid, following in reversed(list(zip_longest(grids, grids[1:]))):
        stepper = Backward(grid, claim)
        values = sweep_back(stepper, step_conditions(grid, following, [(claim, 1.0)]), values)
    measures, surface = np.tensordot(_measure_weights(grids[0]), values[0]), grids[0].surface
    if stepper.is_exercised_today():
        measures[THETA] = 0.0  # the equation that gives theta holds only while the option is kept
    if claim.payoff == "deposit" and claim.watched.start == 0:
        rate, carry = surface.short_rates()  # for the interest that is paid out
        measures[THETA] -= (rate - carry) * surface.spot if claim.foreign else rate
    if claim.payoff == "variance":
        # It is not discounted, and is a mean over a span that loses today's variance.
        today = _spot_variance(surface) * (surface.pure.spot / surface.spot) ** 2
        measures[THETA] += (measures[PRICE] - today) / claim.maturity
        measures[THETA] -= surface.short_rates()[0] * measures[PRICE]
    return measures


def forward_measures(grids: Sequence[Grid], claims: Sequence[Claim], count: int) -> Floats:
    """Return the first `count` measures of claims on the spot at maturity: (m, MEASURES).

    Each measure takes one layer of mass, however many claims there are. The results are those of
    `backward_measures`, to rounding.
    """
    masses, holdings = _measure_weights(grids[0], count), [(claim, 1.0) for claim in claims]
    prices: dict[Claim, Floats] = {}
    for grid, following in zip_longest(grids, grids[1:]):
        conditions = step_conditions(grid, following, holdings)
        masses = sweep_forward(Forward(grid), conditions, masses)
        for condition in chain(*conditions.values()):
            if isinstance(condition, Payoffs):
                prices |= condition.prices()
    measures = np.zeros((len(claims), MEASURES))
    measures[:, :count] = [prices[claim] for claim in claims]
    return measures


def surface_gradient(grids: Sequence[Grid], holdings: Sequence[Holding]) -> Gradient:
    """Return the gradient of the price of one unit of any claim, or of a sum of plain ones.

    The forward sweep needs the backward one's value on every step. If that is too much to store,
    only the value at the end of each grid is kept, and each grid is solved again in its turn.
    """
    claim, pairs = holdings[0][0], list(zip_longest(grids, grids[1:]))
    fits = sum(math.prod(grid.mesh.shape) for grid in grids) <= MAX_STORED_NODE_STEPS
    batches, ends = [pairs] if fits else [[pair] for pair in pairs], [grids[-1].mesh.work(1)]
    for [(grid, following)] in batches[:0:-1]:
        conditions = step_conditions(grid, following, holdings)
        ends.append(sweep_back(Backward(grid, claim), conditions, ends[-1].copy()))
    masses, gradient = _measure_weights(grids[0], 1), Gradient.zero(grids[0].surface)
    for batch in batches:
        values, solved = ends.pop(), []
        for grid, following in reversed(batch):
            conditions = step_conditions(grid, following, holdings)
            stepper = Backward(grid, claim, records=True)
            values = sweep_back(stepper, conditions, values)
            solved.append((grid, conditions, stepper.tapes))
        for grid, conditions, tapes in reversed(solved):
            masses = sweep_forward(Adjoint(grid, claim, tapes, gradient), conditions, masses)
    return gradient


def _measure_weights(grid: Grid, count: int = MEASURES) -> Floats:
    """Return fields whose dot products with today's value are the first `count` measures."""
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
    rate, carry = surface.short_rates()
    pure = surface.pure.spot
    carry += rate * float(surface.escrow_at(0.0)) / pure  # at a fixed spot, D's growth lowers S - D
    along_spot = carry * d_s + _spot_variance(surface) / 2 * d_ss - rate * here
    along_v = h.kappa * (h.theta - h.v0) * d_v + h.xi**2 * h.v0 / 2 * d_vv
    mixed = surface.covariance_today() * np.outer(d_s, d_v)
    return [
        np.outer(d_s, here) / pure,
        np.outer(d_ss, here) / pure**2,
        -(np.outer(along_spot, here) + np.outer(here, along_v) + mixed),
        np.outer(here, d_v),
    ]


def _spot_variance(surface: Surface) -> float:
    """Return sigma2 today, at the spot and v0."""
    v0 = surface.heston.v0
    column = [np.interp(0.0, surface.x, values) for values in surface.sigma2[0].T[1:]]
    return float(v0 * np.interp(v0, surface.v[1:], column / surface.v[1:]))

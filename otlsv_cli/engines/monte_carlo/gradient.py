"""The gradients of simulated prices in the surface, by the adjoint method.

`_record` runs the scheme once, and differentiates each step from what its three moves left behind.
The tape keeps where each lookup of the leverage was, and its effect on X. `_sweep_back` then
carries each trade's derivatives back along the tape.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.factor import (
    TINY,
    Factor,
    Step,
    Steps,
    draw_factor,
    exponential_law,
    is_exponential,
    plan_steps,
    quadratic_law,
    step_at,
)
from otlsv_cli.engines.monte_carlo.leverage import (
    ABOVE,
    BELOW,
    CENTRE,
    Axis,
    Cells,
    Index,
    Leverage,
    Lookups,
    V,
    at_nodes,
    slopes_in_x,
)
from otlsv_cli.engines.monte_carlo.noise import draw_normals
from otlsv_cli.engines.monte_carlo.pilot import leverage_with_extra_steps
from otlsv_cli.engines.monte_carlo.rules import (
    discounts_of,
    extrapolate_to_zero_band,
    rule_of,
    smoothed_rules,
    with_dividends,
)
from otlsv_cli.engines.monte_carlo.scheme import (
    CORRELATED,
    FIRST,
    INTEGRAL,
    MAX_SKEW,
    MAX_TILT,
    NORMAL,
    OFFSET,
    SECOND,
    SKEW,
    TILT,
    VARIANCE,
    Moves,
    Paths,
    advance,
    exponential_rate,
    independent_coefficients,
    limited_skew,
    new_moves,
    per_offset,
    quadratic_loading,
    tilt_per_slope,
)
from otlsv_cli.engines.monte_carlo.timeline import nodes_at, plan_times
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.threads import checkpoint, in_parallel, thread_count
from otlsv_cli.products.paths import PathRule
from otlsv_cli.products.trade import Trade

REPLICATES = 32  # each costs a solve for its vegas; their spread is good to 13%
_PLANNED_PATHS = 2**16  # the steps are those of a price on this many paths
_BLOCK_SIZE = 2**17  # paths times steps that a thread holds at once, in some thirty arrays
_MIN_BLOCK_PAIRS, _MAX_BLOCK_PAIRS = 4, 64
_SLOPE_COST = 0.2  # of a payoff's derivative on one date, in steps

# Importance sampling of V.
_POOL_SIZE = 2  # paths of V to choose from, for each pair
_POWER = 0.75  # of V's integral; the variance that is left is much the same from 0.6 to 1
_MIN_PROBABILITY = 0.1  # of the mean, added to each path's so that no weight is large


def paths_for(surface: Surface, trades: Sequence[Trade], seed: int) -> "PathGradients":
    """Each trade is taken as paid at its maturity, as by the engines."""
    leverage = leverage_with_extra_steps(surface, trades)
    return PathGradients(surface, leverage, [rule_of(trade) for trade in trades], seed)


class PathGradients:
    """Gradients of prices in the surface. They depend on the seed, never on the threads."""

    def __init__(
        self, surface: Surface, leverage: Leverage, rules: Sequence[PathRule], seed: int
    ) -> None:
        self._surface, self._v0 = surface, float(surface.heston.v0)
        # A coupling has a gradient even where it is 1.
        self._leverage = leverage._replace(coupled=surface.coupling is not None)
        self._excess, self._floor = at_nodes(surface)
        self.times = plan_times(surface, leverage, rules, _PLANNED_PATHS)
        self.steps = plan_steps(surface, self.times)
        self._payoffs = [_PayoffSlopes(surface, self.times, rule) for rule in rules]
        self._streams = [Generator(SFC64(own)) for own in SeedSequence(seed).spawn(REPLICATES)]
        self.cost = len(self.times) + max(each.cost for each in self._payoffs)  # of a path

    def more(self, pairs: int, rows: Sequence[int]) -> Iterator[list[Gradient]]:
        """Yield, for each replicate, these rules' sums of means over its next pairs of paths.

        Only one replicate for each thread is held at a time.
        """
        threads = thread_count()
        for first in range(0, REPLICATES, threads):
            wave = range(first, min(first + threads, REPLICATES))
            yield from in_parallel(partial(self._sums, pairs, rows), wave)

    def blocks(self, replicate: int, pairs: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield the noise (3, steps, paths) and the weights of a replicate's next pairs."""
        limit = min(max(_BLOCK_SIZE // (2 * len(self.times)), _MIN_BLOCK_PAIRS), _MAX_BLOCK_PAIRS)
        limit = 1 << (limit.bit_length() - 1)  # a power of 2 fills whole vectors
        for done in range(0, pairs, limit):
            yield draw_pairs(
                self._streams[replicate], self.steps, self._v0, min(limit, pairs - done)
            )

    def _sums(self, pairs: int, rows: Sequence[int], replicate: int) -> list[Gradient]:
        # For each of a rule's adjoints, the derivatives in the excess and in the floor.
        sums: list[dict[int, tuple[Floats, Floats]]] = [defaultdict(self._zeros) for _ in rows]
        allocated = 0
        for noise, weights in self.blocks(replicate, pairs):
            checkpoint()
            if len(weights) != allocated:
                allocated, factor = len(weights), Factor.empty(*noise.shape[1:])
                tape = _Tape.empty(*noise.shape[1:], coupled=self._leverage.coupled)
            draw_factor(self.steps, noise[0], self._v0, factor)
            _record(self.steps, self._leverage, noise, factor, tape)
            for row, own in zip(rows, sums, strict=True):
                for n, adjoint in enumerate(self._payoffs[row].adjoints(tape.x, weights)):
                    _sweep_back(self.steps.slices, tape, adjoint, *own[n])
        return [Gradient(*(self._packed(*each) for each in own.values())) for own in sums]

    def _zeros(self) -> tuple[Floats, Floats]:
        return np.zeros_like(self._excess), np.zeros_like(self._floor)

    def _packed(self, by_excess: Floats, by_floor: Floats) -> Floats:
        gradient = Gradient.zero(self._surface)
        gradient.sigma2[:, :, 1:] = by_excess.transpose(0, 2, 1) / self._surface.v[1:]
        if self._leverage.coupled:
            gradient.log_coupling[:] = (by_floor - by_excess.sum(axis=1)) * self._floor
        return gradient.packed


class _PayoffSlopes:
    """The derivatives of one rule's discounted payoff, with its jumps smoothed as for Greeks."""

    def __init__(self, surface: Surface, times: Floats, rule: PathRule) -> None:
        cashflows = rule.as_cashflows()
        if cashflows is None:
            raise InputError(
                "product: it has no vegas by quote, which need a rule for the PDE, or a payoff "
                "function. Leave it out of the trades."
            )
        self._rules = smoothed_rules(surface, with_dividends(surface, cashflows))
        self._discounts = discounts_of(surface, cashflows)
        self._nodes = nodes_at(times, cashflows.dates)
        self._forward = surface.pure.forward_at(times[self._nodes])[:, None]
        self._escrow = surface.escrow_at(times[self._nodes])[:, None]
        self.cost = _SLOPE_COST * len(self._rules) * len(self._nodes)

    def adjoints(self, x: Floats, weights: Floats) -> Iterator[Floats]:
        """Yield the weighted derivative in x (times, paths), and then any smoothing's error."""
        pure = self._forward * np.exp(x[self._nodes])
        by_band = [rule.slopes(pure + self._escrow, self._discounts) for rule in self._rules]
        best, more_smoothed = extrapolate_to_zero_band(by_band)
        for slopes in [best] if len(by_band) == 1 else [best, more_smoothed - best]:
            adjoint = np.zeros_like(x)
            np.add.at(adjoint, self._nodes, weights * pure * slopes)
            yield adjoint


def draw_pairs(random: Generator, steps: Steps, v0: float, pairs: int) -> tuple[Floats, Floats]:
    """Return normals (3, steps, 2 pairs), and weights that sum to `pairs` on average.

    The few paths with a high V would carry most of a gradient's variance. V is cheap and does not
    depend on X, so its paths are chosen from a pool, with probabilities that rise with their
    integrals, and weighted to leave every mean as it was. Each drives two antithetic paths of X.
    """
    count = len(steps.slices)
    pool = draw_normals(random.bit_generator, np.empty((count, _POOL_SIZE * pairs)))
    factor = Factor.empty(*pool.shape)
    draw_factor(steps, pool, v0, factor)
    early, late = steps.weights.T
    integrals = np.einsum("k,kp->p", np.append(early, 0) + np.append(0, late), factor.v)
    odds = integrals**_POWER + TINY
    odds += _MIN_PROBABILITY * odds.mean()
    ends = np.cumsum(odds)
    chosen = np.searchsorted(ends[:-1], (np.arange(pairs) + random.random()) * ends[-1] / pairs)
    noise = np.empty((3, count, 2 * pairs))
    noise[0, :, :pairs] = noise[0, :, pairs:] = pool[:, chosen]
    noise[1:, :, :pairs] = own = draw_normals(random.bit_generator, np.empty((2, count, pairs)))
    np.negative(own, out=noise[1:, :, pairs:])
    return noise, np.tile(odds.mean() / (2 * odds[chosen]), 2)


class _Tape(NamedTuple):
    """A share is a point's place in its cell, from 0 to 1."""

    x: Floats  # (steps + 1, paths)
    v_cells: Cells  # (steps + 1, paths)
    v_shares: Floats
    x_cells: Cells  # (steps, moves, 3, paths) at the centre, below it and above it
    x_shares: Floats
    effects: Floats  # likewise: the derivative of the step's last X in the value looked up
    gains: Floats  # (steps, paths) the derivative of the step's last X in its first

    @staticmethod
    def empty(steps: int, paths: int, *, coupled: bool) -> "_Tape":
        """Without a coupling, the correlated move looks nothing up."""
        nodes, lookups = (steps + 1, paths), (steps, 3 if coupled else 2, 3, paths)
        located = np.empty(nodes, np.uint32), np.empty(nodes), np.empty(lookups, np.uint32)
        rest = np.empty(lookups), np.empty(lookups), np.empty((steps, paths))
        return _Tape(np.zeros(nodes), *located, *rest)


@kernel
def _record(steps: Steps, leverage: Leverage, noise: Floats, factor: Factor, tape: _Tape) -> None:
    """Fill the tape. `noise` is (3, steps, paths), so that every step is made in halves."""
    n, x_axis, v_axis = noise.shape[2], leverage.x, leverage.v
    moves, slopes = new_moves(steps, n), np.empty((3, n))
    at, paths = moves.at, Paths(tape.x, np.empty((0, n)), np.empty((0, n)))
    for k in range(len(steps.slices)):
        advance(steps, leverage, noise, factor, paths, moves, k, k + 1)
        if k == 0:
            _keep_place(v_axis, at, FIRST, V, tape.v_cells[0], tape.v_shares[0])
        _keep_place(v_axis, at, SECOND, V, tape.v_cells[k + 1], tape.v_shares[k + 1])
        index, gain = steps.slices[k], tape.gains[k]
        gain[:] = 1.0
        for move in (SECOND, CORRELATED, FIRST):
            if move == CORRELATED and not leverage.coupled:
                continue
            terms, effects = moves.terms[move], tape.effects[k, move]
            if move == CORRELATED:
                _differentiate_correlated(step_at(steps, k), noise, factor, k, moves, effects)
                slopes_in_x(x_axis, leverage.floor[index], at, move, slopes)
            else:
                _differentiate_independent(terms, effects)
                slopes_in_x(x_axis, leverage.excess[index], at, move, slopes)
            _chain(terms, slopes, effects, gain)
            cells, shares = tape.x_cells[k, move], tape.x_shares[k, move]
            for row in (CENTRE, BELOW, ABOVE):
                _keep_place(x_axis, at, move, row, cells[row], shares[row])


@kernel
def _keep_place(
    axis: Axis, at: Lookups, move: Index, row: Index, cells: Cells, shares: Floats
) -> None:
    nodes, one = axis.nodes, np.uint64(1)
    for p in range(len(cells)):
        cells[p] = at.cells[move, row, p]
    for p in range(len(cells)):
        left = nodes[cells[p]]
        shares[p] = (at.points[move, row, p] - left) / (nodes[cells[p] + one] - left)


@kernel
def _quadratic_slopes(linear: float, square: float, z: float) -> tuple[float, float]:
    """Return the derivatives of `quadratic_move` in its first two arguments."""
    inverse = 1 / (1 - 2 * square)
    mean = linear * inverse
    return z - mean, z * z - mean * mean - inverse


@kernel
def _differentiate_independent(terms: Floats, out: Floats) -> None:
    """Set `out` to the move's derivatives in its offset and its values below and above."""
    for p in range(out.shape[1]):
        variance, skew = terms[VARIANCE, p], terms[SKEW, p]
        linear, square = independent_coefficients(variance, skew)
        by_linear, by_square = _quadratic_slopes(linear, square, terms[NORMAL, p])
        by_linear *= per_offset(linear)  # now twice the derivative in linear^2
        by_square -= by_linear * (variance + 2 * square)
        limited_by_variance = (square != skew) & (abs(square) < MAX_SKEW)
        by_variance = by_linear * (0.5 - square)
        by_variance += limited_by_variance * by_square * square / (2 * variance + TINY)
        by_slope = by_square * per_offset(terms[OFFSET, p]) if square == skew else 0.0
        weight = 0.5 * terms[INTEGRAL, p]
        out[CENTRE, p] = -by_slope * skew
        out[BELOW, p] = weight * (by_variance - 0.25 * by_slope)
        out[ABOVE, p] = weight * (by_variance + 0.25 * by_slope)


@kernel
def _differentiate_correlated(
    step: Step, noise: Floats, factor: Factor, k: int, moves: Moves, out: Floats
) -> None:
    """Set `out` to the move's derivatives in its offset and its values below and above."""
    terms, values = moves.terms[CORRELATED], moves.at.values[CORRELATED]
    z, v, v_new, xi = noise[0, k], factor.v[k], factor.v[k + 1], step.xi
    gain = math.copysign(step.gain, step.rho)
    for p in range(len(v)):
        mean_floor, integral = 0.5 * (values[ABOVE, p] + values[BELOW, p]), terms[INTEGRAL, p]
        skew, tilt = limited_skew(terms[SKEW, p]), terms[TILT, p]
        if is_exponential(step, v[p]):
            rate, g = exponential_rate(step, mean_floor, tilt), math.sqrt(mean_floor) + TINY
            mean, size = exponential_law(step, v[p])
            by_rate = v_new[p] - mean / ((1 - rate * size) * (1 - rate * (size - mean)))
            by_floor = 0.5 * by_rate * (gain * (1 + 2 * tilt) / (xi * g) - step.late)
            by_tilt, by_skew = 2 * by_rate * gain * g / xi, 0.0
        else:
            g, loading = quadratic_loading(step, mean_floor, skew, tilt, integral)
            _, cross, width = quadratic_law(step, v[p])
            linear, square = loading * cross, loading * xi * width + skew
            by_linear, by_square = _quadratic_slopes(linear, square, z[p])
            by_loading = by_linear * cross + by_square * xi * width
            by_g2 = 0.5 * by_loading * gain * (1 - skew + tilt) / g if g > 0 else 0.0
            by_floor, by_tilt = by_g2 - 0.5 * by_loading * xi * step.late, by_loading * gain * g
            by_skew = by_square - by_tilt - 4 * by_g2 * skew / integral
        by_tilt *= (abs(tilt) < MAX_TILT) * per_offset(terms[OFFSET, p])
        by_skew *= abs(skew) < MAX_SKEW
        by_rise = by_tilt * tilt_per_slope(step) + by_skew * math.sqrt(0.5 * integral)
        out[CENTRE, p] = -by_tilt * tilt
        out[BELOW, p] = 0.5 * by_floor - 0.25 * by_rise / (math.sqrt(values[BELOW, p]) + TINY)
        out[ABOVE, p] = 0.5 * by_floor + 0.25 * by_rise / (math.sqrt(values[ABOVE, p]) + TINY)


@kernel
def _chain(terms: Floats, slopes: Floats, effects: Floats, gain: Floats) -> None:
    """Turn a move's own derivatives into the effects of its three values on the step's last X.

    The value at the centre acts through the offset, which also moves the other two points. `gain`
    comes as the derivative in X after the move, and leaves as that in X before it.
    """
    for p in range(len(gain)):
        offset, below, above = terms[OFFSET, p], effects[BELOW, p], effects[ABOVE, p]
        from_below, from_above = below * slopes[BELOW, p], above * slopes[ABOVE, p]
        by_offset = effects[CENTRE, p] + from_above * (1 - offset) - from_below * (1 + offset)
        effects[CENTRE, p] = by_offset * 0.25 * terms[INTEGRAL, p] * per_offset(offset)
    for row in range(3):
        for p in range(len(gain)):
            effects[row, p] *= gain[p]
    for row in range(3):
        for p in range(len(gain)):
            gain[p] += effects[row, p] * slopes[row, p]


@kernel
def _sweep_back(
    slices: Ints, tape: _Tape, adjoint: Floats, by_excess: Floats, by_floor: Floats
) -> None:
    """Add each path's derivatives in the excess, and in the floor with the excess held.

    `adjoint` comes as the payoff's own derivative in X at each time, and leaves as the total one.
    """
    n, one = adjoint.shape[1], np.uint64(1)
    for k in range(len(slices) - 1, -1, -1):
        excess, floor, by_x = by_excess[slices[k]], by_floor[slices[k]], adjoint[k + 1]
        for p in range(n):
            adjoint[k, p] += tape.gains[k, p] * by_x[p]
        for move in range(tape.effects.shape[1]):
            for point in range(3):
                cells, shares = tape.x_cells[k, move, point], tape.x_shares[k, move, point]
                effects = tape.effects[k, move, point]
                if move == CORRELATED:
                    for p in range(n):
                        i, whole = np.uint64(cells[p]), by_x[p] * effects[p]
                        floor[i] += whole * (1 - shares[p])
                        floor[i + one] += whole * shares[p]
                    continue
                v_cells, v_shares = tape.v_cells[k + move], tape.v_shares[k + move]
                for p in range(n):
                    j, i, whole = np.uint64(v_cells[p]), np.uint64(cells[p]), by_x[p] * effects[p]
                    right = whole * shares[p]
                    left, up = whole - right, v_shares[p]
                    excess[j, i] += left * (1 - up)
                    excess[j, i + one] += right * (1 - up)
                    excess[j + one, i] += left * up
                    excess[j + one, i + one] += right * up

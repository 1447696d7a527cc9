"""The gradients of simulated prices in the surface, by the adjoint method.

Paths are taken forward once, and swept back once for each trade, in independent replicates.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.adjoint import Tape, record, sweep_back
from otlsv_cli.engines.monte_carlo.factor import TINY, Factor, Steps, draw_factor, plan_steps
from otlsv_cli.engines.monte_carlo.leverage import Leverage, at_nodes
from otlsv_cli.engines.monte_carlo.noise import draw_normals
from otlsv_cli.engines.monte_carlo.pilot import leverage_with_extra_steps
from otlsv_cli.engines.monte_carlo.rules import (
    discounts_of,
    extrapolate_to_zero_band,
    rule_of,
    smoothed_rules,
    with_dividends,
)
from otlsv_cli.engines.monte_carlo.timeline import nodes_at, plan_times
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Gradient, Surface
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
                tape = Tape.empty(*noise.shape[1:], coupled=self._leverage.coupled)
            draw_factor(self.steps, noise[0], self._v0, factor)
            record(self.steps, self._leverage, noise, factor, tape)
            for row, own in zip(rows, sums, strict=True):
                for n, adjoint in enumerate(self._payoffs[row].adjoints(tape.x, weights)):
                    sweep_back(self.steps.slices, tape, adjoint, *own[n])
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

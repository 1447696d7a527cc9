"""Paths that are swept forward once, and back once for each trade, in independent replicates."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.leverage import Leverage, at_nodes, tabulate
from otlsv_cli.engines.monte_carlo.noise import draw_normals
from otlsv_cli.engines.monte_carlo.pilot import with_enough_steps
from otlsv_cli.engines.monte_carlo.scales import rule_of
from otlsv_cli.engines.monte_carlo.scheme import TINY, Factor, Steps, draw_factor, plan_steps
from otlsv_cli.engines.monte_carlo.slopes import payoff_slopes
from otlsv_cli.engines.monte_carlo.tape import MOST_LANES, blank_tape, record, sweep_back
from otlsv_cli.engines.monte_carlo.timeline import nodes_at, plan_times
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.threads import checkpoint, in_parallel, thread_count
from otlsv_cli.products.paths import PathRule
from otlsv_cli.products.trade import Trade

# MERGED pricing.monte_carlo.adjoint.sampling
# Noise that suits a gradient: more of it where V is high, and in mirrored pairs.
#
# The few paths with a high V would carry most of a gradient's variance. V is cheap and does not
# depend on X, so its paths are drawn from a pool by chances that rise with their integrals, and
# weighted to leave every mean as it was. Each drives two paths of X, whose own noises are opposite.

_POOL = 2  # paths of V to choose from, for each pair
_POWER = 0.75  # of the integral; the variance left is much the same from 0.6 to 1
_LEAST = 0.1  # of the mean chance, added to each so that no weight is large


def draw(random: Generator, steps: Steps, v0: float, pairs: int) -> tuple[Floats, Floats]:
    """Return normals (3, steps, 2 pairs), and weights that sum to `pairs` on average."""
    count = len(steps.slices)
    pool = draw_normals(random.bit_generator, np.empty((count, _POOL * pairs)))
    factor = Factor.blank(*pool.shape)
    draw_factor(steps, pool, v0, factor)
    early, late = steps.weights.T
    chances = (
        np.einsum("k,kp->p", np.append(early, 0) + np.append(0, late), factor.v) ** _POWER + TINY
    )
    chances += _LEAST * chances.mean()
    ends = np.cumsum(chances)
    chosen = np.searchsorted(ends[:-1], (np.arange(pairs) + random.random()) * ends[-1] / pairs)
    noise = np.empty((3, count, 2 * pairs))
    noise[0, :, :pairs] = noise[0, :, pairs:] = pool[:, chosen]
    noise[1:, :, :pairs] = own = draw_normals(random.bit_generator, np.empty((2, count, pairs)))
    np.negative(own, out=noise[1:, :, pairs:])
    return noise, np.tile(chances.mean() / (2 * chances[chosen]), 2)


# MERGED pricing.monte_carlo.adjoint.gradient

REPLICATES = 32  # each costs a solve for its vegas; their spread is good to 13%
_PLANNED = 2**16  # the steps are those of a price on this many paths
_BLOCK = 2**17  # path steps that a thread holds at most, in some forty arrays
_FEWEST_PAIRS = 4


class PathGradients:
    """Gradients of prices in the surface. They depend on the seed, never on the threads."""

    def __init__(
        self, surface: Surface, leverage: Leverage, rules: Sequence[PathRule], seed: int
    ) -> None:
        self._surface, self._leverage = surface, leverage
        self._excess, self._floor = at_nodes(surface)
        self.times = times = plan_times(surface, leverage, rules, _PLANNED)
        self.steps = plan_steps(surface, times)
        self._slopes = [payoff_slopes(surface, rule) for rule in rules]
        self._nodes = [nodes_at(times, slopes.dates) for slopes in self._slopes]
        self._pure = surface.pure.forward_at(times)[:, None]
        self._escrow = surface.escrow_at(times)[:, None]
        self._streams = [Generator(SFC64(own)) for own in SeedSequence(seed).spawn(REPLICATES)]
        self.cost = len(times) + max(slopes.cost for slopes in self._slopes)  # of a path, in steps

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
        most = min(max(_BLOCK // (2 * len(self.times)), _FEWEST_PAIRS), MOST_LANES // 2)
        for done in range(0, pairs, most):
            count = min(most, pairs - done)
            yield draw(self._streams[replicate], self.steps, float(self._surface.heston.v0), count)

    def _sums(self, pairs: int, rows: Sequence[int], replicate: int) -> list[Gradient]:
        # For each rule, of its slopes and then of their doubt: in the excess, and in the floor.
        sums: list[dict[int, tuple[Floats, Floats]]] = [defaultdict(self._blank) for _ in rows]
        v0, tape = float(self._surface.heston.v0), None
        for noise, weights in self.blocks(replicate, pairs):
            checkpoint()
            if tape is None or tape.gains.shape != noise.shape[1:]:
                tape = blank_tape(*noise.shape[1:], coupled=self._surface.coupling is not None)
            record(self.steps, self._leverage, self._excess, self._floor, noise, v0, tape)
            for row, own in zip(rows, sums, strict=True):
                nodes = self._nodes[row]
                pure = self._pure[nodes] * np.exp(tape.x[nodes])
                for n, slopes in enumerate(self._slopes[row].at(pure + self._escrow[nodes])):
                    adjoint = np.zeros_like(tape.x)
                    np.add.at(adjoint, nodes, weights * pure * slopes)
                    sweep_back(self.steps.slices, tape, adjoint, *own[n])
        return [Gradient(*(self._packed(*each) for each in own.values())) for own in sums]

    def _blank(self) -> tuple[Floats, Floats]:
        return np.zeros_like(self._excess), np.zeros_like(self._floor)

    def _packed(self, by_excess: Floats, by_floor: Floats) -> Floats:
        gradient = Gradient.zero(self._surface)
        gradient.sigma2[:, :, 1:] = by_excess.transpose(0, 2, 1) / self._surface.v[1:]
        if self._surface.coupling is not None:
            gradient.log_coupling[:] = (by_floor - by_excess.sum(axis=1)) * self._floor
        return gradient.packed


def paths_for(surface: Surface, trades: Sequence[Trade], seed: int) -> PathGradients:
    """Each trade is taken as paid at its maturity, as by the engines."""
    leverage = with_enough_steps(surface, tabulate(surface), trades)
    return PathGradients(surface, leverage, [rule_of(trade) for trade in trades], seed)

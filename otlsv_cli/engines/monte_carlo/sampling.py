"""Paths for a payoff that the caller writes.

They are pseudo-random, unlike the engine's, so that they are independent and the plain standard
error of a mean is the true one.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.monte_carlo.factor import Factor, draw_factor, plan_steps
from otlsv_cli.engines.monte_carlo.leverage import leverage_at
from otlsv_cli.engines.monte_carlo.pilot import leverage_with_extra_steps
from otlsv_cli.engines.monte_carlo.rules import rule_of
from otlsv_cli.engines.monte_carlo.scheme import Paths, evolve, normals_per_step
from otlsv_cli.engines.monte_carlo.timeline import nodes_at, plan_times
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.threads import thread_count
from otlsv_cli.products.trade import Trade

# These decide which paths a seed gives.
_BLOCK_SIZE = 2**18  # paths times steps
_MIN_BLOCK_PATHS, _MAX_BLOCK_PATHS = 32, 512


class Sampler:
    """Blocks of paths, each with noise of its own, so that no thread or batch changes a number."""

    def __init__(self, surface: Surface, times: Floats, paths: int, seed: int) -> None:
        options = [Trade(maturity=time, strike=surface.spot) for time in times[times > SAME_TIME]]
        self._leverage = leverage_with_extra_steps(surface, options)
        self.is_rough = bool(self._leverage.extra_steps.any())
        grid = plan_times(surface, self._leverage, list(map(rule_of, options)), paths)
        self._steps, self._nodes = plan_steps(surface, grid), nodes_at(grid, times)
        self._slices = np.searchsorted(surface.t[1:-1], times + SAME_TIME)
        self._forward = surface.pure.forward_at(times)[:, None]
        self._escrow = surface.escrow_at(times)[:, None]
        limit = min(max(_BLOCK_SIZE // len(grid), _MIN_BLOCK_PATHS), _MAX_BLOCK_PATHS)
        self._block_paths = limit - limit % _MIN_BLOCK_PATHS  # whole vectors
        self._paths, self._seed, self._v0 = paths, seed, float(surface.heston.v0)

    def batches(self, size: int) -> Iterator[Floats]:
        """Yield the spot, its variance and the factor: (3, size or what is left, times)."""
        blocks, spare = self._blocks(), np.empty((3, 0, 0))
        for first in range(0, self._paths, size):
            count, filled = min(size, self._paths - first), 0
            batch = np.empty((3, count, len(self._nodes)))
            while filled < count:
                block = spare if spare.size else next(blocks)
                taken, spare = block[:, : count - filled], block[:, count - filled :]
                batch[:, filled : filled + taken.shape[1]] = taken
                filled += taken.shape[1]
            yield batch

    def _blocks(self) -> Iterator[Floats]:
        """Yield the blocks in order, with at most one for each thread made ahead."""
        threads = thread_count()
        ahead: deque[Future[Floats]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for number in range(-(-self._paths // self._block_paths)):
                ahead.append(pool.submit(self._block, number))
                if len(ahead) > threads:
                    yield ahead.popleft().result()
            yield from (job.result() for job in ahead)

    def _block(self, number: int) -> Floats:
        steps, count, leverage = len(self._steps.slices), self._block_paths, self._leverage
        random = Generator(SFC64(SeedSequence(self._seed, spawn_key=(number,))))
        noise = random.standard_normal((normals_per_step(leverage), steps, count))
        factor, paths = Factor.empty(steps, count), Paths.empty(steps, count, with_variance=False)
        draw_factor(self._steps, noise[0], self._v0, factor)
        evolve(self._steps, leverage, noise, factor, paths)
        x, v = paths.x[self._nodes], factor.v[self._nodes]
        variance = leverage_at(leverage, self._slices, x, v) * v
        with np.errstate(all="ignore"):
            pure = self._forward * np.exp(x)
            spot = pure + self._escrow
            share = np.where(self._escrow > 0, pure / spot, 1.0)
        block = np.array([spot, variance * share**2, v])
        if not np.all(np.isfinite(block)):
            raise SolverError(
                "the simulated spot overflowed. Check the surface's sigma2, or calibrate again."
            )
        return block.transpose(0, 2, 1)

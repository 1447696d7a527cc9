"""One simulation of a book: independent replicates, advanced on a pool of threads."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from threading import Event

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.kernels.threads import thread_count
from otlsv_cli.pricing.monte_carlo.coupled import evolve_coupled
from otlsv_cli.pricing.monte_carlo.leverage import Leverage
from otlsv_cli.pricing.monte_carlo.noise import Stream, plan_bridge
from otlsv_cli.pricing.monte_carlo.payoffs.book import Book
from otlsv_cli.pricing.monte_carlo.scheme import Paths, evolve, plan_steps
from otlsv_cli.pricing.monte_carlo.timeline import plan_times, with_fine_start
from otlsv_cli.products.parts.paths import PathRule

REPLICATES = 64  # their spread gives the standard error, itself good to 9%
_BLOCK = 2**17  # path steps that a thread holds at once, in five or six arrays
_FEWEST_LANES, _MOST_LANES = 8, 512
_LOOKUP_COST = 1.0  # what a varying leverage adds to a step
_COUPLED_COST = 3.0  # of a whole step, on a surface with a coupling
_SOBOL_COST = 20.0  # of a path, in steps

Start = tuple[float, float]  # of X and V


def most_lanes(steps: int) -> int:
    """Return how many paths a thread holds at once."""
    return min(max(_BLOCK // steps, _FEWEST_LANES), _MOST_LANES)


class Simulation:
    """Paths from each of `starts` on the same noise, with steps fine enough for `planned` paths."""

    def __init__(
        self,
        surface: Surface,
        leverage: Leverage,
        rules: Sequence[PathRule],
        planned: int,
        seed: int,
        starts: Sequence[Start],
        first_step: float = math.inf,  # in years, at most
        fineness: float = 1.0,  # multiplies the steps that `planned` calls for
    ) -> None:
        self.planned, self.paths = planned, 0
        times = plan_times(surface, leverage, rules, planned, fineness)
        self.times = with_fine_start(times, first_step)
        self._leverage, self._seed, self._starts = leverage, seed, starts
        self._steps = plan_steps(surface, self.times)
        self._book = Book(surface, self.times, rules)
        self._sums = np.zeros((len(starts), REPLICATES, self._book.size))
        steps = np.sum(1 + _LOOKUP_COST * ~leverage.constant[self._steps.slices])
        if leverage.coupled:
            steps = _COUPLED_COST * len(self._steps.slices)
        self.cost = _SOBOL_COST + len(starts) * float(steps + self._book.cost)  # of a path

    @cached_property
    def _streams(self) -> list[Stream]:
        bridge = plan_bridge(self.times, self._book.expiries)
        return [Stream(bridge, self._steps.rho, self._seed, n) for n in range(REPLICATES)]

    def extend(self, paths: int) -> None:
        """Bring the number of paths up to `paths`, rounded up to fill every replicate."""
        each = math.ceil((paths - self.paths) / REPLICATES)
        stop, pool = Event(), ThreadPoolExecutor(min(thread_count(), REPLICATES))
        try:
            for job in [
                pool.submit(self._advance, stream, self._sums[:, n], each, stop)
                for n, stream in enumerate(self._streams)
            ]:
                job.result()
        finally:  # after Ctrl-C, each thread ends with its block
            stop.set()
            pool.shutdown(cancel_futures=True)
        self.paths += each * REPLICATES

    def prices(self) -> Floats:
        """Return each replicate's prices: (starts, replicates, trades)."""
        means = self._sums * (REPLICATES / self.paths)
        if not np.all(np.isfinite(means)):
            raise SolverError(
                "the simulated spot overflowed, or a payoff is not finite. Check the trade's terms "
                "and the surface's sigma2, or calibrate again."
            )
        starts = zip(means, self._starts, strict=True)
        return np.array([self._book.prices(mean, x0) for mean, (x0, _) in starts])

    def _advance(self, stream: Stream, sums: Floats, count: int, stop: Event) -> None:
        steps = len(self.times) - 1
        most = most_lanes(steps)
        scheme, normals = (evolve_coupled, 3) if self._leverage.coupled else (evolve, 2)
        held = 0
        while count > 0 and not stop.is_set():
            lanes = 1 << (min(most, count).bit_length() - 1)  # Sobol points come in powers of 2
            if lanes != held:
                held, noise = lanes, np.empty((normals, steps, lanes))
                paths = Paths(np.empty((steps + 1, lanes)), *np.empty((2, steps, lanes)))
            stream.fill(noise, paths.x)
            for (x0, v0), own in zip(self._starts, sums, strict=True):
                paths.x[0] = x0
                scheme(self._steps, self._leverage, noise, float(v0), paths)
                self._book.add(paths, own)
            count -= lanes

"""One simulation of a book: independent replicates, advanced on a pool of threads."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.controls import ControlPayoffs, Vanillas, regress, step_factor
from otlsv_cli.engines.monte_carlo.factor import Factor, draw_factor, plan_steps
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.noise import Stream, new_streams
from otlsv_cli.engines.monte_carlo.payoffs import Book
from otlsv_cli.engines.monte_carlo.scheme import Paths, evolve, normals_per_step
from otlsv_cli.engines.monte_carlo.timeline import plan_times, with_fine_start
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.threads import checkpoint, in_parallel
from otlsv_cli.products.paths import PathRule
from otlsv_cli.progress import Tally

REPLICATES = 64  # their spread gives the standard error, itself good to 9%
STANDARD_ERRORS = 3.0  # in an error estimate
MIN_CONTROLLED_PATHS = 2**12  # a regression on fewer would rest on a handful of them
_PARTS = 8  # of a replicate, each an observation for the controls' regression
_BLOCK_SIZE = 2**19  # paths times steps that a thread holds at once, in five to eight arrays
_MAX_BLOCK_PATHS = 1024  # so many share each fetch of a slice from memory

# Work is counted in steps of one path under pure Heston.
_VARYING_STEP_COST = 2.0  # on a slice whose leverage varies
_COUPLED_STEP_COST = 3.0  # on a surface with a coupling
_SOBOL_COST = 20.0  # of a path

Start = tuple[float, float]  # of X and V


def standard_error(replicates: Floats) -> Floats:
    """Return that of the mean over the first axis."""
    return np.asarray(replicates.std(axis=0, ddof=1) / math.sqrt(REPLICATES))


class Simulation:
    """Paths from each of `starts` on the same noise, with steps fine enough for `planned` paths."""

    def __init__(
        self,
        surface: Surface,
        leverage: Leverage,
        rules: Sequence[PathRule],
        planned: int,
        seed: int,
        *,
        starts: Sequence[Start] = (),  # by default, only today's
        first_step: float = math.inf,  # in years, at most
        fineness: float = 1.0,  # multiplies the steps that `planned` calls for
        vanillas: Vanillas | None = None,  # controls for the first start, on dates of the rules
    ) -> None:
        self.planned, self.paths = planned, 0
        fineness *= step_factor(rules, has_controls=vanillas is not None)
        times = with_fine_start(plan_times(surface, leverage, rules, planned, fineness), first_step)
        self._times, self._steps = times, plan_steps(surface, times)
        self._leverage, self._seed = leverage, seed
        self._starts = starts or [(0.0, surface.heston.v0)]
        self._book = Book(surface, times, rules)
        self._vanillas, self._controlled = vanillas, np.array([r.takes_controls for r in rules])
        self._controls = ControlPayoffs(vanillas, times) if vanillas else None
        parts, controls = (_PARTS, len(vanillas.price)) if vanillas else (1, 0)
        self._sums = np.zeros((len(self._starts), REPLICATES, parts, self._book.size))
        self._control_sums, self._counts = np.zeros((REPLICATES, parts, controls)), np.zeros(parts)

    @cached_property
    def cost(self) -> float:
        """The work of one path."""
        steps = np.where(self._leverage.constant[self._steps.slices], 1.0, _VARYING_STEP_COST)
        work = _COUPLED_STEP_COST * len(steps) if self._leverage.coupled else steps.sum()
        return _SOBOL_COST + len(self._starts) * float(work + self._book.cost)

    @cached_property
    def _streams(self) -> list[Stream]:
        return new_streams(self._times, self._book.expiries, self._steps, self._seed, REPLICATES)

    def extend(self, paths: int, tally: Tally | None = None) -> None:
        """Bring the number of paths up to `paths`, rounded up to fill every replicate.

        The tally is told the cost of each block.
        """
        each = math.ceil((paths - self.paths) / REPLICATES)
        list(in_parallel(partial(self._advance, each, tally), list(enumerate(self._streams))))
        for count in self._blocks(each):
            self._counts[:count] += max(count // len(self._counts), 1)
        self.paths += each * REPLICATES

    def prices(self) -> Floats:
        """Return each replicate's prices, without controls: (starts, replicates, trades)."""
        means = self._sums.sum(axis=2) * (REPLICATES / self.paths)
        if not np.all(np.isfinite(means)):
            raise SolverError(
                "the simulated spot overflowed, or a payoff is not finite. Check the trade's terms "
                "and the surface's sigma2, or calibrate again."
            )
        starts = zip(means, self._starts, strict=True)
        return np.array([self._book.prices(mean, x0) for mean, (x0, _) in starts])

    def controlled_prices(self) -> tuple[Floats, Floats]:
        """Return the first start's prices (replicates, trades), and the controls' own error."""
        prices, error = self.prices()[0], np.zeros(len(self._controlled))
        if self._vanillas and self.paths >= MIN_CONTROLLED_PATHS:
            counts, rows = self._counts[:, None], self._controlled
            parts = self._book.prices((self._sums[0] / counts).reshape(-1, self._book.size), 0.0)
            own = parts[:, rows].reshape(REPLICATES, _PARTS, -1)
            controls = self._control_sums / counts
            prices[:, rows], error[rows] = regress(self._vanillas, controls, own, self._counts)
        return prices, error

    def _blocks(self, paths: int) -> Iterator[int]:
        """Yield the paths of each block. Sobol points come in powers of 2."""
        limit = min(max(_BLOCK_SIZE // len(self._times), _PARTS), _MAX_BLOCK_PATHS)
        while paths > 0:
            yield (count := 1 << (min(limit, paths).bit_length() - 1))
            paths -= count

    def _advance(self, paths: int, tally: Tally | None, replicate: tuple[int, Stream]) -> None:
        (n, stream), steps, allocated = replicate, len(self._times) - 1, 0
        for count in self._blocks(paths):
            checkpoint()
            if count != allocated:
                allocated, noise = count, np.empty((normals_per_step(self._leverage), steps, count))
                factor = Factor.empty(steps, count)
                block = Paths.empty(steps, count, with_variance=self._book.reads_variance)
            stream.fill(noise, float(self._starts[0][1]), factor)
            for place, (x0, v0) in enumerate(self._starts):
                if v0 != factor.v[0, 0]:
                    draw_factor(self._steps, noise[0], float(v0), factor)
                block.x[0] = x0
                evolve(self._steps, self._leverage, noise, factor, block)
                self._book.add(block, self._sums[place, n, :count])
                if self._controls and place == 0:
                    self._controls.add(block.x, self._control_sums[n, :count])
            if tally:
                tally.add(count * self.cost)

"""One simulation of a book: independent replicates, advanced on a pool of threads."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.controls import ControlPayoffs, Vanillas, is_controlled, regress
from otlsv_cli.engines.monte_carlo.coupled import evolve_coupled
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.noise import Stream, plan_bridge
from otlsv_cli.engines.monte_carlo.payoffs import Book
from otlsv_cli.engines.monte_carlo.scheme import Factor, Paths, draw_factor, evolve, plan_steps
from otlsv_cli.engines.monte_carlo.timeline import plan_times, with_fine_start
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.threads import checkpoint, in_parallel
from otlsv_cli.products.paths import PathRule
from otlsv_cli.progress import Tally

REPLICATES = 64  # their spread gives the standard error, itself good to 9%
FEWEST_CONTROLLED = 2**12  # paths; a fit to fewer would rest on a handful of them
_PARTS = 8  # of a replicate, each an observation for the controls' regression
_BLOCK = 2**19  # path steps that a thread holds at once, in five to eight arrays
_MOST_LANES = 1024  # paths at once; so many share each fetch of a slice from memory
_LOOKUP_COST = 1.0  # what a varying leverage adds to a step
_COUPLED_COST = 3.0  # of a whole step, on a surface with a coupling
_SOBOL_COST = 20.0  # of a path, in steps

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
        starts: Sequence[Start],
        first_step: float = math.inf,  # in years, at most
        fineness: float = 1.0,  # multiplies the steps that `planned` calls for
        vanillas: Vanillas | None = None,  # controls for the first start, on dates of the rules
    ) -> None:
        self.planned, self.paths = planned, 0
        times = plan_times(surface, leverage, rules, planned, fineness)
        self.times = with_fine_start(times, first_step)
        self._leverage, self._seed, self._starts = leverage, seed, starts
        self._steps = plan_steps(surface, self.times)
        self._book = Book(surface, self.times, rules)
        self._vanillas, self._controlled = vanillas, np.array(list(map(is_controlled, rules)))
        self._controls = ControlPayoffs(vanillas, self.times) if vanillas else None
        parts, controls = (_PARTS, len(vanillas.price)) if vanillas else (1, 0)
        self._sums = np.zeros((len(starts), REPLICATES, parts, self._book.size))
        self._control_sums, self._counts = np.zeros((REPLICATES, parts, controls)), np.zeros(parts)
        steps = np.sum(1 + _LOOKUP_COST * ~leverage.constant[self._steps.slices])
        if leverage.coupled:
            steps = _COUPLED_COST * len(self._steps.slices)
        self.cost = _SOBOL_COST + len(starts) * float(steps + self._book.cost)  # of a path

    @cached_property
    def _streams(self) -> list[Stream]:
        bridge = plan_bridge(self.times, self._book.expiries)
        return [Stream(bridge, self._steps, self._seed, n) for n in range(REPLICATES)]

    def extend(self, paths: int, tally: Tally | None = None) -> None:
        """Bring the number of paths up to `paths`, rounded up to fill every replicate.

        The tally is told the cost of each block.
        """
        each = math.ceil((paths - self.paths) / REPLICATES)
        list(in_parallel(partial(self._advance, each, tally), list(enumerate(self._streams))))
        for lanes in self._blocks(each):
            self._counts[:lanes] += max(lanes // len(self._counts), 1)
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

    def controlled(self) -> tuple[Floats, Floats]:
        """Return the first start's prices (replicates, trades), and the controls' own error."""
        prices, error = self.prices()[0], np.zeros(len(self._controlled))
        if self._vanillas and self.paths >= FEWEST_CONTROLLED:
            counts, rows = self._counts[:, None], self._controlled
            parts = self._book.prices((self._sums[0] / counts).reshape(-1, self._book.size), 0.0)
            own = parts[:, rows].reshape(REPLICATES, _PARTS, -1)
            controls = self._control_sums / counts
            prices[:, rows], error[rows] = regress(self._vanillas, controls, own, self._counts)
        return prices, error

    def _blocks(self, count: int) -> Iterator[int]:
        """Yield the paths of each block. Sobol points come in powers of 2."""
        most = min(max(_BLOCK // len(self.times), _PARTS), _MOST_LANES)
        while count > 0:
            yield (lanes := 1 << (min(most, count).bit_length() - 1))
            count -= lanes

    def _advance(self, count: int, tally: Tally | None, replicate: tuple[int, Stream]) -> None:
        (n, stream), steps, held = replicate, len(self.times) - 1, 0
        scheme, normals = (evolve_coupled, 3) if self._leverage.coupled else (evolve, 2)
        for lanes in self._blocks(count):
            checkpoint()
            if lanes != held:
                held, noise = lanes, np.empty((normals, steps, lanes))
                factor = Factor.blank(steps, lanes)
                paths = Paths.blank(steps, lanes, in_full=self._book.reads_variance)
            stream.fill(noise, float(self._starts[0][1]), factor)
            for place, (x0, v0) in enumerate(self._starts):
                if v0 != factor.v[0, 0]:
                    draw_factor(self._steps, noise[0], float(v0), factor)
                paths.x[0] = x0
                scheme(self._steps, self._leverage, noise, factor, paths)
                self._book.add(paths, self._sums[place, n, :lanes])
                if self._controls and not place:
                    self._controls.add(paths.x, self._control_sums[n, :lanes])
            if tally:
                tally.add(lanes * self.cost)

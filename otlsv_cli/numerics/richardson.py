"""Solutions on finer and finer grids, and their Richardson extrapolation.

Level 0 is the coarsest grid. Level i cuts each of its cells and steps into SUBDIVISIONS[i] parts.
Two neighbouring levels extrapolate to a result, whose distance from the extrapolation one level
lower estimates its error.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.numerics.threads import in_parallel, thread_count

SUBDIVISIONS = (1, 2, 3, 4, 6, 8, 12, 16)
NODE_STEP_BUDGET = 2e8  # for one level: a second or two


class RefinementLevels:
    """The solutions of one problem, each level solved at most once.

    Given a number of subdivisions, `solve` returns the solution and `size` its nodes times steps.
    """

    def __init__(
        self,
        solve: Callable[[int], Floats],
        size: Callable[[int], float],
        budget: float = NODE_STEP_BUDGET,
    ) -> None:
        self._solve, self._size, self._budget = solve, size, budget
        self._solved: dict[int, Floats] = {}
        self._begun: dict[int, Future[Floats]] = {}

    def affords(self, level: int) -> bool:
        """Return whether this level exists and its size is within the budget."""
        return level < len(SUBDIVISIONS) and self._size(SUBDIVISIONS[level]) <= self._budget

    def solved(self, level: int) -> Floats:
        if level not in self._solved:
            begun = self._begun.pop(level, None)
            self._solved[level] = begun.result() if begun else self._solve(SUBDIVISIONS[level])
        return self._solved[level]

    def solve_together(self, levels: Sequence[int]) -> None:
        """Solve these levels in parallel, the finest first."""
        unsolved = sorted(set(levels) - set(self._solved), reverse=True)
        list(in_parallel(self.solved, unsolved, busy=len(set(self._begun) - set(levels))))

    def forget(self, level: int) -> None:
        self._solved.pop(level, None)

    def begin(self, level: int) -> None:
        """Start solving this level on a spare core, if there is one."""
        if thread_count() > 1 and level not in self._solved and level not in self._begun:
            pool = ThreadPoolExecutor(1)
            self._begun[level] = pool.submit(self._solve, SUBDIVISIONS[level])
            pool.shutdown(wait=False)

    def extrapolate(self, level: int) -> Floats:
        """Remove the second-order error, using this level and the one below."""
        if level == 0:
            return self.solved(0)
        coarse, fine = self.solved(level - 1), self.solved(level)
        ratio = SUBDIVISIONS[level] / SUBDIVISIONS[level - 1]
        return np.asarray(fine + (fine - coarse) / (ratio**2 - 1))

    def estimate(self, level: int) -> tuple[Floats, Floats]:
        """Return the extrapolation at this level, and its error estimate."""
        before, value = self.extrapolate(level - 1), self.extrapolate(level)
        return value, np.abs(value - before)

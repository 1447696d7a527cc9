"""Results on finer and finer grids, and their extrapolation.

Level n cuts every cell and step of level 1 into n, and a rung is a place in the list of levels.
Two levels extrapolate to a result, and its distance from the last such result estimates the error.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.numerics.threads import in_parallel, thread_count

LEVELS = (1, 2, 3, 4, 6, 8, 12, 16)
NODE_STEP_BUDGET = 2e8  # for one level: a second or two


class Ladder:
    """`solve` gives a level's result, and `size` its nodes times steps. Each is solved once."""

    def __init__(
        self,
        solve: Callable[[int], Floats],
        size: Callable[[int], float],
        budget: float = NODE_STEP_BUDGET,
    ) -> None:
        self._solve, self._size, self._budget = solve, size, budget
        self._solved: dict[int, Floats] = {}
        self._begun: dict[int, Future[Floats]] = {}

    def affords(self, rung: int) -> bool:
        return rung < len(LEVELS) and self._size(LEVELS[rung]) <= self._budget

    def solved(self, rung: int) -> Floats:
        if rung not in self._solved:
            begun = self._begun.pop(rung, None)
            self._solved[rung] = begun.result() if begun else self._solve(LEVELS[rung])
        return self._solved[rung]

    def solve_together(self, rungs: Sequence[int]) -> None:
        """Solve these rungs side by side, the dearest first."""
        unsolved = sorted(set(rungs) - set(self._solved), reverse=True)
        list(in_parallel(self.solved, unsolved, busy=len(set(self._begun) - set(rungs))))

    def forget(self, rung: int) -> None:
        self._solved.pop(rung, None)

    def begin(self, rung: int) -> None:
        """Start this rung's level on a spare core, if there is one."""
        if thread_count() > 1 and rung not in self._solved and rung not in self._begun:
            pool = ThreadPoolExecutor(1)
            self._begun[rung] = pool.submit(self._solve, LEVELS[rung])
            pool.shutdown(wait=False)

    def extrapolate(self, rung: int) -> Floats:
        """Remove the second-order error with the levels at this rung and the one below."""
        if rung == 0:
            return self.solved(0)
        coarse, fine = self.solved(rung - 1), self.solved(rung)
        return np.asarray(fine + (fine - coarse) / ((LEVELS[rung] / LEVELS[rung - 1]) ** 2 - 1))

    def estimate(self, rung: int) -> tuple[Floats, Floats]:
        """Return the extrapolation at this rung, and its distance from the one before."""
        before, value = self.extrapolate(rung - 1), self.extrapolate(rung)
        return value, np.abs(value - before)

"""What L-BFGS knows of the dual's curvature, on the quotes that it is working with."""

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.chain import Chain
from otlsv_cli.calibration.dual.quadratic import Updated
from otlsv_cli.market.targets import Targets


class Curvature:
    """A base matrix over `rows`, and recent pairs of a step and the change in the gradient."""

    def __init__(self, count: int, *, preconditioned: bool) -> None:
        self.rows: Ints = np.arange(count)
        self.base: Chain | None = None
        self._memory = thresholds.MEMORY if preconditioned else thresholds.PLAIN_MEMORY
        self._pairs: list[tuple[Floats, Floats]] = []
        # The last matrix, the diagonal in it, and how many of the pairs it has taken in.
        self._last: tuple[Updated, Floats, int] | None = None

    def forget(self) -> None:
        self.base, self._pairs, self._last = None, [], None

    def rebase(self, rows: Ints, base: Chain) -> None:
        self.rows, self.base, self._pairs, self._last = rows, base, self._pairs[-1:], None

    def learn(self, step: Floats, change: Floats) -> None:
        if step @ change > 0:
            self._pairs.append((step, change))
        if len(self._pairs) > self._memory:  # several go at once, since the rest are then redone
            self._pairs, self._last = self._pairs[self._memory // 5 :], None

    def matrix(self, scale: float, diagonal: Floats) -> Updated:
        """Apply the pairs in order to the base plus the diagonal.

        With no base it is a multiple of the identity: `scale`, until a pair gives a better one.
        """
        if self._last and self.base and np.array_equal(diagonal, self._last[1]):
            matrix, _, taken = self._last
        else:
            matrix, taken = Updated.of((self.base or self._identity(scale)).plus(diagonal)), 0
        for pair in self._pairs[taken:]:
            step = pair[0][self.rows]
            change, pushed = pair[1][self.rows] + diagonal * step, matrix @ step
            if step @ pushed > 0 and step @ change > 0:
                matrix = matrix.traded(
                    change / np.sqrt(step @ change), pushed / np.sqrt(step @ pushed)
                )
        self._last = matrix, diagonal, len(self._pairs)
        return matrix

    def _identity(self, scale: float) -> Chain:
        if self._pairs:
            step, change = self._pairs[-1]
            scale = float(change @ change / (step @ change))
        return Chain.of_diagonal(np.full(len(self.rows), scale))


def working_rows(targets: Targets, multipliers: Floats, urgency: Floats) -> Ints:
    """Return the quotes with a multiplier or no spread, and the most urgent in each few strikes.

    Neighbouring strikes pull almost the same way, so on a dense chain a few of them hold the rest
    inside their spreads. Any that is still missed is the most urgent the next time.
    """
    if len(targets) <= thresholds.FEW_QUOTES:
        return np.arange(len(targets))
    bucket = np.floor(targets.k / targets.deviation / thresholds.BUCKET)
    order = np.lexsort((-urgency, bucket, targets.maturity))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(bucket[order]) != 0) | (np.diff(targets.maturity[order]) != 0)
    return np.union1d(
        order[first], np.flatnonzero((multipliers != 0) | (targets.low == targets.high))
    )

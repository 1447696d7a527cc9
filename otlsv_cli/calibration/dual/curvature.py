"""What L-BFGS knows of the dual's curvature, on the quotes that it is working with."""

from collections import deque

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
        memory = thresholds.MEMORY if preconditioned else thresholds.PLAIN_MEMORY
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=memory)

    def forget(self) -> None:
        self.base = None
        self._pairs.clear()

    def rebase(self, rows: Ints, base: Chain) -> None:
        self.rows, self.base = rows, base
        while len(self._pairs) > 1:
            self._pairs.popleft()

    def learn(self, step: Floats, change: Floats) -> None:
        if step @ change > 0:
            self._pairs.append((step, change))

    def matrix(self, scale: float, diagonal: Floats) -> Updated:
        """Apply the pairs in order to the base, or else to a multiple of the identity.

        `scale` is that multiple until a pair gives a better one. `diagonal` is added last.
        """
        base, count = self.base, len(self._pairs)
        if base is None:
            if self._pairs:
                step, change = self._pairs[-1]
                scale = float(change @ change / (step @ change))
            base = Chain.of_diagonal(np.full(len(self.rows), scale))
        pairs = np.array([[each[self.rows] for each in pair] for pair in self._pairs])
        steps, changes = pairs.reshape(count, 2, len(self.rows)).transpose(1, 0, 2)
        added, removed = terms = np.zeros((2, *steps.shape))
        for n, (step, change, by_base) in enumerate(
            zip(steps, changes, (base @ steps.T).T, strict=True)
        ):
            pushed = by_base + (added @ step) @ added - (removed @ step) @ removed
            if step @ pushed > 0 and step @ change > 0:
                added[n] = change / np.sqrt(step @ change)
                removed[n] = pushed / np.sqrt(step @ pushed)
        return Updated(base.plus(diagonal), np.vstack(list(terms)).T, np.repeat([1.0, -1.0], count))


def working_rows(targets: Targets, multipliers: Floats, urgency: Floats) -> Ints:
    """Return the quotes that have a multiplier, and the most urgent one in each stretch of strikes.

    Neighbouring strikes pull almost the same way, so on a dense chain a few of them hold the rest
    in place. Any that is still missed is the most urgent the next time.
    """
    if len(targets) <= thresholds.FEW_QUOTES:
        return np.arange(len(targets))
    bucket = np.floor(targets.k / targets.deviation / thresholds.BUCKET)
    order = np.lexsort((-urgency, bucket, targets.maturity))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(bucket[order]) != 0) | (np.diff(targets.maturity[order]) != 0)
    return np.union1d(order[first], np.flatnonzero(multipliers))

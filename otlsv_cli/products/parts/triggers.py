"""A trigger spread over a band, so that a payoff has derivatives where it jumped."""

from otlsv_cli.products.parts.late import Floats, np


def passed(excess: Floats, width: float | Floats) -> Floats:
    """Return 1 where `excess` >= 0 and 0 elsewhere, with a smooth rise from -width to width."""
    if not np.any(width):
        return np.asarray(excess >= 0, float)
    u = np.clip(excess / width, -1.0, 1.0)
    return np.asarray(0.5 + u * (0.75 - 0.25 * u * u))


def passed_slope(excess: Floats, width: float | Floats) -> Floats:
    """Return the derivative of `passed`, less its jump if it has no width."""
    if not np.any(width):
        return np.zeros_like(excess)
    u = np.clip(excess / width, -1.0, 1.0)
    return np.asarray(0.75 / width * (1 - u * u))


def alive_before(stops: Floats) -> Floats:
    """From the share that each date stops (dates, paths), return the share that reaches each."""
    alive = np.ones_like(stops)
    for date in range(1, len(stops)):
        np.multiply(alive[date - 1], 1 - stops[date - 1], out=alive[date])
    return alive


def running_sum(rows: Floats) -> Floats:
    """Return cumsum(rows, axis=0), which NumPy itself does several times more slowly."""
    sums = rows.copy()
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums

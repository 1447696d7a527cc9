"""Short names for times."""

from collections.abc import Sequence


def tenor(years: float) -> str:
    """Return a short name such as 3m, 26d or 1.9y."""
    months, days = 12 * years, 365 * years
    if round(months) > 0 and abs(months - round(months)) < 1e-3:
        return f"{round(months)}m" if round(months) % 12 else f"{round(years)}y"
    if days < 1:
        return f"{24 * days:.3g}h"
    return f"{days:.3g}d" if years < 1 else f"{years:.3g}y"


def schedule_text(times: Sequence[float]) -> str:
    """Return a schedule short enough for a table's cell, and with no space in it."""
    if len(times) <= 3:
        return ";".join(f"{time:.4g}" for time in times)
    return f"{times[0]:.4g}..{times[-1]:.4g}({len(times)})"

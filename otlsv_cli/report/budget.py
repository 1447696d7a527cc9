"""What keeps the page under 10 MB, of which Plotly takes 5, whatever the surface holds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Ints

QUOTES = 5000  # in the smiles, and again in the error map: 0.8 MB
MATURITIES = 48  # each with a smile and a density: 0.5 MB
CURVE_POINTS = 161
FRAMES = 64  # of the time slider, each of SPOTS by FACTORS: 1.5 MB
SPOTS = 120
FACTORS = 32
SOLVES = 2000
TABLE_ROWS = 120
TOUCH_PANELS = 24
TOUCH_CURVES = 8  # of those panels: each curve takes 14 solves of the saved model
LISTED = 25  # messages, kinds of reason, and the rows of one kind
CELL_CHARACTERS = 300
MESSAGE_CHARACTERS = 2000


def thin(count: int, most: int, urgency: ArrayLike | None = None) -> Ints:
    """Return at most `most` of the indices below `count`, in order and evenly spread.

    Up to half of the places go first to the highest positive `urgency`.
    """
    if count <= most:
        return np.arange(count)
    ranks = np.zeros(count) if urgency is None else np.asarray(urgency, float)
    first = np.argsort(-ranks, kind="stable")[: min(most // 2, np.count_nonzero(ranks > 0))]
    others = np.setdiff1d(np.arange(count), first)
    places = np.linspace(0, len(others) - 1, most - len(first)).round().astype(np.int64)
    return np.union1d(first, others[places])


def rounded(values: ArrayLike, digits: int = 6) -> list[float | None]:
    """Return a flat list for JSON, to this many significant digits, with None for a gap."""
    numbers = np.asarray(values, float).ravel().tolist()
    return [float(f"{n:.{digits}g}") if math.isfinite(n) else None for n in numbers]


def clipped(text: str, most: int = CELL_CHARACTERS) -> str:
    return text if len(text) <= most else f"{text[:most]}…"

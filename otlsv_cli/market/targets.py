"""Quotes as the calibration sees them: vols by maturity and log-moneyness."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints, freeze_arrays


@dataclass(frozen=True, eq=False)
class Targets:
    """Vols to match, in any order. A quote with no bid and ask has low == vol == high."""

    maturity: Floats  # (m,) years
    k: Floats  # (m,) ln(strike / forward)
    vol: Floats  # (m,) implied vol
    low: Floats  # (m,) the least vol that counts as a match
    high: Floats  # (m,) the greatest

    def __post_init__(self) -> None:
        freeze_arrays(self)
        ordered = (self.low >= 0) & (self.low <= self.vol) & (self.vol <= self.high)
        finite = np.isfinite(self.maturity + self.k + self.high)
        if not np.all(ordered & finite & (self.maturity > 0) & (self.vol > 0)):
            raise ValueError("targets need positive maturities and vols, and low <= vol <= high")

    @classmethod
    def exact(cls, maturity: Floats, k: Floats, vol: Floats) -> "Targets":
        return cls(maturity, k, vol, vol, vol)

    def __len__(self) -> int:
        return len(self.vol)

    @property
    def deviation(self) -> Floats:
        """The standard deviation of the log spot at each quote's own vol."""
        deviation: Floats = self.vol * np.sqrt(self.maturity)
        return deviation

    def take(self, rows: Bools | Ints) -> "Targets":
        columns = (self.maturity, self.k, self.vol, self.low, self.high)
        return Targets(*(column[rows] for column in columns))

    def smiles(self) -> list[Ints]:
        """Return the rows of each maturity, earliest first, each in order of strike."""
        order = np.lexsort((self.k, self.maturity))
        return np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1)

    def narrowed(self, most: float) -> "Targets":
        """Move both ends of each interval in by `most`, but at most halfway to its vol."""
        low = self.low + np.minimum(most, (self.vol - self.low) / 2)
        high = self.high - np.minimum(most, (self.high - self.vol) / 2)
        return Targets(self.maturity, self.k, self.vol, low, high)

    def room(self, vol: Floats) -> Floats:
        """Return how far each vol lies inside its interval, or 0."""
        room: Floats = np.maximum(np.minimum(vol - self.low, self.high - vol), 0.0)
        return room

    def miss(self, vol: Floats) -> Floats:
        """Return how far each vol lies above (+) or below (-) its interval."""
        miss: Floats = vol - np.clip(vol, self.low, self.high)
        return miss

"""Options by strike: the quotes as the user gave them, and the vols that a model is to match."""

from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints, freeze_arrays
from otlsv_cli.dates.maturities import SAME_TIME, Expiry, ValuationTime, years_to
from otlsv_cli.errors import InputError
from otlsv_cli.market.fx_strangles import BrokerStrangle

MIN_TIME_VALUE = 1e-12  # over the forward; below it, rounding sets the vol


@dataclass(frozen=True, eq=False)
class Quotes:
    """One row per option. NaN marks a value that the row does not give.

    Prices are discounted, per unit, in the currency of the spot.
    """

    source: str  # what messages call the file
    line: Ints  # (m,) in that file, from 1
    maturity: Floats  # (m,) years; not positive once expired
    strike: Floats  # (m,) positive
    is_call: Bools  # (m,)
    vol: Floats  # (m,)
    price: Floats  # (m,)
    bid: Floats  # (m,)
    ask: Floats  # (m,)
    # What the file says besides, where it does:
    as_of: ValuationTime | None = (
        None  # the valuation that was used, from the config or else the file
    )
    expiry: tuple[Expiry | None, ...] = ()  # (m,) as written; if empty, all were written in years
    spot: float | None = None
    bid_vol: Floats | None = None  # (m,) only where they are to be used as intervals
    ask_vol: Floats | None = None  # (m,) likewise
    last: Floats | None = None  # (m,) last trades beside vols, used only to check them
    forward: Floats | None = None  # (m,)
    rate: Floats | None = None  # (m,) continuously compounded, to the row's maturity or delivery
    dividend: Floats | None = None  # (m,)
    series: tuple[str, ...] | None = None  # (m,) contract roots: SPX and SPXW share expiry dates
    in_coin: bool = False  # price, bid and ask are undiscounted shares of the forward instead
    american: bool = False  # the options may be exercised early
    typed: bool = True  # False for vols given with no call or put; is_call then means nothing
    strangles: tuple[BrokerStrangle, ...] = ()  # which some of the rows were split from
    unread: tuple[str, ...] = ()  # headings of the columns of numbers that gave no value
    notes: tuple[str, ...] = ()  # how the file was understood, for `check`
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def __len__(self) -> int:
        return len(self.line)

    @property
    def unread_advice(self) -> str:
        """What ends a message about something that the file seems to lack, or else nothing."""
        if not self.unread:
            return ""
        return (
            f" These columns of numbers are not read: {', '.join(self.unread)[:400]}. If one holds "
            "the prices, the spot, a forward or a rate, name it under quotes.columns, as in "
            "`columns: {price: Your heading}`."
        )

    @property
    def expiries(self) -> tuple[Expiry | None, ...]:
        return self.expiry or tuple(self.maturity.tolist())

    def take(self, kept: Bools) -> Self:
        """Return some of the rows. Broker strangles refer to rows, so there must be none."""
        assert not self.strangles
        columns: dict[str, Any] = {}
        for name in (field.name for field in fields(self)):
            if isinstance(column := getattr(self, name), np.ndarray):
                columns[name] = column[kept]
        series = self.series and tuple(compress(self.series, kept))
        return replace(self, **columns, expiry=tuple(compress(self.expiry, kept)), series=series)

    def with_vols_shifted(self, shift: float, chosen: Bools) -> Self:
        """Move the vols of the chosen rows. A vol of 0 or less stands for no quote, and stays."""

        def moved(vol: Floats) -> Floats:
            return np.where(chosen & (vol > 0), vol + shift, vol)

        vol = moved(self.vol)
        if len(low := np.flatnonzero((self.vol > 0) & (vol <= 0))):
            raise InputError(
                f"{self.source}, line {self.line[low[0]]}: the bump would leave a vol of "
                f"{vol[low[0]]:.2%}. Use a smaller one."
            )
        bid, ask = (side if side is None else moved(side) for side in (self.bid_vol, self.ask_vol))
        return replace(self, vol=vol, bid_vol=bid, ask_vol=ask, last=None if shift else self.last)

    def with_market_moved(self, spot_factor: float, rate: float, dividend: float) -> Self:
        """Scale the file's own spot and shift its own rates. Its forwards must not be in use."""
        return replace(
            self,
            spot=self.spot and self.spot * spot_factor,
            rate=None if self.rate is None else self.rate + rate,
            dividend=None if self.dividend is None else self.dividend + dividend,
            forward=None,
            last=None,
        )

    def rolled(self, as_of: ValuationTime) -> Self:
        """Return the rows that are still live at a later valuation time."""
        moved = {e: as_of.restarted(e) for e in set(self.expiries) if e is not None}
        years = {old: years_to(new, as_of) for old, new in moved.items()}
        maturity = np.array([np.nan if e is None else years[e] for e in self.expiries])
        expiry = tuple(None if e is None else moved[e] for e in self.expiries)
        later = replace(self, as_of=as_of, expiry=expiry, maturity=maturity)
        return replace(later, forward=None, last=None).take(maturity > SAME_TIME)


@dataclass(frozen=True, eq=False)
class Targets:
    """Vols to match, in any order. A quote with no bid and ask has low == vol == high."""

    maturity: Floats  # (m,) years
    k: Floats  # (m,) ln(strike / forward)
    vol: Floats  # (m,) implied vol
    low: Floats  # (m,) the lowest vol that counts as a match
    high: Floats  # (m,) the highest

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

    def narrowed(self, limit: float | Floats) -> "Targets":
        """Move both ends of each interval in by `limit`, but at most halfway to its vol."""
        low = self.low + np.minimum(limit, (self.vol - self.low) / 2)
        high = self.high - np.minimum(limit, (self.high - self.vol) / 2)
        return Targets(self.maturity, self.k, self.vol, low, high)

    def margin(self, vol: Floats) -> Floats:
        """Return how far each vol is from the nearer end of its interval, or 0 outside it."""
        margin: Floats = np.maximum(np.minimum(vol - self.low, self.high - vol), 0.0)
        return margin

    def miss(self, vol: Floats) -> Floats:
        """Return how far each vol lies above (+) or below (-) its interval."""
        miss: Floats = vol - np.clip(vol, self.low, self.high)
        return miss

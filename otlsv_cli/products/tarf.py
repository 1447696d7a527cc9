"""A target redemption forward: geared forwards that end when their gains fill a target."""

from dataclasses import dataclass, replace

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import Cashflows, alive_before, passed, passed_slope, running_sum
from otlsv_cli.products.terms import (
    ACCRUED,
    DATES,
    FIXINGS,
    STRIKE,
    TYPE,
    Term,
    Terms,
    fixing_dates,
    sign_of,
)

TARGET = Term(
    "target",
    "amount",
    "The gains per unit at which a tarf ends.",
    "X",
    ("target level", "target profit"),
)
GEARING = Term(
    "gearing",
    "share",
    "The multiple of a tarf's losses.",
    "G",
    ("leverage", "leverage factor", "gearing ratio"),
    sign="not negative",
)
_LARGEST_LIKELY_GEARING = 10.0


@dataclass(frozen=True)
class _Tarf:
    """Gains are continuous in the spots. Only the losses jump, as the target switches them off.

    Each fixing has its own trigger, a gain of what is still wanted. One band around the target
    would catch every path of a trade that is nearly done, since losses leave the gains unchanged.
    """

    dates: tuple[float, ...]
    strike: float
    sign: float
    gearing: float
    wanted: float  # what is left of the target today
    width: float | Floats = 0.0  # of the trigger, in the spot's currency

    def _gains(self, spots: Floats) -> tuple[Floats, Floats]:
        """Return each fixing's gain, negative for a loss, and what the target wants before it."""
        gains = self.sign * (spots - self.strike)
        wanted = np.full_like(gains, self.wanted)
        wanted[1:] -= running_sum(np.maximum(gains[:-1], 0.0))
        return gains, np.maximum(wanted, 0.0)

    def pay(self, spots: Floats) -> Floats:
        gains, wanted = self._gains(spots)
        alive = alive_before(passed(gains - wanted, self.width))
        return np.asarray(np.clip(gains, 0, wanted) + self.gearing * alive * np.minimum(gains, 0))

    def slopes(self, spots: Floats, discounts: Floats) -> Floats:
        gains, wanted = self._gains(spots)
        excess = gains - wanted
        stops, rises = passed(excess, self.width), passed_slope(excess, self.width)
        alive, out = alive_before(stops), np.empty_like(spots)
        # Of the later fixings: their losses if they are reached, and the slope in what is wanted.
        losses, by_wanted = np.zeros((2, spots.shape[1]))
        for i in reversed(range(len(spots))):
            by_excess = -alive[i] * rises[i] * losses
            is_short = excess[i] < 0
            out[i] = by_excess + np.where(
                gains[i] > 0,
                is_short * (discounts[i] - by_wanted),
                self.gearing * discounts[i] * alive[i],
            )
            by_wanted = np.where(is_short, by_wanted, discounts[i]) - by_excess
            losses = self.gearing * discounts[i] * np.minimum(gains[i], 0) + (1 - stops[i]) * losses
        return self.sign * out

    def rule(self) -> Cashflows:
        # Where a fixing turns from gain to loss, and where a spot that stood still would end it.
        levels = [
            (date, self.strike + self.sign * gain)
            for count, date in enumerate(self.dates, 1)
            for gain in (0.0, self.wanted / count)
        ]
        return Cashflows(
            dates=self.dates,
            payments=self.dates,
            pay=self.pay,
            slopes=self.slopes,
            softened=lambda share: replace(self, width=share * self.strike).rule(),
            levels=tuple(levels),
            size=lambda forward, deviation: self._size(forward * deviation),
        )

    def _size(self, move: float) -> float:
        """Gains and losses may cancel in the price, so its error is set by the two apart."""
        strip = len(self.dates) * move
        return min(strip, self.wanted) + self.gearing * strip


def _check(trade: Terms) -> None:
    accrued, target = ACCRUED.of(trade, default=0.0), TARGET.of(trade)
    if accrued >= target:
        raise InputError(
            f"accrued, target: gains of {accrued:g} have reached the target, {target:g}, so the "
            "trade has ended. Remove it, or give both per unit, in the spot's currency."
        )


def _warning(trade: Terms) -> str | None:
    if (gearing := GEARING.of(trade)) > _LARGEST_LIKELY_GEARING:
        return f"a gearing of {gearing:g} multiplies the losses by that much. 200% is 2."
    target, count = TARGET.of(trade), len(fixing_dates(trade))
    if target - ACCRUED.of(trade, default=0.0) > count * STRIKE.of(trade) / 2:
        return (
            f"a target of {target:g} is all but out of reach. "
            "It is per unit and in the spot's currency, not in pips or for the whole notional."
        )
    return None


def _paths(trade: Terms) -> Cashflows:
    wanted = TARGET.of(trade) - ACCRUED.of(trade, default=0.0)
    dates, strike = fixing_dates(trade), STRIKE.of(trade)
    return _Tarf(dates, strike, sign_of(trade), GEARING.of(trade), wanted).rule()


PRODUCT = Product(
    name="tarf",
    spellings=("target redemption forward", "TRF"),
    pays="At each fixing, the gain on `strike` or `gearing` times the loss, until the gains reach "
    "`target`",
    required=(TYPE, STRIKE, FIXINGS, TARGET, GEARING),
    optional=(DATES, ACCRUED),
    check=_check,
    warning=_warning,
    paths=_paths,
    size="option",
)

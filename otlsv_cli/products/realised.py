"""The variance that the fixings realise, on which variance and volatility swaps settle."""

import math
from dataclasses import dataclass, replace

from otlsv_cli.errors import InputError
from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import (
    LAST_FIXING,
    Cashflows,
    from_last_fixing,
    warn_of_running_period,
)
from otlsv_cli.products.terms import ACCRUED, PAST_FIXINGS, Term, Terms, check_past, fixing_dates

_SQUARES = replace(ACCRUED, kind="share")
_ELAPSED = Term(
    "elapsed", "time", "How long a swap has run: years or a tenor.", "T", sign="not negative"
)
STATE = (PAST_FIXINGS, _ELAPSED, _SQUARES, LAST_FIXING)  # of a swap that has begun
_DAY = 1 / 365
_LIKELY_VOLS = (0.01, 1.5)


@dataclass(frozen=True)
class _Realised:
    """(accrued + sum of ln((S' + cash) / S)^2) / years, to this power."""

    dates: tuple[float, ...]
    accrued: float
    years: float
    power: float
    cash: tuple[float, ...] = (0.0,)  # the dividends that go ex in each period

    def _after(self, spots: Floats) -> Floats:
        return spots[1:] + np.array(self.cash)[:, None] if any(self.cash) else spots[1:]

    def _variance(self, returns: Floats) -> Floats:
        return np.asarray((self.accrued + np.einsum("dp,dp->p", returns, returns)) / self.years)

    def pay(self, spots: Floats) -> Floats:
        return self._variance(np.log(self._after(spots) / spots[:-1])) ** self.power

    def slopes(self, spots: Floats, discounts: Floats) -> Floats:
        after = self._after(spots)
        returns = np.log(after / spots[:-1])
        variance = np.maximum(self._variance(returns), np.finfo(float).tiny)
        by_return = returns * (2 * self.power * discounts[0] / self.years)
        by_return *= variance ** (self.power - 1)
        out = np.zeros_like(spots)
        out[1:] = by_return / after
        out[:-1] -= by_return / spots[:-1]
        return out

    def rule(self) -> Cashflows:
        return Cashflows(
            dates=(0.0, *self.dates),
            payments=self.dates[-1:],
            discounted=False,
            pay=self.pay,
            slopes=self.slopes,
            period_share=(1 - self.power) / len(self.dates) ** 2,
            size=lambda forward, deviation: (deviation**2 / self.years) ** self.power,
            with_cash=lambda cash: replace(self, cash=cash[1:]).rule(),
        )


def _past_years(trade: Terms) -> float:
    period = trade.maturity / len(fixing_dates(trade))
    return _ELAPSED.of(trade, default=PAST_FIXINGS.of(trade, default=0) * period)


def realised(trade: Terms, power: float) -> Cashflows:
    """Return the rule for the variance per year of the trade's whole life, to this power."""
    years, accrued = _past_years(trade) + trade.maturity, _SQUARES.of(trade, default=0.0)
    return from_last_fixing(trade, _Realised(fixing_dates(trade), accrued, years, power).rule())


def check_realised(trade: Terms) -> None:
    if not _ELAPSED.of(trade, default=0.0):
        check_past(trade, _SQUARES)
        if PAST_FIXINGS.of(trade, default=0) and (
            trade.dates or getattr(trade, _ELAPSED.name) == 0
        ):
            raise InputError(
                "elapsed: give the years since it began. Only equally spaced `fixings` show how "
                "long its past_fixings took."
            )
    elif getattr(trade, _SQUARES.name) is None:
        raise InputError("accrued: missing. Give the sum of the squared log returns so far.")
    if trade.dates and trade.dates[-1] <= trade.maturity - _DAY + 1e-9:
        raise InputError(
            f"dates, maturity: the returns end at {trade.dates[-1]:g}, so they cannot be a rate "
            f"over {trade.maturity:g} years. Give the last date as the maturity: the price is "
            "not discounted."
        )


def warn_of_realised(trade: Terms) -> str | None:
    if accrued := _SQUARES.of(trade, default=0.0):
        vol = math.sqrt(accrued / _past_years(trade))
        if not _LIKELY_VOLS[0] <= vol <= _LIKELY_VOLS[1]:
            return (
                f"its past has a vol of {vol:.1%}. `accrued` is the sum of the squared log returns "
                "so far, not a rate per year."
            )
    return warn_of_running_period(trade)

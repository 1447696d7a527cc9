"""Quotes on a spot that pays cash, as quotes on that spot less D, the value of the cash to come."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.parity import Pairs
from otlsv_cli.cleaning.screen import Screen
from otlsv_cli.cleaning.values import QuoteValues
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import pure_k, pure_vol, quoted_vol
from otlsv_cli.market.curves import CashDividends, Curve, Market

# MERGED preparing.cash


def without_cash(quoted: QuoteValues, market: Market) -> QuoteValues:
    """Return the values in x. Prices in currency stay as they are."""
    if not market.cash:
        return quoted
    maturity = quoted.maturity
    share = market.escrow(maturity) / market.forward(maturity)
    vol, low, high = (
        pure_vol(column, quoted.k, maturity, share)
        for column in (quoted.vol, quoted.low, quoted.high)
    )
    # Only the room for noise can pass the upper bound without the quote itself doing so.
    high = np.where(np.isnan(high) & ~quoted.has_spread, 2 * vol - low, high)
    return replace(
        quoted,
        k=pure_k(quoted.k, share),
        scale=quoted.scale * (1 - share),
        vol=vol,
        low=np.minimum(low, vol),
        high=np.maximum(high, vol),
        on_forward=quoted,
    )


def as_quoted(vol: Floats, values: QuoteValues, rows: Bools) -> Floats:
    """Turn a vol in x for each of these rows into Black's on the forward."""
    if (quoted := values.on_forward) is None:
        return vol
    share = 1 - values.scale[rows] / quoted.scale[rows]
    return quoted_vol(vol, quoted.k[rows], quoted.maturity[rows], share)


def drop_below_cash(screen: Screen, values: QuoteValues, market: Market) -> None:
    if market.cash:
        escrow = market.escrow(values.maturity)
        reason = (
            "below the dividends: the spot cannot fall to this strike, since the cash dividends "
            "still to come are then worth {:.7g}"
        )
        screen.drop(np.isnan(values.k), reason, escrow)


def refuse_exhaustion(source: str, market: Market, times: Floats) -> None:
    """Refuse dividends that leave nothing of the spot, at any time up to the last of these."""
    if not market.cash:
        return
    times = np.r_[0.0, market.cash.ex, times]
    if not np.all(market.forward(times) > market.escrow(times)):
        raise InputError(
            f"{source}: the cash dividends up to the last maturity come to "
            f"{market.cash.amount.sum():.7g}, which leaves nothing of a spot of {market.spot:.7g}. "
            "Give each amount in market.cash_dividends for one share, in the unit of the strikes."
        )


def beyond_the_quotes(source: str, cash: CashDividends, horizon: float) -> list[str]:
    late = cash.ex[cash.ex > horizon + SAME_TIME]
    if not len(late):
        return []
    return [
        f"{source}: {len(late)} of market.cash_dividends go ex after the last maturity that is "
        f"used, {horizon:.4g} years, the first at {late[0]:.4g}. They are no part of the model, "
        "which ends there. Remove them, or correct their dates."
    ]


# MERGED preparing.checks.steps
# Steps in the forwards that parity shows, as a cash dividend makes and a yield does not.
#
# Between two maturities the forward falls short of its carry by what is paid. A stock pays in a few
# of those windows and is even in the rest. An index pays a little in most, so none stands out.

# As shares of the forward:
_SMALLEST = 0.003
_SPOT_DOUBT = 0.004  # a spot is often a little out of time with its options
_LARGE = 0.025  # more than an index pays in any one window
_STANDS_OUT, _AMERICAN_STANDS_OUT = 16.0, 3.0  # times the unevenness of the other windows
# As yields:
_LEAST_PACE = 0.015  # over its window, of a step beside a window that has none
_LONE_PACE = 0.08  # where there is no other window to tell the yield
_LOWEST_YIELD = -0.03
# In years:
_SHORT, _LONG = 0.04, 0.55  # a shorter window shows no yield; over a longer, a curve can bend


@dataclass(frozen=True)
class ImpliedDividend:
    """Cash that goes ex after one time and by another, beyond any that was given."""

    after: float  # years
    by: float
    amount: float  # negative where too much was given

    def __str__(self) -> str:
        return f"{abs(self.amount):.3g} between {self.after:.4g} and {self.by:.4g} years"


def find_steps(
    smiles: list[Pairs], carry: Market, spot: float | None, *, american: bool, knows_rate: bool
) -> tuple[ImpliedDividend, ...]:
    """`carry` has the rate, and the yield and the cash that were given; its spot is not read."""
    # American options are on stocks, and a missing dividend makes their other windows uneven.
    stands_out = _AMERICAN_STANDS_OUT if american else _STANDS_OUT
    steps = _steps(smiles, carry, spot, stands_out)
    if american and not (steps or knows_rate):
        # It also drags down parity's later rates, which then hide the step.
        flat = Curve.flat(float(carry.rate.rates[0]))
        return _steps(smiles, replace(carry, rate=flat), spot, stands_out)
    return steps


def _steps(
    smiles: list[Pairs], carry: Market, spot: float | None, stands_out: float
) -> tuple[ImpliedDividend, ...]:
    found = [
        (pairs.maturity, *pairs.forward(float(carry.discount(pairs.maturity))))
        for pairs in smiles
        if not pairs.in_coin
    ]
    points = [point for point in found if point[1] > 0]
    # A gap to a forward of a few days is likelier a stale spot, and is told of as one.
    if spot and points and points[0][0] >= _SHORT:
        points.insert(0, (0.0, spot, _SPOT_DOUBT * spot))
    if len(points) < 2:
        return ()
    time, forward, reach = np.array(points, float).T
    growth = carry.growth(time)
    given = np.diff(carry.cash.gone_by(time, carry.growth) / growth)
    level, span = forward / growth, np.diff(time)
    fall = np.log(level[:-1] / (level[1:] + given))
    doubt = np.hypot(reach[1:], reach[:-1]) / forward[1:]
    excess = fall - span * _usual_yield(fall, span, doubt, given > 0)
    # The forward rises by no dividend, unless one was given that is not paid.
    size = np.where(given > 0, np.abs(excess), excess)
    is_step = (size > _SMALLEST + doubt) & (size > _LEAST_PACE * span)
    is_step &= excess > -1.5 * given / level[:-1]
    if not _are_dividends(excess, span, doubt, is_step, stands_out, has_spot=bool(spot)):
        return ()
    amount = (level[1:] + given) * np.expm1(excess) * np.sqrt(growth[1:] * growth[:-1])
    return tuple(
        ImpliedDividend(float(time[i]), float(time[i + 1]), float(amount[i]))
        for i in np.flatnonzero(is_step)
    )


def _usual_yield(fall: Floats, span: Floats, doubt: Floats, pays: Bools) -> float:
    """Return the yield of the windows with no dividend, which are among those that fall least."""
    telling = (span >= _SHORT) & ~pays
    if len(span) == 1 or pays.all():
        return 0.0
    if np.count_nonzero(telling) < 2 - pays.any():
        telling = ~pays
    # Ranked by the most that each could be, lest a window be chosen for its noise.
    order = np.argsort(((fall + doubt / 2) / span)[telling])
    return max(float((fall / span)[telling][order[(len(order) - 1) // 4]]), _LOWEST_YIELD)


def _are_dividends(
    excess: Floats,
    span: Floats,
    doubt: Floats,
    is_step: Bools,
    stands_out: float,
    *,
    has_spot: bool,
) -> bool:
    size = np.abs(excess)
    if not is_step.any():
        return False
    if is_step.all():  # with a spot, a single window is all carry, and is told of as such
        return not has_spot and bool(np.all(size > np.maximum(_LARGE, _LONE_PACE * span)))
    pace = np.pad(size / span, 1, constant_values=np.inf)
    is_sudden = is_step & (pace[1:-1] - np.minimum(pace[:-2], pace[2:]) > _LEAST_PACE)
    is_sudden &= (span <= _LONG) | (size > _LARGE * np.maximum(span, 1.0) ** 2)
    if not is_sudden.any():
        return False
    largest = float(size[is_sudden].max())
    if np.any(excess[~is_step] < -largest / 2):  # a stale maturity: the forward comes back
        return False
    # A long window counts by its pace, since a slight bend in a curve adds up over it.
    uneven = (np.maximum(size - doubt / 2, 0.0) * np.minimum(0.25 / span, 1.0))[~is_step]
    return largest > min(_LARGE, stands_out * float(np.sqrt(np.mean(uneven**2))))


def paid_by(steps: tuple[ImpliedDividend, ...], carry: Market, time: Floats) -> Floats:
    """Return what the steps have taken from the forward at each of these maturities."""
    paid = np.zeros(len(time))
    for step in steps:
        today = step.amount / np.sqrt(np.prod(carry.growth([step.after, step.by])))
        paid += today * carry.growth(time) * (time >= step.by - SAME_TIME)
    return paid


def tell_of_steps(source: str, steps: tuple[ImpliedDividend, ...], *, has_cash: bool) -> list[str]:
    warnings = []
    if missing := [str(step) for step in steps if step.amount > 0]:
        warnings.append(
            f"{source}: put-call parity shows the forward stepping down, as for a cash dividend"
            f"{' beyond those given' if has_cash else ''}: by {'; by '.join(missing)}. The model "
            "has no jump there, so prices that depend on the spot around the ex date are off. "
            "List each dividend in market.cash_dividends, as in `[{ex: 2027-06-24, amount: 1.05}]`"
            ". If none is paid, set that key to `[]`."
        )
    if surplus := [str(step) for step in steps if step.amount < 0]:
        warnings.append(
            f"{source}: put-call parity shows less cash paid than is given: less by "
            f"{'; by '.join(surplus)}. Correct the amounts and dates in market.cash_dividends."
        )
    return warnings

"""Cash dividends: taking the given ones out of the quotes, and detecting others from parity.

The model is calibrated on the spot less D, the value of the cash dividends still to come.

A dividend that was not given shows as a step in parity's forwards. Over the period between two
maturities, the forward falls short of its carry by what is paid. A stock pays in a few periods and
not in the rest. An index pays a little in most of them, so that none stands out.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.parity import Pairs
from otlsv_cli.cleaning.screen import Screen
from otlsv_cli.cleaning.values import QuoteValues
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import pure_k, pure_vol
from otlsv_cli.market.curves import CashDividends, Curve, Market

# As shares of the forward:
_MIN_DIVIDEND = 0.003
_SPOT_UNCERTAINTY = 0.004  # a spot is seldom taken at the same moment as its options
_LARGE_DIVIDEND = 0.025  # more than an index pays in any one period
# The least ratio of a step to the scatter of the other periods. American options are on stocks,
# and a missing dividend adds to the scatter of their forwards.
_MIN_SIGNAL_TO_NOISE, _MIN_AMERICAN_SIGNAL_TO_NOISE = 16.0, 3.0
# As yields over a period:
_MIN_STEP_YIELD = 0.015  # of a step, above that of a neighbouring period
_MIN_LONE_STEP_YIELD = 0.08  # where no other period shows the steady yield
_MIN_STEADY_YIELD = -0.03
# In years. A shorter period shows no yield, and over a longer one the curves can bend.
_SHORT_PERIOD, _LONG_PERIOD = 0.04, 0.55


def without_cash(quoted: QuoteValues, market: Market) -> QuoteValues:
    """Return the quotes as options on the spot less D. Prices in currency stay as they are."""
    if not market.cash:
        return quoted
    maturity = quoted.maturity
    share = market.escrow(maturity) / market.forward(maturity)
    vol, low, high = (
        pure_vol(column, quoted.k, maturity, share)
        for column in (quoted.vol, quoted.low, quoted.high)
    )
    # The allowance for noise may pass the price's upper bound where the quote itself does not.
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


def drop_below_cash(screen: Screen, values: QuoteValues, market: Market) -> None:
    """Drop the strikes at or below D, which the spot cannot reach."""
    if market.cash:
        reason = (
            "below the dividends: the spot cannot fall to this strike, since the cash dividends "
            "still to come are then worth {:.7g}"
        )
        screen.drop(np.isnan(values.k), reason, market.escrow(values.maturity))


def refuse_excess_cash(source: str, market: Market, times: Floats) -> None:
    """Refuse dividends that leave nothing of the spot, at any time up to the last of these."""
    times = np.r_[0.0, market.cash.ex, times]
    if market.cash and not np.all(market.forward(times) > market.escrow(times)):
        raise InputError(
            f"{source}: the cash dividends up to the last maturity come to "
            f"{market.cash.amount.sum():.7g}, which leaves nothing of a spot of {market.spot:.7g}. "
            "Give each amount in market.cash_dividends for one share, in the unit of the strikes."
        )


def late_dividend_warnings(source: str, cash: CashDividends, horizon: float) -> list[str]:
    late = cash.ex[cash.ex > horizon + SAME_TIME]
    if not len(late):
        return []
    return [
        f"{source}: {len(late)} of market.cash_dividends go ex after the last maturity that is "
        f"used, {horizon:.4g} years, the first at {late[0]:.4g}. They are not part of the model, "
        "which ends there. Remove them, or correct their dates."
    ]


@dataclass(frozen=True)
class ImpliedDividend:
    """Cash that parity shows going ex between two times, beyond any that was given."""

    after: float  # years
    by: float
    amount: float  # negative where too much was given

    def __str__(self) -> str:
        return f"{abs(self.amount):.3g} between {self.after:.4g} and {self.by:.4g} years"


def find_implied_dividends(
    smiles: list[Pairs], curves: Market, spot: float | None, american: bool, *, knows_rate: bool
) -> tuple[ImpliedDividend, ...]:
    """Return the steps in parity's forwards that `curves` do not explain. Their spot is unused."""
    min_ratio = _MIN_AMERICAN_SIGNAL_TO_NOISE if american else _MIN_SIGNAL_TO_NOISE
    found = _find_steps(smiles, curves, spot, min_ratio)
    if american and not (found or knows_rate):
        # A missing dividend also drags down parity's later rates, which then hide the step.
        flat = Curve.flat(float(curves.rate.rates[0]))
        return _find_steps(smiles, replace(curves, rate=flat), spot, min_ratio)
    return found


def implied_cash_paid(
    dividends: tuple[ImpliedDividend, ...], curves: Market, time: Floats
) -> Floats:
    """Return what these dividends have taken from the forward at each of these maturities."""
    paid = np.zeros(len(time))
    for dividend in dividends:
        today = dividend.amount / np.sqrt(np.prod(curves.growth([dividend.after, dividend.by])))
        paid += today * curves.growth(time) * (time >= dividend.by - SAME_TIME)
    return paid


def implied_dividend_warnings(
    source: str, dividends: tuple[ImpliedDividend, ...], *, has_cash: bool
) -> list[str]:
    warnings = []
    if missing := [str(dividend) for dividend in dividends if dividend.amount > 0]:
        warnings.append(
            f"{source}: put-call parity shows the forward stepping down, as for a cash dividend"
            f"{' beyond those given' if has_cash else ''}: by {'; by '.join(missing)}. The model "
            "has no jump there, so prices that depend on the spot around the ex date are off. "
            "List each dividend in market.cash_dividends, as in `[{ex: 2027-06-24, amount: 1.05}]`"
            ". If none is paid, set that key to `[]`."
        )
    if surplus := [str(dividend) for dividend in dividends if dividend.amount < 0]:
        warnings.append(
            f"{source}: put-call parity shows less cash paid than is given: less by "
            f"{'; by '.join(surplus)}. Correct the amounts and dates in market.cash_dividends."
        )
    return warnings


def _find_steps(
    smiles: list[Pairs], curves: Market, spot: float | None, min_ratio: float
) -> tuple[ImpliedDividend, ...]:
    found = [
        (pairs.maturity, *pairs.forward(float(curves.discount(pairs.maturity))))
        for pairs in smiles
        if not pairs.in_coin
    ]
    points = [point for point in found if point[1] > 0]
    # A gap to a forward of a few days is more likely a stale spot, which has its own warning.
    if spot and points and points[0][0] >= _SHORT_PERIOD:
        points.insert(0, (0.0, spot, _SPOT_UNCERTAINTY * spot))
    if len(points) < 2:
        return ()
    time, forward, uncertainty = np.array(points, float).T
    growth = curves.growth(time)
    given = np.diff(curves.cash.gone_by(time, curves.growth) / growth)
    level, span = forward / growth, np.diff(time)
    fall = np.log(level[:-1] / (level[1:] + given))
    error = np.hypot(uncertainty[1:], uncertainty[:-1]) / forward[1:]
    excess = fall - span * _steady_yield(fall, span, error, given > 0)
    # A rise in the forward counts only as a given dividend that is not paid.
    size = np.where(given > 0, np.abs(excess), excess)
    is_step = (size > _MIN_DIVIDEND + error) & (size > _MIN_STEP_YIELD * span)
    is_step &= excess > -1.5 * given / level[:-1]
    if is_step.all():  # no period shows the steady yield; with a spot, all is reported as carry
        large = np.abs(excess) > np.maximum(_LARGE_DIVIDEND, _MIN_LONE_STEP_YIELD * span)
        are_dividends = not spot and bool(large.all())
    else:
        are_dividends = _stand_out(is_step, excess, span, error, min_ratio)
    amount = (level[1:] + given) * np.expm1(excess) * np.sqrt(growth[1:] * growth[:-1])
    return tuple(
        ImpliedDividend(float(time[i]), float(time[i + 1]), float(amount[i]))
        for i in np.flatnonzero(is_step & are_dividends)
    )


def _steady_yield(fall: Floats, span: Floats, error: Floats, pays: Bools) -> float:
    """Return the yield of the periods with no dividend, as the lower quartile of the yields."""
    if len(span) == 1 or pays.all():
        return 0.0
    usable = (span >= _SHORT_PERIOD) & ~pays
    if np.count_nonzero(usable) < 2 - pays.any():
        usable = ~pays
    # Rank by the highest that each could be, so that a period is not chosen for its noise.
    order = np.argsort(((fall + error / 2) / span)[usable])
    return max(float((fall / span)[usable][order[(len(order) - 1) // 4]]), _MIN_STEADY_YIELD)


def _stand_out(
    is_step: Bools, excess: Floats, span: Floats, error: Floats, min_ratio: float
) -> bool:
    """Say if the largest sudden step is much larger than the scatter of the other periods."""
    size = np.abs(excess)
    yields = np.pad(size / span, 1, constant_values=np.inf)
    is_sudden = is_step & (yields[1:-1] - np.minimum(yields[:-2], yields[2:]) > _MIN_STEP_YIELD)
    is_sudden &= (span <= _LONG_PERIOD) | (size > _LARGE_DIVIDEND * np.maximum(span, 1.0) ** 2)
    if not is_sudden.any():
        return False
    largest = float(size[is_sudden].max())
    if np.any(excess[~is_step] < -largest / 2):  # the forward comes back, so a maturity is stale
        return False
    # A long period is scaled to a quarter, since a slight bend in a curve adds up over it.
    scatter = (np.maximum(size - error / 2, 0.0) * np.minimum(0.25 / span, 1.0))[~is_step]
    return largest > min(_LARGE_DIVIDEND, min_ratio * float(np.sqrt(np.mean(scatter**2))))

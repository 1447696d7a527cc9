"""An option on the highest or the lowest of the fixings."""

from otlsv_cli.products.declaration import Product
from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    PAYMENT,
    STRIKE,
    TYPE,
    Term,
    Terms,
    fixing_dates,
    sign_of,
)

PAST_EXTREME = Term(
    "past_extreme",
    "amount",
    "A lookback's highest or lowest fixing so far, whichever it pays on.",
    "S",
    ("extreme so far", "running extreme"),
)


def _warning(trade: Terms) -> str | None:
    is_new = getattr(trade, PAST_EXTREME.name) is None
    if is_new and trade.strike is None and len(fixing_dates(trade)) == 1:
        return "with one fixing and no strike it pays nothing, since today's spot is not a fixing."
    return None


def _paths(trade: Terms) -> Cashflows:
    strike, dates = trade.strike, fixing_dates(trade)
    side = -sign_of(trade) if strike is None else sign_of(trade)  # 1 if it looks for the highest
    # A fixing counts only beyond the strike and the past. Times `side`, an extreme is a maximum.
    known = [level for level in (strike, getattr(trade, PAST_EXTREME.name)) if level is not None]
    best = max((side * level for level in known), default=-np.inf)

    def pay(spots: Floats) -> Floats:
        extreme = np.maximum(side * (spots.max(axis=0) if side > 0 else spots.min(axis=0)), best)
        return np.asarray(extreme - side * (spots[-1] if strike is None else strike))

    def slopes(spots: Floats, discounts: Floats) -> Floats:
        rows, paths = (side * spots).argmax(axis=0), np.arange(spots.shape[1])
        out = np.zeros_like(spots)
        out[rows, paths] = side * spots[rows, paths] > best
        if strike is None:
            out[-1] -= 1
        return np.asarray(side * discounts[0] * out)

    # The gap to a continuous extreme is about half of one period's deviation.
    share = 0.5 / len(dates)
    return Cashflows(
        dates=dates, payments=(trade.maturity,), pay=pay, slopes=slopes, period_share=share
    )


PRODUCT = Product(
    name="lookback",
    pays="The call or put on the extreme fixing. With no `strike`, a call pays the last less the "
    "lowest, and a put the highest less the last",
    required=(TYPE, FIXINGS),
    optional=(STRIKE, DATES, PAST_EXTREME, PAYMENT),
    warning=_warning,
    paths=_paths,
    size="option",
    least_price=0.0,
)

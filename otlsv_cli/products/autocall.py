"""A note that is redeemed with its coupons at the first fixing at or above a trigger."""

from otlsv_cli.products.parts.claims import Claim, Leg
from otlsv_cli.products.parts.conditions import Ending
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.past import PAST_FIXINGS
from otlsv_cli.products.parts.terms import DATES, FIXINGS, STRIKE, Term, Terms, fixing_dates

TRIGGER = Term(
    "trigger",
    "amount",
    "The spot at or above which an autocall is redeemed.",
    "B",
    ("autocall trigger", "autocall level", "autocall barrier", "trigger level"),
)
COUPON = Term(
    "coupon",
    "share",
    "What an autocall earns for each fixing, paid when it is called.",
    "C",
    sign="not negative",
)
PROTECTION = Term(
    "protection",
    "amount",
    "The spot below which an autocall repays spot / strike at maturity.",
    "B",
    ("protection level", "protection barrier"),
    sign="not negative",
)


def _redemptions(trade: Terms) -> list[tuple[float, float]]:
    """Return each fixing to come, and what the note pays if it is called then."""
    first = int(PAST_FIXINGS.of(trade, default=0)) + 1
    return [(time, 1 + i * COUPON.of(trade)) for i, time in enumerate(fixing_dates(trade), first)]


def _legs(trade: Terms) -> list[Leg]:
    calls = [Ending(time, low=TRIGGER.of(trade), cash=paid) for time, paid in _redemptions(trade)]
    loss = Ending(trade.maturity, high=PROTECTION.of(trade), shares=1 / STRIKE.of(trade))
    return [Leg(Claim("cash", trade.maturity, conditions=(*calls, loss)))]


PRODUCT = Product(
    name="autocall",
    spellings=("autocallable",),
    pays=(
        "1 + i `coupon` at the first fixing i at or above `trigger`; or else at maturity 1, "
        "or spot / `strike` if below `protection`"
    ),
    required=(STRIKE, FIXINGS, TRIGGER, COUPON, PROTECTION),
    optional=(DATES, PAST_FIXINGS),
    pde=_legs,
    size="payout",
    least_price=0.0,
)

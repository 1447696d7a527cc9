"""A note that is redeemed with its coupons at the first fixing at or above a trigger."""

from otlsv_cli.products.declaration import Claim, Ending, Leg, Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.redemption import Redemption
from otlsv_cli.products.terms import DATES, FIXINGS, PAST_FIXINGS, STRIKE, Term, Terms, fixing_dates

TRIGGER = Term(
    "trigger",
    "amount",
    "The spot at or above which an autocall is redeemed.",
    "B",
    ("autocall trigger", "autocall level", "autocall barrier", "trigger level"),
    share_of=STRIKE.name,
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
    share_of=STRIKE.name,
)
_LIKELY_RATIO = 5.0  # between a level and the strike, either way
_LARGEST_LIKELY_COUPON = 0.5


def _redemptions(trade: Terms) -> list[tuple[float, float]]:
    """Return each fixing to come, and what the note pays if it is called then."""
    first = int(PAST_FIXINGS.of(trade, default=0)) + 1
    return [(time, 1 + i * COUPON.of(trade)) for i, time in enumerate(fixing_dates(trade), first)]


def _legs(trade: Terms) -> list[Leg]:
    calls = [Ending(time, low=TRIGGER.of(trade), cash=paid) for time, paid in _redemptions(trade)]
    loss = Ending(trade.maturity, high=PROTECTION.of(trade), shares=1 / STRIKE.of(trade))
    return [Leg(Claim("cash", trade.maturity, conditions=(*calls, loss)))]


def _paths(trade: Terms) -> Cashflows:
    return Redemption(
        calls=tuple(_redemptions(trade)),
        maturity=trade.maturity,
        strike=STRIKE.of(trade),
        trigger=TRIGGER.of(trade),
        protection=PROTECTION.of(trade),
    ).rule()


def _warning(trade: Terms) -> str | None:
    strike = STRIKE.of(trade)
    for term in (TRIGGER, PROTECTION):
        level = term.of(trade)
        is_far = level and not strike / _LIKELY_RATIO < level < strike * _LIKELY_RATIO
        if is_far or (term is TRIGGER and level == 1 != strike):
            return (
                f"{term.name} is {level:g} and the strike {strike:g}. Both are levels of the spot, "
                f"so 100% of the strike is {strike:g}."
            )
    if (coupon := COUPON.of(trade)) >= _LARGEST_LIKELY_COUPON:
        return f"a coupon of {coupon:g} pays {coupon:.0%} for each fixing. 8% is 0.08."
    if PROTECTION.of(trade) > max(TRIGGER.of(trade), strike):
        return "protection is above both the trigger and the strike. Check that it is not swapped."
    return None


PRODUCT = Product(
    name="autocall",
    spellings=("autocallable",),
    pays=(
        "1 + i `coupon` at the first fixing i at or above `trigger`; or else at maturity 1, "
        "or spot / `strike` if below `protection`"
    ),
    required=(STRIKE, FIXINGS, TRIGGER, COUPON, PROTECTION),
    optional=(DATES, PAST_FIXINGS),
    warning=_warning,
    pde=_legs,
    paths=_paths,
    size="payout",
    least_price=0.0,
)

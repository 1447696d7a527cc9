"""A call or put, exercised at maturity."""

from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.paths import Struck
from otlsv_cli.products.terms import PAYMENT, STRIKE, TYPE, Terms, sign_of


def _legs(trade: Terms) -> list[Leg]:
    return [Leg(Claim("option", trade.maturity, STRIKE.of(trade), sign_of(trade)))]


def _paths(trade: Terms) -> Struck:
    return Struck(dates=(trade.maturity,), strike=STRIKE.of(trade), sign=sign_of(trade))


PRODUCT = Product(
    name="european",
    spellings=("vanilla",),
    pays="A call or put",
    required=(TYPE, STRIKE),
    optional=(PAYMENT,),
    pde=_legs,
    paths=_paths,
    size="option",
    least_price=0.0,
    has_implied_vol=True,
)

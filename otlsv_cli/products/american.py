"""A call or put, exercised at any time."""

from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.terms import STRIKE, TYPE, Terms, sign_of


def _legs(trade: Terms) -> list[Leg]:
    return [Leg(Claim("option", trade.maturity, STRIKE.of(trade), sign_of(trade), american=True))]


PRODUCT = Product(
    name="american",
    pays="A call or put, exercised at any time",
    required=(TYPE, STRIKE),
    pde=_legs,
    size="option",
    least_price=0.0,
)

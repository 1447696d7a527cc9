"""A cash-or-nothing call or put."""

from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.paths import Struck
from otlsv_cli.products.terms import PAYMENT, STRIKE, TYPE, Terms, sign_of


def _legs(trade: Terms) -> list[Leg]:
    return [Leg(Claim("digital", trade.maturity, STRIKE.of(trade), sign_of(trade)))]


def _paths(trade: Terms) -> Struck:
    strike = STRIKE.of(trade)
    return Struck(dates=(trade.maturity,), strike=strike, sign=sign_of(trade), digital=True)


PRODUCT = Product(
    name="digital",
    spellings=("binary", "cash or nothing"),
    pays="1 at maturity, if in the money",
    required=(TYPE, STRIKE),
    optional=(PAYMENT,),
    pde=_legs,
    paths=_paths,
    size="payout",
    least_price=0.0,
)

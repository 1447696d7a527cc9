"""The fair strike of a swap on the volatility that the fixings realise."""

from otlsv_cli.products.declaration import Product
from otlsv_cli.products.realised import STATE, check_realised, realised, warn_of_realised
from otlsv_cli.products.terms import DATES, FIXINGS

PRODUCT = Product(
    name="volatility_swap",
    spellings=("vol swap",),
    pays="`price` is the fair volatility of the log returns between fixings, undiscounted",
    required=(FIXINGS,),
    optional=(DATES, *STATE),
    check=check_realised,
    warning=warn_of_realised,
    paths=lambda trade: realised(trade, power=0.5),
    size="variance",
    least_price=0.0,
)

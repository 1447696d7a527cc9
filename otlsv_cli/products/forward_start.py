"""A call or put whose strike is set later, as a multiple of the spot."""

from dataclasses import replace

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.paths import Struck
from otlsv_cli.products.terms import PAYMENT, START, STRIKE, TYPE, Terms, sign_of

_MULTIPLE = replace(STRIKE, kind="share")
_LARGEST_LIKELY = 10.0  # a larger multiple is probably a level, or a percentage with no sign


def _check(trade: Terms) -> None:
    if START.of(trade) >= trade.maturity:
        raise InputError(f"start: {trade.start:g} is not before the maturity. Move one of them.")


def _warning(trade: Terms) -> str | None:
    if _MULTIPLE.of(trade) > _LARGEST_LIKELY:
        return "a forward start's strike is a multiple: 100% is 1."
    return None


def _paths(trade: Terms) -> Struck:
    strike = _MULTIPLE.of(trade)
    return Struck(dates=(trade.maturity,), start=trade.start, strike=strike, sign=sign_of(trade))


PRODUCT = Product(
    name="forward_start",
    spellings=("fwd start",),
    pays="A call or put struck at `strike` times the spot at `start`",
    required=(TYPE, _MULTIPLE, START),
    optional=(PAYMENT,),
    check=_check,
    warning=_warning,
    paths=_paths,
    size="option",
    least_price=0.0,
)

"""The fair strike of a swap on the variance, sampled continuously or on fixings."""

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.paths import MeanVariance, PathRule
from otlsv_cli.products.realised import STATE, check_realised, realised, warn_of_realised
from otlsv_cli.products.terms import DATES, FIXINGS, Terms


def _is_sampled(trade: Terms) -> bool:
    return trade.fixings is not None or trade.dates is not None


def _check(trade: Terms) -> None:
    check_realised(trade)
    if any(term.of(trade, default=0) for term in STATE) and not _is_sampled(trade):
        raise InputError("fixings: missing. A swap that has begun needs the number still to come.")


def _paths(trade: Terms) -> PathRule:
    if _is_sampled(trade):
        return realised(trade, power=1.0)
    return MeanVariance(dates=(trade.maturity,))


PRODUCT = Product(
    name="variance_swap",
    spellings=("var swap",),
    pays="`price` is the fair variance per year, undiscounted. With fixings, by mc only",
    optional=(FIXINGS, DATES, *STATE),
    check=_check,
    warning=warn_of_realised,
    pde=lambda trade: [Leg(Claim("variance", trade.maturity))],
    paths=_paths,
    needs_paths=_is_sampled,
    size="variance",
    least_price=0.0,
)

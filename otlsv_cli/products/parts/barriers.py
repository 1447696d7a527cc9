"""What barrier options and touches share."""

import math

from otlsv_cli.errors import InputError
from otlsv_cli.products.parts.claims import Claim, Leg
from otlsv_cli.products.parts.paths import Watched
from otlsv_cli.products.parts.terms import LOWER, STRIKE, UPPER, Terms, sign_of
from otlsv_cli.products.parts.watch import check_watch, is_as_in_textbooks


def check_barriers(trade: Terms) -> None:
    if trade.lower is None and trade.upper is None:
        raise InputError(f"lower, upper: {trade.product} needs a barrier. Give one or both.")
    lower, upper = _levels(trade)
    if lower >= upper:
        raise InputError(f"lower: {lower:g} is not below upper, {upper:g}. Swap them.")
    check_watch(trade)


def barrier_legs(trade: Terms, *, knocks_in: bool) -> list[Leg]:
    """The payoff is the trade's call or put, or 1 if it has no strike."""
    if not is_as_in_textbooks(trade):
        raise InputError("the PDE cannot price these barrier terms.")
    if trade.strike is None:
        claim = Claim("cash", trade.maturity, 0.0, 1.0, *_levels(trade))
    else:
        claim = Claim("option", trade.maturity, STRIKE.of(trade), sign_of(trade), *_levels(trade))
    return [Leg(claim, knocks_in=knocks_in)]


def barrier_paths(trade: Terms, *, knocks_in: bool) -> Watched:
    if not is_as_in_textbooks(trade):
        raise InputError("Monte Carlo cannot price these barrier terms.")
    return Watched(
        dates=(trade.maturity,),
        lower=trade.lower,
        upper=trade.upper,
        knocks_in=knocks_in,
        strike=trade.strike,
        sign=sign_of(trade),
    )


def _levels(trade: Terms) -> tuple[float, float]:
    return LOWER.of(trade, default=0.0), UPPER.of(trade, default=math.inf)

"""The state of a trade that has begun. Its `fixings` and `dates` are those still to come."""

from otlsv_cli.errors import InputError
from otlsv_cli.products.parts.terms import Term, Terms

PAST_FIXINGS = Term(
    "past_fixings",
    "count",
    "The number of fixings already made.",
    "N",
    ("past observations", "fixings done", "fixings so far", "fixings to date"),
    sign="not negative",
)
ACCRUED = Term(
    "accrued",
    "amount",
    "So far: a tarf's gains, a cliquet's clipped returns, or a swap's squared log returns.",
    "X",
    ("accumulated",),
    sign="not negative",
)


def check_past(trade: Terms, summary: Term) -> None:
    """Refuse a count of past fixings without the term that sums them up, and the reverse."""
    count = PAST_FIXINGS.of(trade, default=0)
    if count and getattr(trade, summary.name) is None:
        raise InputError(f"{summary.name}: missing. Give it for the {count:g} past fixings.")
    if not count and summary.of(trade, default=0.0):
        raise InputError(
            f"past_fixings, {summary.name}: the second needs the number of fixings that it covers. "
            "Give past_fixings above 0, or leave both out."
        )

"""Maturities as people write them: years, tenor labels and dates."""

import math
import re
from datetime import date

SAME_TIME = 1e-9  # years; 1m and 0.083333333333 are one maturity
LONGEST_MATURITY = 100.0  # years

_TENOR = re.compile(r"(\d+(?:\.\d+)?)\s*([dwmy])", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d{2}-\d{2}")
_YEARS_PER_UNIT = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}


class MissingValuationDateError(ValueError):
    """A date was given with nothing to count from."""


def parse_maturity(text: str, valuation_date: date | None = None) -> float:
    """Return the years to a maturity. Days, weeks and dates count as Act/365."""
    text = text.strip()
    if _DATE.fullmatch(text):
        expiry = parse_date(text)
        if valuation_date is None:
            raise MissingValuationDateError(f"{text} is a date, and there is no valuation date")
        years = (expiry - valuation_date).days / 365
    elif tenor := _TENOR.fullmatch(text):
        numerator, denominator = _YEARS_PER_UNIT[tenor[2].lower()]
        years = float(tenor[1]) * numerator / denominator
    else:
        try:
            years = float(text)
        except ValueError:
            years = math.nan
    if not math.isfinite(years):
        raise ValueError(
            f"{text[:40]!r} is not a maturity. "
            "Write years (0.5), a tenor (10d, 2w, 6m, 1y) or a date (2027-06-18)"
        )
    if years > LONGEST_MATURITY:
        raise ValueError(
            f"{text} is more than {LONGEST_MATURITY:g} years away. "
            "Write days as a tenor (180d) and dates as 2027-06-18"
        )
    return years


def parse_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a date. Write it as YYYY-MM-DD") from None

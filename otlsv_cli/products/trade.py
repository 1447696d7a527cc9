"""What is priced, and the answer."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from keyword import iskeyword
from typing import Any, TypeVar

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.products.currencies import DOMESTIC, FOREIGN, PAYOUT_CURRENCY, Asset
from otlsv_cli.products.declaration import Method, Product
from otlsv_cli.products.payoffs import Status
from otlsv_cli.products.schedules import COUNTS, check_dates, schedule_word, spelt_out, split_times
from otlsv_cli.products.table import BUILT_IN, PRODUCTS, TERMS
from otlsv_cli.products.terms import (
    DATES,
    DATING,
    FIXINGS,
    MATURITY,
    NOTIONAL,
    NOTIONAL_CURRENCY,
    PAYMENT_LAG,
    SHARED,
    STRIKE,
    TYPE,
    UNDERLYING,
    Terms,
)

T = TypeVar("T")
_TYPES: dict[str, type] = {"word": str, "name": str, "count": int}
_DAY = 1 / 365  # a payment on the day of maturity may have an earlier hour, or none
TIMES = [name for name, term in TERMS.items() if term.kind in ("time", "schedule")]
SCHEDULES = [name for name, term in TERMS.items() if term.kind == "schedule"]
_LISTS = [name for name, term in TERMS.items() if term.per_fixing]
# Each with the name of its error.
GREEKS = {name: f"{name}_error" for name in ("delta", "gamma", "theta", "v0_sensitivity")}


def _with_declared_terms(cls: type[T]) -> type[T]:
    """Add a field for each term that a product declares for itself."""
    own = [term for term in TERMS.values() if term not in (*SHARED, *DATING)]
    cls.__annotations__ = {term.name: _TYPES.get(term.kind, float) | None for term in own}
    for term in own:
        setattr(cls, term.name, None)
    return cls


@dataclass(frozen=True, kw_only=True)
@_with_declared_terms
class Trade(Terms):
    """One unit of a product. A term that the product does not have must be None.

    A time is years, a tenor such as "6m", or a date: ISO text, or Python's, pandas' or NumPy's.
    Tenors and dates are held as text, and counted from the valuation date of the model that prices
    the trade.
    """

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                convert = _schedule if name in SCHEDULES else _listed if name in _LISTS else _plain
                object.__setattr__(self, name, convert(value))
        if not (isinstance(self.product, str) and self.product in PRODUCTS):
            raise InputError(
                f"product: {self.product!r} is unknown. Write one of {', '.join(PRODUCTS)}."
            )
        if self.type not in TYPE.words:
            raise InputError(f"type: {self.type!r} is not an option type. Write call or put.")
        product = product_of(self)
        in_years = is_in_years(self)
        if in_years:
            self._spell_out_frequencies(product)
        for name in TERMS:
            value = getattr(self, name)
            if name in COUNTS and name in product.terms and isinstance(value, str):
                schedule_word(name, value)
            elif name != TYPE.name:  # it has a default, so every trade holds one
                has_dates, has_begun = self.dates is not None, self.past is not None
                check_term(product, name, value, has_dates=has_dates, has_begun=has_begun)
        if self.side and NOTIONAL.of(self, default=1.0) < 0:
            raise InputError(
                "notional, side: a negative notional is a sale already. Drop its sign, or the side."
            )
        if self.payment is not None and PAYMENT_LAG.of(self, default=0):
            raise InputError("payment, payment_lag: both say when it is paid. Leave one out.")
        if product.check:
            product.check(self)
        if in_years:
            self._check_times(product)

    def _spell_out_frequencies(self, product: Product) -> None:
        """Replace a word such as weekly by its count or its dates."""
        for count in COUNTS:
            if count in product.terms and isinstance(word := getattr(self, count), str):
                for term in (MATURITY, DATES):
                    check_term(product, term.name, getattr(self, term.name))
                for name, value in spelt_out(count, word, vars(self)).items():
                    object.__setattr__(self, name, value)

    def _check_times(self, product: Product) -> None:
        check_dates(self)
        if self.payment is not None and self.payment <= self.maturity - _DAY + 1e-9:
            raise InputError(
                f"payment: {self.payment:g} is before the maturity, {self.maturity:g}. "
                "Give when the payoff is paid, counted from today, or leave it out."
            )
        if product.check_times:
            product.check_times(self)


def add_product(product: Product) -> None:
    """Add a user's product for the rest of the process, in place of an earlier one of its name."""
    if not isinstance(product, Product):
        raise InputError(f"add_product: {product!r:.40} is not a Product. Pass one.")
    taken = {
        _letters(spelling)
        for other in PRODUCTS.values()
        if other.name != product.name or other.name in BUILT_IN
        for spelling in (other.name, *other.spellings)
    }
    for spelling in (product.name, *product.spellings):
        if _letters(spelling) in taken:
            raise InputError(f"{spelling} already names a product. Give yours another name.")
    for name, term in product.terms.items():
        is_taken = hasattr(Trade, name) or name in _RESULT_NAMES
        if name not in TERMS and (is_taken or not name.isidentifier() or iskeyword(name)):
            raise InputError(f"{product.name}: {name!r} cannot name a term. Choose another name.")
        if (known := TERMS.get(name, term)).format != term.format:
            raise InputError(
                f"{product.name}: the term {name} is already of the kind {known.kind}. "
                "Give yours that kind, or another name."
            )
    PRODUCTS[product.name] = product
    if new := {name: term for name, term in product.terms.items() if name not in TERMS}:
        TERMS.update(new)
        TIMES.extend(name for name, term in new.items() if term.kind in ("time", "schedule"))
        SCHEDULES.extend(name for name, term in new.items() if term.kind == "schedule")
        _LISTS.extend(name for name, term in new.items() if term.per_fixing)
        # Callers hold the class already, so it is given its new fields in place.
        for method in ("init", "repr", "eq", "hash", "setattr", "delattr"):
            delattr(Trade, f"__{method}__")
        annotations = dict(Trade.__annotations__)
        _with_declared_terms(Trade).__annotations__ |= annotations
        dataclass(frozen=True, kw_only=True)(Trade)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold())).removesuffix("option")


def _plain(value: Any) -> Any:
    """Return one of NumPy's scalars as Python's own, and a date as its ISO text."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return str(value)
    # A timedelta64 would become a bare count of its units. It is left for its term to refuse.
    is_scalar = isinstance(value, np.generic) and not isinstance(value, np.timedelta64)
    return value.item() if is_scalar else value


def _listed(value: Any) -> Any:
    """Return a sequence as a tuple, and anything else as `_plain` does."""
    return value if isinstance(value, str) else _schedule(value)


def _schedule(dates: Any) -> Any:
    """Return the times of a text or a sequence. Anything else is left for its term to refuse."""
    dates = _plain(dates)
    if isinstance(dates, str):
        try:
            return tuple(split_times(dates))
        except ValueError as error:
            raise InputError(f"dates: {error}.") from None
    if isinstance(dates, bytes) or not isinstance(dates, Iterable):
        return dates
    if hasattr(dates, "tolist") and not isinstance(dates, np.ndarray):  # Arrow has its own scalars
        dates = dates.tolist()
    return tuple(map(_plain, dates))


def is_in_years(trade: Trade) -> bool:
    """Whether none of its times is a tenor or a date. The engines take only such trades."""
    if trade.trade_date is not None and any(isinstance(getattr(trade, n), str) for n in COUNTS):
        return False  # a frequency then needs a calendar
    lists = (getattr(trade, name) for name in SCHEDULES)
    dates = [time for times in lists if isinstance(times, tuple) for time in times]
    return not any(isinstance(time, str) for time in (*dates, *(getattr(trade, n) for n in TIMES)))


class MissingTermError(InputError):
    """A trade lacks a term that its product requires."""


def check_term(
    product: Product, name: str, value: object, *, has_dates: bool = False, has_begun: bool = False
) -> None:
    """Refuse a value that is missing, invalid, or of a term that the product does not have."""
    term = product.terms.get(name)
    if term is None:
        if value is not None:
            raise InputError(
                f"{name}: {product.name} has none. Leave it out, or check the product."
            )
    elif value is not None:
        may_be_past = has_begun and term.kind in ("time", "schedule")
        (replace(term, sign="any") if may_be_past else term).check(value)
    elif term in product.needed and not (has_dates and name == FIXINGS.name):
        cure = "Give one"
        if name == FIXINGS.name and DATES.name in product.terms:
            cure = "Give a count, a frequency such as monthly, or `dates`"
        elif term.words:
            cure = f"Write {' or '.join(term.words)}"
        elif term.kind == "time":
            cure = "Write years (0.5), a tenor (6m) or a date"
        raise MissingTermError(f"{name}: missing. {cure} for this {product.name}.")


def product_of(trade: Trade) -> Product:
    return PRODUCTS[trade.product]


def mark_of(trade: Trade) -> tuple[float, float] | None:
    declared = product_of(trade).mark
    return declared(trade) if declared else None


def zero_price(trade: Trade) -> float:
    """Return the price at which it is worth nothing. An accuracy is relative to the gap to it."""
    mark = mark_of(trade)
    return mark[1] if mark else 0.0


def is_level(trade: Trade) -> bool:
    """Whether it is a swap with no mark, whose `price` and `value` are no amounts of money."""
    return product_of(trade).size == "variance" and not mark_of(trade)


def counts_one_unit(trade: Trade) -> bool:
    return trade.notional is None and not mark_of(trade)


def units_of(trade: Trade, discount: float = 1.0) -> float:
    """Return the change in value for a unit of the price: the notional, or 1, negated if sold.

    A swap's price is undiscounted, so its mark needs the `discount` factor to its maturity.
    """
    mark = mark_of(trade)
    size = discount * mark[0] if mark else NOTIONAL.of(trade, default=1.0)
    is_domestic = getattr(trade, NOTIONAL_CURRENCY.name) == DOMESTIC and trade.notional
    if is_domestic and product_of(trade).size == "option":
        size /= STRIKE.of(trade)
    return size * (-1 if trade.side == "sell" else 1)


def on_asset(trade: Trade, asset: Asset) -> Trade:
    """Return the trade with each currency as `domestic` or `foreign`. Refuse another asset's."""
    if (name := getattr(trade, UNDERLYING.name)) and asset.is_named(name) is False:
        raise InputError(
            f"underlying: {name[:40]!r} is not the surface's, which is {asset.underlying}. "
            "Correct the name, or price the trade on its own surface."
        )
    sides: dict[str, Any] = {
        term.name: asset.side_of(currency, term.name)
        for term in (PAYOUT_CURRENCY, NOTIONAL_CURRENCY)
        if (currency := getattr(trade, term.name))
    }
    if notional := sides.get(NOTIONAL_CURRENCY.name):
        _check_notional_currency(trade, notional, sides.get(PAYOUT_CURRENCY.name, DOMESTIC))
    # What only confirms the surface or a default is left out, so that equal trades compare equal.
    if sides.get(PAYOUT_CURRENCY.name) == DOMESTIC:
        sides[PAYOUT_CURRENCY.name] = None
    if name and asset.underlying:
        sides[UNDERLYING.name] = None
    return replace(trade, **sides) if sides else trade


def _check_notional_currency(trade: Trade, side: str, payout: str) -> None:
    product = product_of(trade)
    if product.size != "option" and side != payout:
        can_pay = PAYOUT_CURRENCY.name in product.terms
        cure = "Give the same payout_currency" if can_pay else "Convert it to that"
        raise InputError(
            f"notional_currency: this {product.name}'s notional is in the {payout} currency, in "
            f"which it pays. {cure}."
        )
    has_level = trade.strike and trade.product != "forward_start"  # whose strike is a multiple
    if product.size == "option" and side != FOREIGN and not has_level:
        raise InputError(
            f"notional_currency: this {product.name} has no fixed strike by which to divide a "
            "domestic notional. Give the notional in units of the underlying."
        )


def warning_on(trade: Trade) -> str | None:
    if trade.type == "put" and TYPE.name not in product_of(trade).terms and trade.lower is None:
        return f"{trade.product} has no type, so it is not priced as a put."
    declared = product_of(trade).warning
    return declared(trade) if declared else None


def given_terms(trade: Trade) -> dict[str, Any]:
    """Return the terms that the product has and the trade gives, in the order of CSV columns."""
    own = product_of(trade).terms
    values = {name: getattr(trade, name) for name in TERMS if name in own}
    return {name: value for name, value in values.items() if value is not None}


def term_sheet(trade: Trade) -> dict[str, Any]:
    """Return the terms that the product has, under the names of a trade file's columns."""
    named = {} if trade.id is None else {"id": trade.id}
    return named | {"product": trade.product} | given_terms(trade)


@dataclass(frozen=True, kw_only=True)
class Valuation:
    """One trade's price. A field that does not apply, or was not asked for, is None."""

    id: str
    trade: Trade
    method: Method
    price: float  # discounted, in the currency of the spot
    error_estimate: float  # of the price: the grid's, or three standard errors and any bias
    stderr: float | None = None  # Monte Carlo only
    implied_vol: float | None = None  # Europeans whose time value is large enough to fix one
    market_vol: float | None = None  # where the trade is one of the calibration's quotes
    market_price: float | None = None  # likewise
    delta: float | None = None  # in the spot, with v0 and sigma2(t, spot, v) held fixed
    gamma: float | None = None
    theta: float | None = None  # per year that passes, with the spot and V unchanged
    v0_sensitivity: float | None = None  # per unit of v0, with the surface held fixed
    # Monte Carlo only: three standard errors and the bias. A Greek is None if this is too large.
    delta_error: float | None = None
    gamma_error: float | None = None
    theta_error: float | None = None
    v0_sensitivity_error: float | None = None
    unread: tuple[str, ...] = ()  # the columns of its row that the price takes no account of
    currency: str | None = None  # of the value, if the model names it
    price_currency: str | None = None  # of the price and the Greeks, if the value is converted
    conversion: float = 1.0  # from that currency to the value's
    extrapolated: bool = False  # it ends after the last quote, on the model's extension
    solved: str | None = None  # the term that was solved for
    solved_error: float | None = None  # how far the price's error could move that term
    status: Status = "live"
    # Only for a swap's mark: the discount factor to its maturity, and the rate at which it grows.
    discount: float | None = None
    short_rate: float | None = None

    @property
    def units(self) -> float:
        """What turns the price's error and Greeks into those of the value."""
        return self.conversion * units_of(
            self.trade, 1.0 if self.discount is None else self.discount
        )

    @property
    def paid(self) -> tuple[tuple[date, float], ...]:
        """The day and the amount per unit of each payment so far, if a history gave its past."""
        return self.trade.past.paid if self.trade.past else ()

    @property
    def value(self) -> float | None:
        """The price times the notional, or a swap's mark, negated if sold; None with no size."""
        if mark := mark_of(self.trade):
            return 0.0 + (self.price - mark[1]) * self.units
        if self.trade.notional is None and self.trade.side is None and not self.price_currency:
            return None
        return 0.0 + self.price * self.units  # never -0.0

    @property
    def withheld(self) -> tuple[str, ...]:
        """The Greeks that are None because their error is too large."""
        return tuple(
            name
            for name, error in GREEKS.items()
            if getattr(self, name) is None and getattr(self, error) is not None
        )


_RESULT_NAMES = {*Valuation.__annotations__, "value"}

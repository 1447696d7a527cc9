"""The kinds of value in a config, and its sections on the quotes and on holidays."""

from collections.abc import Iterable
from datetime import date, time
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from otlsv_cli.dates.calendars import can_expire, parse_pair
from otlsv_cli.dates.maturities import (
    MissingValuationDateError,
    TimeParser,
    parse_date,
    parse_maturity,
    parse_tenor,
)
from otlsv_cli.dates.timestamps import Timestamp, clock_text, parse_clock, parse_month, parse_rule
from otlsv_cli.market.fx_delta import AtmType, DeltaType
from otlsv_cli.market.fx_strangles import StrangleType

# Wide enough for the highest rates that currencies have had; most percentages fall outside.
LOWEST_RATE, HIGHEST_RATE = -0.25, 1.0


def check_rate(rate: float) -> float:
    if not LOWEST_RATE < rate < HIGHEST_RATE:
        raise ValueError(
            f"{rate:g} would be {100 * rate:g}% a year. "
            f"Rates are decimals: write {rate / 100:g} for {rate:g}%"
        )
    return rate


def _years(tenor: object) -> object:
    try:
        return parse_maturity(tenor) if isinstance(tenor, str) else tenor
    except MissingValuationDateError:
        raise ValueError(f"{tenor} is a date. Write years (0.5) or a tenor (6m)") from None


def as_date(value: object) -> object:
    return parse_date(str(value)) if isinstance(value, str | int) else value


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Rate = Annotated[float, AfterValidator(check_rate)]
Tenor = Annotated[Positive, BeforeValidator(_years)]
OptionalDate = Annotated[date | None, BeforeValidator(as_date)]
FileName = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class Section(BaseModel):
    # Strict, so that `yes` is never the number 1. Deferred, so that only one validator is built.
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: object) -> object:
        return {} if data is None else cls.from_shorthand(data)

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return data


_BY_NAME = Field(strict=False)  # strict validation would take an enum's members only

_CHOICES = {
    "delta": ("spot", "or forward; add `forward_delta_after: 1y` if it switches by tenor"),
    "premium_adjusted": ("false", "true if the premium is in the foreign currency, as in USDJPY"),
    "atm": ("delta_neutral", "or forward"),
    "strangle": ("broker", "or smile, if a butterfly is the mean of the wing vols less ATM"),
    "unsigned_delta": ("call", "or put: whose delta a bare 25 or 0.75 is"),
}


def _check_meaning(value: object) -> object:
    if value == "MEANING":
        raise ValueError("MEANING is a placeholder. Write what it stands for, such as ATM or bid")
    return value


Words = Annotated[str, Field(pattern=r"\S")]


def _switch(value: object) -> object:
    return {"on": True, "off": False}.get(value.lower(), value) if isinstance(value, str) else value


Switch = Annotated[bool, BeforeValidator(_switch)]
Compounding = Literal["continuous", "act360", "act365", "annual"]


class FxSection(Section):
    """None is a convention left unstated, which is an error only in a file that needs it."""

    delta: Annotated[DeltaType, _BY_NAME] | None = None
    forward_delta_after: Tenor | None = None
    premium_adjusted: Switch | None = None
    atm: Annotated[AtmType, _BY_NAME] | None = None
    forward_atm_after: Tenor | None = None
    atm_premium_adjusted: Switch | None = None  # left out: as the deltas are
    strangle: Annotated[StrangleType, _BY_NAME] | None = None
    unsigned_delta: Literal["call", "put"] | None = None
    domestic: Annotated[str, Field(pattern="^[A-Z]{3}$")] | None = None
    domestic_rate: Compounding | None = None
    foreign_rate: Compounding | None = None
    pip: Positive | None = None
    labels: dict[Words, Annotated[Words, BeforeValidator(_check_meaning)]] | None = None


def lines_to_add(keys: Iterable[str]) -> list[str]:
    """Return config lines for these conventions, indented for `quotes.fx`."""
    return [f"{f'    {key}: {_CHOICES[key][0]}':<29}# {_CHOICES[key][1]}" for key in keys]


def _text(value: object) -> object:
    """YAML takes the ticker 7203, or a sheet named 2024, for a number."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _clock(value: object) -> object:
    return parse_clock(value) if isinstance(value, str) else value


def _by_root(value: object) -> object:
    return value if value is None or isinstance(value, dict) else {"default": value}


def _expiry(value: object) -> object:
    """Return a text that means the same in any file, whatever its units and order of dates."""
    if isinstance(value, bool) or not isinstance(value, str | int | float | date):
        return value
    if parse_month(str(value)):
        return str(value)
    if isinstance(expiry := TimeParser().expiry(str(value)), Timestamp):
        return str(expiry)
    if expiry <= 0:
        raise ValueError(f"{value} is not in the future. Write a date, a tenor or years above 0")
    # Years are restated as hours, the one label that the calendar of a pair never rolls.
    return str(value).strip() if parse_tenor(str(value).strip()) else f"{expiry * 8760:.12f}h"


def _check_column(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise ValueError(
            f"{value!r:.40} is not a column. Write its heading, or its position from 1"
        )
    return value


def _check_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r:.40} is not an encoding. Write one like cp1252") from None
    return name


def _noise(value: object) -> object:
    if value is None or (isinstance(value, str) and value.lower() in ("auto", "none")):
        return "auto" if str(value).lower() == "auto" else None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 10_000:
        raise ValueError(
            f"{value!r:.40} is not a noise. Write auto, or a bare number of basis points of vol "
            "from 0 to 10000: 15 is 0.15%"
        )
    return value


Name = Annotated[str, Field(min_length=1), BeforeValidator(_text)]
Names = Annotated[list[Name] | None, BeforeValidator(_listed)]
Clock = Annotated[time, BeforeValidator(_clock), PlainSerializer(clock_text, when_used="json")]
Column = Annotated[str | int | None, BeforeValidator(_check_column)]


class ColumnsSection(Section):
    """For each thing that a column may hold, its heading or its position from 1."""

    maturity: Column = None
    strike: Column = None
    type: Column = None
    implied_vol: Column = None
    price: Column = None
    bid: Column = None
    ask: Column = None
    bid_vol: Column = None
    ask_vol: Column = None
    call_implied_vol: Column = None
    call_price: Column = None
    call_bid: Column = None
    call_ask: Column = None
    call_bid_vol: Column = None
    call_ask_vol: Column = None
    put_implied_vol: Column = None
    put_price: Column = None
    put_bid: Column = None
    put_ask: Column = None
    put_bid_vol: Column = None
    put_ask_vol: Column = None
    symbol: Column = None
    underlying: Column = None
    root: Column = None
    date: Column = None
    spot: Column = None
    forward: Column = None
    rate: Column = None
    dividend: Column = None
    ignore: Annotated[list[Name], BeforeValidator(_listed)] = Field(default_factory=list)


class TypeLabelsSection(Section):
    """The words that a file's column of types has for calls and for puts."""

    call: Annotated[list[Name], BeforeValidator(_listed)]
    put: Annotated[list[Name], BeforeValidator(_listed)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if both := set(map(str.casefold, self.call)) & set(map(str.casefold, self.put)):
            raise ValueError(f"{min(both)!r:.40} is both a call and a put. Keep one")
        return self


class QuotesSection(Section):
    file: FileName
    sheet: Names = None
    underlying: Names = None
    columns: ColumnsSection = Field(default_factory=ColumnsSection.model_construct)
    type: Literal["call", "put"] | None = None
    type_labels: TypeLabelsSection | None = None
    exercise: Literal["european", "american"] = "european"
    calls_on: Literal["left", "right"] | None = None
    matrix_of: Literal["implied_vol", "price"] | None = None
    vol_unit: Literal["decimal", "percent"] | None = None
    rate_unit: Literal["decimal", "percent"] | None = None
    maturity_unit: Literal["years", "months", "days", "trading_days"] | None = None
    strike_unit: Literal["currency", "thousandths", "moneyness", "percent"] | None = None
    premium: Literal["currency", "coin"] | None = None
    price_scale: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_of_day: Clock | None = None
    expiry: Annotated[str | None, BeforeValidator(_expiry)] = None
    expiry_time: Annotated[dict[Name, Clock] | None, BeforeValidator(_by_root)] = None
    month_expiry: Annotated[str, AfterValidator(parse_rule)] | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    fx: FxSection | None = None
    bid_ask_vols: Literal["mid", "interval"] = "mid"
    noise_bp: Annotated[float | Literal["auto"] | None, BeforeValidator(_noise)] = None

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return {"file": data} if isinstance(data, str) else data


Pair = Annotated[str, AfterValidator(parse_pair)]
Days = list[Annotated[date, BeforeValidator(as_date)]]


class HolidaysSection(Section):
    closed: Days = Field(default_factory=list)
    open: Days = Field(default_factory=list)
    complete: Switch = False

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return {"closed": data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        for day in self.open:
            if day in self.closed:
                raise ValueError(f"{day} is both closed and open. Keep one")
            if not can_expire(day):
                raise ValueError(f"{day} cannot be open: no weekend or 1 January is. Remove it")
        return self

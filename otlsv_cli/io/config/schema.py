"""The keys of a config, and the values that each may take."""

from datetime import date
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    create_model,
    model_validator,
)

from otlsv_cli.calibration.settings import MAX_GRID_NODES, GridSettings, ModelKind, SolverSettings
from otlsv_cli.dates.calendars import FxPair, parse_exchange
from otlsv_cli.io.config.sections import (
    FileName,
    HolidaysSection,
    Name,
    NonNegative,
    OptionalDate,
    Pair,
    Positive,
    QuotesSection,
    Rate,
    Section,
    Switch,
    Tenor,
    check_rate,
)
from otlsv_cli.market.day_weights import DayWeights
from otlsv_cli.products.currencies import Asset
from otlsv_cli.products.table import QUOTED_TERMS
from otlsv_cli.products.terms import MATURITY

MAX_SLICE_NODES = 500_000  # x_nodes * v_nodes


def _check_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not -50 <= ends[0] < 0 < ends[1] <= 50:
        raise ValueError(
            "the range is of ln(spot / forward) and must lie either side of 0, within 50. "
            "Write one like [-1.5, 1.5]"
        )
    return ends


def _check_fit(text: str) -> str:
    if text.lower() != "fit":
        raise ValueError(f"{text!r:.40} is not a mixing. Write a bare number from 0 to 1, or fit")
    return "fit"


def _check_surface_name(name: str) -> str:
    if not name.lower().endswith(".npz"):
        raise ValueError(
            f"{name!r:.40} is not a surface file. Name an earlier one, as in yesterday.npz, or "
            "write `key: value` with the keys kappa, theta, xi, eta_bar, v0"
        )
    return name


def _check_currency(code: str) -> str:
    if not (code.isalnum() and 3 <= len(code) <= 5):
        raise ValueError(f"{code!r:.40} is not a currency. Write its code, as in USD")
    return code.upper() if code.islower() else code  # GBp is not GBP


def _as_text(value: object) -> object:
    if isinstance(value, list):
        return ";".join(map(str, value))
    return str(value) if isinstance(value, int | float | date) else value


# A tag picks one side of a union, so that only that side's errors are reported.
TAGS = ("<text>", "<other>")
_BY_KIND = Discriminator(lambda value: TAGS[0] if isinstance(value, str) else TAGS[1])
Range = Annotated[tuple[float, float], Field(strict=False), AfterValidator(_check_range)]


class CurveSection(Section):
    tenors: Annotated[list[Tenor], Field(min_length=1)]
    values: list[Rate]

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        if isinstance(data, dict):
            return data
        if isinstance(data, bool) or not isinstance(data, int | float):
            raise ValueError(
                f"{data!r:.40} is not a curve. Write a decimal (0.03 for 3%), or tenors and values"
            )
        return {"tenors": [1.0], "values": [check_rate(data)]}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.tenors) != len(self.values):
            raise ValueError(
                f"{len(self.tenors)} tenors but {len(self.values)} values. Give one for each"
            )
        if any(later <= earlier for earlier, later in pairwise(self.tenors)):
            raise ValueError("the tenors do not increase. List each once, shortest first")
        return self


class CashDividendSection(Section):
    ex: Annotated[str, BeforeValidator(_as_text)]  # read once the valuation is known
    amount: Positive


Dividends = Annotated[
    Annotated[FileName, Tag(TAGS[0])] | Annotated[list[CashDividendSection], Tag(TAGS[1])], _BY_KIND
]


class MarketSection(Section):
    spot: Positive | None = None
    rate: CurveSection | None = None
    dividend: CurveSection | None = None
    cash_dividends: Dividends | None = None
    valuation_date: OptionalDate = None
    pair: Pair | None = None
    underlying: Name | None = None
    currency: Annotated[str, AfterValidator(_check_currency)] | None = None
    holidays: dict[Annotated[str, AfterValidator(str.upper)], HolidaysSection] | None = None

    def fx_pair(self) -> FxPair | None:
        return FxPair.from_settings(self.model_dump(mode="json", include={"pair", "holidays"}))

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if self.fx_pair() is None and self.holidays:
            raise ValueError("holidays are those of a pair. Add market.pair, or remove them")
        if self.pair and (
            self.currency not in (None, self.pair[3:])
            or not Asset(self.pair).is_named(self.underlying or self.pair)
        ):
            raise ValueError(
                f"the pair makes the underlying {self.pair} and the currency {self.pair[3:]}. "
                "Remove market.underlying and market.currency"
            )
        return self


def check_weight(weight: float) -> float:
    if weight < 0:
        raise ValueError(
            f"{weight:g} is negative. A weight is a day's variance, where an ordinary weekday has "
            "1, so write 0 or more"
        )
    return weight


Weight = Annotated[float, AfterValidator(check_weight)]


class EventSection(Section):
    date: Annotated[str, BeforeValidator(lambda day: _as_text(day or ""))]  # read as in a file
    weight: Weight | None = None

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return {"date": data} if isinstance(data, str | date) else data


Events = Annotated[
    Annotated[FileName, Tag(TAGS[0])] | Annotated[list[EventSection], Tag(TAGS[1])], _BY_KIND
]


class ClockSection(Section):
    weekend: Weight = DayWeights.weekend
    holiday: Weight = DayWeights.holiday
    calendar: Annotated[str, AfterValidator(parse_exchange)] | None = None
    events: Events | None = None


class HestonSection(Section):
    kappa: NonNegative | None = None
    theta: NonNegative | None = None
    xi: NonNegative | None = None
    eta_bar: Annotated[float, Field(gt=-1, lt=1)] | None = None
    v0: Positive | None = None


class GridSection(Section):
    x_nodes: Annotated[int, Field(ge=11, le=4001)] | None = GridSettings.x_nodes
    v_nodes: Annotated[int, Field(ge=5, le=501)] | None = GridSettings.v_nodes
    x_range: Range | None = GridSettings.x_range
    v_max: Positive | None = GridSettings.v_max
    spacing: Literal["concentrated", "uniform"] = GridSettings.spacing
    steps_per_maturity: Annotated[int, Field(ge=1, le=2000)] | None = (
        GridSettings.steps_per_maturity
    )
    time_spacing: Literal["graded", "uniform"] = GridSettings.time_spacing

    @model_validator(mode="after")
    def _check(self) -> Self:
        nodes = (self.x_nodes or 1) * (self.v_nodes or 1)
        steps = self.steps_per_maturity or 1
        if nodes > MAX_SLICE_NODES or nodes * steps > MAX_GRID_NODES:
            raise ValueError(
                f"{nodes:,} nodes a time step and {nodes * steps:,} a maturity are asked for, and "
                f"the limits are {MAX_SLICE_NODES:,} and {MAX_GRID_NODES:,}. "
                "Lower x_nodes, v_nodes or steps_per_maturity"
            )
        return self


class SolverSection(Section):
    p: Annotated[float, Field(gt=1)] = SolverSettings.p
    algorithm: Literal["policy_iteration", "single_pass"] = SolverSettings.algorithm
    preconditioner: Literal["hessian", "none"] = SolverSettings.preconditioner
    correction: Switch = SolverSettings.correction
    smoothing: Annotated[int, Field(ge=0, le=30)] = SolverSettings.smoothing
    tolerance_bp: Positive = SolverSettings.tolerance_bp
    price_tolerance: Positive | None = SolverSettings.price_tolerance
    penalty: NonNegative | None = SolverSettings.penalty
    max_evaluations: Annotated[int, Field(ge=1)] = SolverSettings.max_evaluations


def _exotic_keys() -> dict[str, Any]:
    """Return the keys of a quoted exotic. Its terms are checked later, as a trade file's are."""
    text = Annotated[str, BeforeValidator(_as_text)]
    kinds: dict[str, Any] = {"time": text, "schedule": text, "count": text, "word": str}
    keys: dict[str, Any] = {"id": (Name | None, None), "product": (str, ...)}
    for term in QUOTED_TERMS:
        kind = kinds.get(term.kind, float)
        keys[term.name] = (kind, ...) if term == MATURITY else (kind | None, None)
    return keys | dict.fromkeys(("price", "bid", "ask", "weight"), (float | None, None))


if TYPE_CHECKING:
    ExoticSection = Section
else:
    ExoticSection = create_model("ExoticSection", __base__=Section, **_exotic_keys())


SurfaceName = Annotated[FileName, AfterValidator(_check_surface_name)]
HestonOrSurface = Annotated[
    Annotated[SurfaceName, Tag(TAGS[0])] | Annotated[HestonSection, Tag(TAGS[1])], _BY_KIND
]
Mixing = Annotated[
    Annotated[Literal["fit"], BeforeValidator(_check_fit), Tag(TAGS[0])]
    | Annotated[float, Field(ge=0, le=1), Tag(TAGS[1])],
    _BY_KIND,
]
Exotics = Annotated[
    Annotated[FileName, Tag(TAGS[0])] | Annotated[list[ExoticSection], Tag(TAGS[1])], _BY_KIND
]


class ConfigSchema(Section):
    market: MarketSection = Field(default_factory=MarketSection.model_construct)
    quotes: QuotesSection
    heston: HestonOrSurface = Field(default_factory=HestonSection.model_construct)
    model: ModelKind = SolverSettings.model
    mixing: Mixing = 1.0
    exotics: Exotics | None = None
    match_exotics: Switch = False
    grid: GridSection = Field(default_factory=GridSection.model_construct)
    solver: SolverSection = Field(default_factory=SolverSection.model_construct)
    output: FileName | None = None
    horizon: Annotated[str, BeforeValidator(_as_text)] | None = None  # read with the valuation
    # A bare `clock:` asks for the defaults, so only `model_fields_set` tells that there is none.
    clock: ClockSection = Field(default_factory=ClockSection.model_construct)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mixing == "fit" and not self.exotics:
            raise ValueError(
                "mixing: fit needs touch or barrier quotes, since vanillas do not determine it. "
                "List some under `exotics:`, or give a number from 0 to 1"
            )
        if self.match_exotics and self.model == "classical":
            raise ValueError(
                "match_exotics: `model: classical` cannot match exotics, since the vanillas and "
                "the mixing already fix its leverage. Use `model: transport`, or leave "
                "match_exotics out"
            )
        if self.match_exotics and not self.exotics:
            raise ValueError(
                "match_exotics: there are no touch or barrier quotes to match. "
                "List some under `exotics:`, or leave it out"
            )
        if self.market.cash_dividends and self.quotes.fx:
            raise ValueError(
                "market.cash_dividends: quotes by delta, as under quotes.fx, cannot allow for "
                "them. Give the quotes by strike, or the dividends as a yield in market.dividend"
            )
        v0 = None if isinstance(self.heston, str) else self.heston.v0
        if v0 and self.grid.v_max is not None and self.grid.v_max <= v0:
            raise ValueError(
                f"grid.v_max: {self.grid.v_max:g} is not above heston.v0, {v0:g}. "
                "Raise it, or leave it out"
            )
        return self

"""The keys of a config, and the values that each may take."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from otlsv_cli.calibration.settings import GridSettings, SolverSettings
from otlsv_cli.market.maturities import MissingValuationDateError, parse_date, parse_maturity

# Wide enough for the highest rates that currencies have had; most percentages fall outside.
_LOWEST_RATE, _HIGHEST_RATE = -0.25, 1.0


def _check_rate(rate: float) -> float:
    if not _LOWEST_RATE < rate < _HIGHEST_RATE:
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


def _date(value: object) -> object:
    return parse_date(str(value)) if isinstance(value, str | int) else value


def _check_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not -50 <= ends[0] < 0 < ends[1] <= 50:
        raise ValueError(
            "the range is of ln(spot / forward) and must lie either side of 0, within 50. "
            "Write one like [-1.5, 1.5]"
        )
    return ends


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Rate = Annotated[float, AfterValidator(_check_rate)]
Tenor = Annotated[Positive, BeforeValidator(_years)]
Range = Annotated[tuple[float, float], Field(strict=False), AfterValidator(_check_range)]
FileName = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class Section(BaseModel):
    # Strict, so that `yes` is never the number 1. Deferred, so that one validator is built in all.
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: object) -> object:
        return {} if data is None else cls.from_shorthand(data)

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return data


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
        return {"tenors": [1.0], "values": [_check_rate(data)]}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.tenors) != len(self.values):
            raise ValueError(
                f"{len(self.tenors)} tenors but {len(self.values)} values. Give one for each"
            )
        if any(later <= earlier for earlier, later in pairwise(self.tenors)):
            raise ValueError("the tenors do not increase. List each once, shortest first")
        return self


class MarketSection(Section):
    spot: Positive
    rate: CurveSection
    dividend: CurveSection
    valuation_date: Annotated[date | None, BeforeValidator(_date)] = None


class QuotesSection(Section):
    file: FileName

    @classmethod
    def from_shorthand(cls, data: object) -> object:
        return {"file": data} if isinstance(data, str) else data


class HestonSection(Section):
    kappa: NonNegative
    theta: NonNegative
    xi: NonNegative
    eta_bar: Annotated[float, Field(gt=-1, lt=1)]
    v0: Positive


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


class SolverSection(Section):
    p: Annotated[float, Field(gt=1)] = SolverSettings.p
    algorithm: Literal["policy_iteration", "single_pass"] = SolverSettings.algorithm
    preconditioner: Literal["hessian", "none"] = SolverSettings.preconditioner
    correction: bool = SolverSettings.correction
    tolerance_bp: Positive = SolverSettings.tolerance_bp
    price_tolerance: Positive | None = SolverSettings.price_tolerance
    penalty: NonNegative | None = SolverSettings.penalty
    max_evaluations: Annotated[int, Field(ge=1)] = SolverSettings.max_evaluations


class ConfigSchema(Section):
    market: MarketSection
    quotes: QuotesSection
    heston: HestonSection
    mixing: Annotated[float, Field(ge=0, le=1)] = 1.0
    grid: GridSection = Field(default_factory=GridSection.model_construct)
    solver: SolverSection = Field(default_factory=SolverSection.model_construct)
    output: FileName | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.grid.v_max is not None and self.grid.v_max <= self.heston.v0:
            raise ValueError(
                f"grid.v_max: {self.grid.v_max:g} is not above heston.v0, {self.heston.v0:g}. "
                "Raise it, or leave it out"
            )
        return self

"""What a surface file says of its calibration, checked before any of it is shown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, TypeAdapter, ValidationError

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import Provenance, QuoteFit
from otlsv_cli.errors import InputError


class Trial(BaseModel):
    mixing: float
    accepted: bool
    max_miss_bp: float | None
    misfit: float | None


class Strangle(BaseModel):
    miss_bp: float | None = None


class Event(BaseModel):
    time: float


class ClockSummary(BaseModel):
    events: list[Event] = []


class Summary(BaseModel):
    """The keys of summary.json that the page reads. Older files lack those with a default."""

    status: Literal["calibrated", "best_fit", "failed"]
    tolerance_bp: float
    max_error_bp: float | None
    rms_error_bp: float | None
    max_miss_bp: float | None
    pricing_uncertainty_bp: float | None
    quotes_missed: int
    converged: bool
    evaluations: int
    cost: float
    seconds: float
    mixing: float
    causes: list[str]
    warnings: list[str]
    version: str
    model: Literal["transport", "classical", "paper"] = "paper"
    share_inside_spread: float | None = None
    noise_half_width_bp: float | None = None
    warm_start: bool = False
    heston_before_mixing: dict[str, float] | None = None
    heston_fitted: list[str] = []
    mixing_trials: list[Trial] = []
    exotics: list[dict[str, str | float | list[float] | None]] = []
    match_exotics: bool = False
    exotics_missed: int | None = None
    strangles: list[Strangle] = []
    clock: ClockSummary | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """A calibration's summary, quotes, convergence history and config."""

    summary: Summary
    quotes: list[QuoteFit]  # every row read
    history: Floats  # (evaluations,) in bp
    settings: dict[str, Any]

    @cached_property
    def kept(self) -> list[QuoteFit]:
        return [quote for quote in self.quotes if quote.status != "dropped"]

    @property
    def has_spreads(self) -> bool:
        return self.summary.share_inside_spread is not None

    @property
    def is_american(self) -> bool:
        source = self.settings.get("quotes")
        return isinstance(source, dict) and source.get("exercise") == "american"

    @property
    def strangles_missed(self) -> int:
        tolerance = self.summary.tolerance_bp
        return sum(abs(strangle.miss_bp or 0) > tolerance for strangle in self.summary.strangles)

    def is_missed(self, quote: QuoteFit) -> bool:
        return miss(quote) > self.summary.tolerance_bp


def miss(quote: QuoteFit) -> float:
    """Return the size of the miss, in bp."""
    return abs(quote.miss_bp or 0)


def open_record(name: str, provenance: Provenance) -> Record:
    try:
        summary = Summary.model_validate(provenance.summary)
        quotes = TypeAdapter(list[QuoteFit]).validate_python(list(map(vars, provenance.quotes)))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"{name}: its record of the calibration is damaged at {key}. "
            "Write it again with `otlsv calibrate`."
        ) from None
    return Record(summary, quotes, provenance.history.ravel(), provenance.settings)

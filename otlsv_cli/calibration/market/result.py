"""What a calibration gives: the model, and the record of how well it matches each quote."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.settings import Reference
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Model
from otlsv_cli.products.trade import Trade

Status = Literal["calibrated", "best_fit", "failed"]


@dataclass(frozen=True, kw_only=True)
class QuoteFit:
    """A row of errors.csv. Prices are in currency, errors are model less market, None is empty."""

    maturity: float  # years
    strike: float
    type: Literal["call", "put"]
    market_price: float | None  # the mid, where there are a bid and an ask
    model_price: float | None
    price_error: float | None
    market_vol: float | None
    model_vol: float | None
    error_bp: float | None
    bid: float | None
    ask: float | None
    status: Literal["fitted", "repaired", "dropped"]
    reason: str
    line: int
    miss_bp: float | None  # outside the bid and ask, or the allowance for noise; else error_bp
    uncertainty_bp: float | None  # the estimated numerical error of model_vol


@dataclass(frozen=True)
class ExoticQuote:
    """A touch or barrier that the calibration was to match."""

    trade: Trade
    tolerance: float
    status: str  # as in summary.json
    held: bool  # the model follows its quote; prices have no sensitivity to the others


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a model was calibrated."""

    quotes: tuple[QuoteFit, ...]  # every row read
    multipliers: Floats  # (m,) one for each quote that was not dropped, in order
    bias: Floats  # (m,) likewise
    history: Floats  # (evaluations,) the largest miss after each HJB solve, in bp
    settings: dict[str, Any]  # the config, with its defaults and the valuation that was used
    summary: dict[str, Any]  # the contents of summary.json
    dual: DualRecord | None = None

    @property
    def kept(self) -> list[QuoteFit]:
        return [quote for quote in self.quotes if quote.status != "dropped"]

    @property
    def exercise(self) -> str:
        """The product that the quotes are: `european` or `american`."""
        options = self.settings.get("quotes")
        is_american = isinstance(options, dict) and options.get("exercise") == "american"
        return "american" if is_american else "european"


@dataclass(frozen=True, eq=False)
class CalibratedModel:
    name: str  # what messages call it
    surface: Model
    provenance: Provenance | None  # None for a bare surface, or a file from another program

    @property
    def as_of(self) -> ValuationTime | None:
        return self.surface.as_of

    def reference(self) -> Reference:
        """Return the Heston parameters before mixing, and the mixing, all as given values."""
        summary = self.provenance.summary if self.provenance else {}
        heston, mixing = self.surface.heston, float(summary.get("mixing", 1.0))
        if before_mixing := summary.get("heston_before_mixing"):
            heston = Heston(**before_mixing)
        elif mixing:  # files from earlier releases have only the parameters after mixing
            heston = replace(heston, xi=heston.xi / mixing, eta_bar=heston.eta_bar / mixing)
        return Reference(**asdict(heston), mixing=mixing)

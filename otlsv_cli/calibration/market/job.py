"""One calibration's inputs: the market data, the settings, and the quotes once cleaned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.cleaning.cash_dividends import late_dividend_warnings
from otlsv_cli.cleaning.noise import NoiseSetting
from otlsv_cli.cleaning.prepare import PreparedQuotes, prepare_quotes
from otlsv_cli.cleaning.price_checks import check_looks_american
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime, parse_maturity
from otlsv_cli.engines.book import check_horizon
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import PartialMarket
from otlsv_cli.market.data import Exotic, MarketData
from otlsv_cli.market.day_weights import DailyVariance, daily_variance
from otlsv_cli.products.currencies import Asset
from otlsv_cli.progress import run_time


@dataclass(frozen=True, eq=False)
class Settings:
    """Every choice that a calibration leaves to the user."""

    reference: Reference = field(default_factory=Reference)
    grid: GridSettings = field(default_factory=GridSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    fits_mixing: bool = False  # if so, the reference's mixing is not used
    matches_exotics: bool = False
    noise_bp: NoiseSetting = None
    horizon: str | None = None  # years, a tenor or a date, to which the model is extended
    checks_exercise: bool = True  # warn if quotes that are read as European look American
    config: Mapping[str, Any] = field(
        default_factory=dict
    )  # as written, for the record and the asset's names

    @property
    def asset(self) -> Asset:
        return Asset.from_settings(self.config.get("market", {}))

    @property
    def tolerance(self) -> float:
        """The error in vol within which a quote is matched."""
        return self.solver.tolerance_bp * BASIS_POINT


@dataclass(frozen=True, eq=False)
class Job:
    data: MarketData
    settings: Settings
    given: PartialMarket  # that of `data`, with its curves in the model's time
    prepared: PreparedQuotes
    seconds: float  # spent on cleaning the quotes
    daily: DailyVariance | None  # if the data has day weights
    horizon: float | None  # years, if it is beyond the last quote

    @property
    def exotics(self) -> tuple[Exotic, ...]:
        return self.data.exotics

    @property
    def as_of(self) -> ValuationTime | None:
        """The valuation, without the expiries after the last one that keeps a quote."""
        as_of = self.data.as_of
        return as_of and as_of.up_to(float(self.prepared.targets.maturity.max()))

    def with_reference(self, reference: Reference) -> "Job":
        return replace(self, settings=replace(self.settings, reference=reference))


def prepare_job(data: MarketData, settings: Settings) -> Job:
    """Clean the quotes. Raise InputError if they cannot be calibrated to."""
    quotes, given = data.options()
    start = run_time()
    prepared = prepare_quotes(quotes, given, settings.noise_bp)
    horizon = _horizon(settings, data, float(prepared.targets.maturity.max()))
    daily = None
    if data.day_weights and data.as_of:
        as_of = data.as_of.up_to(float(prepared.targets.maturity.max()))
        daily = daily_variance(data.day_weights, as_of, prepared.repair.targets)
    seconds = run_time() - start
    _check_exotics_end_by(data.exotics, float(prepared.targets.maturity.max()))
    warnings = (
        *prepared.warnings,
        *_horizon_warnings(data, given, float(prepared.targets.maturity.max()), horizon),
        *exotic_warnings(data.exotics),
        *(daily.warnings if daily else ()),
    )
    if settings.checks_exercise and (
        american := check_looks_american(quotes, prepared.values.maturity, prepared.market.spot)
    ):
        warnings = (american.warning, *warnings)
    return Job(data, settings, given, replace(prepared, warnings=warnings), seconds, daily, horizon)


def _horizon(settings: Settings, data: MarketData, last: float) -> float | None:
    if settings.horizon is None:
        return None
    try:
        years = parse_maturity(settings.horizon, data.as_of and data.as_of.up_to(last))
    except ValueError as error:
        raise InputError(f"horizon: {error}.") from None
    if years <= 0:
        raise InputError(f"horizon: {settings.horizon} is not in the future. Give a later one.")
    return years if years > last + SAME_TIME else None


def _horizon_warnings(
    data: MarketData, given: PartialMarket, last: float, horizon: float | None
) -> list[str]:
    found = late_dividend_warnings(data.quotes.source, given.cash, horizon or last)
    if horizon and data.day_weights and (as_of := data.as_of):
        days = [event.day for event in data.day_weights.events if event.weight is None]
        if late := [d for d in days if as_of.expiry_day(last) < d <= as_of.expiry_day(horizon)]:
            found.append(
                f"clock.events: {listing(list(map(str, late)))}: no quote can imply a weight after "
                "the last expiry, so it is priced as an ordinary day. Give a `weight`."
            )
    return found


def exotic_warnings(exotics: Sequence[Exotic]) -> list[str]:
    found = list(dict.fromkeys(warning for exotic in exotics for warning in exotic.warnings))
    if sized := [str(e.trade.id) for e in exotics if e.trade.notional or e.trade.side]:
        found.append(
            f"exotics {listing(sized)}: the notional and the side are not used. "
            "Each price is taken for that of one unit, bought."
        )
    return found


def _check_exotics_end_by(exotics: Sequence[Exotic], horizon: float) -> None:
    problems = []
    for exotic in exotics:
        try:
            check_horizon(exotic.trade.maturity, horizon, exotic.trade.payment, extends=False)
        except InputError as error:
            problems.append(f"{exotic.place}: {error}")
    if problems:
        raise all_problems(problems)

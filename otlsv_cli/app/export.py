"""From a surface to tables in spot terms. docs/reference/export.md defines their columns."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.engines.pde.local_vol import local_vol
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.results.tables import Columns
from otlsv_cli.market import black
from otlsv_cli.model.leverage import cut_at_ex_dates, is_classical, leverage_table, pure_options
from otlsv_cli.model.surface import Surface, clock_of
from otlsv_cli.numerics.european import european_prices

_DEFAULT_MATURITIES = np.array([1, 2, 3, 6, 9, 12, 24, 36, 60, 84, 120]) / 12
_DEVIATIONS = np.linspace(-3.0, 3.0, 25)  # of the default strikes from the forward
_MIN_PRICE = 1e-9  # over the forward; below it, the error estimate is itself unreliable
_MAX_PRICE_ERROR = 0.1  # of the price; beyond it, the vega no longer turns it into an error in vol
_WARNING_UNCERTAINTY_BP, _MAX_UNCERTAINTY_BP = 1.0, 5.0  # a row beyond the maximum is left out
_WARNING_LEVERAGE_ERROR = 5e-4  # relative: 1 bp of a vol of 20%


@dataclass(frozen=True, eq=False)
class ExportTable:
    columns: Columns
    warnings: tuple[str, ...] = ()


def node_table(surface: Surface, name: str) -> ExportTable:
    """Return sigma2 or eta on the surface's own nodes, with the spot as each step begins."""
    surface = cut_at_ex_dates(surface, and_curves=False)
    x, time = surface.x[:, None], surface.t[:-1, None, None]
    escrow = surface.escrow_at(time)
    columns = {
        "time": time,
        "time_end": surface.t[1:, None, None],
        "spot": surface.pure.forward[:-1, None, None] * np.exp(x) + escrow,
        "log_moneyness": x,
        "variance": surface.v,
        name: surface.eta() if name == "eta" else surface.sigma2,
    }
    warnings = []
    if surface.cash:
        columns["escrow"] = escrow
        warnings.append(
            "this surface has cash dividends, so sigma2 and log_moneyness are those of the spot "
            "less the column `escrow`, the value of the dividends to come. The spot's own variance "
            "is sigma2 (1 - escrow / spot)^2; eta is the same for both."
        )
    if clock_of(surface):
        columns["variance_time"] = surface.variance_time(time)
        columns["variance_time_end"] = surface.variance_time(columns["time_end"])
        warnings.append(
            "this surface has a clock, so sigma2 and the equation of V are per year of variance "
            "time, and not of the calendar. The last two columns give that time at the ends of "
            "each step, and the surface file's clock_t and clock_tau give it in between."
        )
    return ExportTable(columns, (*warnings, *_dividend_warnings(surface)))


def _dividend_warnings(surface: Surface) -> tuple[str, ...]:
    """Warn that a table of the spot's diffusion is not the whole model."""
    if not surface.cash:
        return ()
    cash = zip(surface.cash.amount, surface.cash.ex, strict=True)
    drops = listing([f"{amount:g} at {ex:.6g}y" for amount, ex in cash])
    return (
        f"the table holds between ex dates only. Your pricer must also drop the spot by each cash "
        f"dividend ({drops}), or it will misprice: a yield with the same forwards will not do. "
        "docs/reference/export.md has the equation.",
    )


def local_vol_table(surface: Surface) -> ExportTable:
    table = local_vol(surface)
    columns = {"time": table.times[:, None], "spot": table.spots, "local_vol": table.vol}
    warnings = []
    if clock_of(surface):
        warnings.append(
            "this surface has a clock, so its local vol jumps from one day to the next. End your "
            "pricer's time steps on whole days: steps that straddle them can be tens of bp off."
        )
    return ExportTable(columns, (*warnings, *_dividend_warnings(surface)))


def classical_table(model: CalibratedModel) -> ExportTable:
    if not is_classical(model.surface):
        raise InputError(
            f"{model.name}: this is not a classical model: its leverage depends on the variance "
            "factor, or its correlation varies, so no leverage of time and spot gives its prices. "
            "Calibrate with `model: classical`, or export sigma2 and eta."
        )
    table = leverage_table(model.surface)
    columns = {"time": table.times[:, None], "spot": table.spots, "leverage": table.leverage}
    warnings = []
    if table.tolerance > _WARNING_LEVERAGE_ERROR:
        warnings.append(
            f"the leverage is too rough for a table of this size to follow exactly: at its "
            f"sharpest bends, linear interpolation is off by about {table.tolerance:.2%} of it. "
            "Check the prices that you get against `otlsv price`."
        )
    if model.surface.clock:
        columns["clock_rate"] = model.surface.clock_rate(columns["time"])
        warnings.append(
            "this surface has a clock. The leverage includes it, but your pricer must also "
            "multiply kappa by the column `clock_rate`, and xi by its root. One with constant "
            "Heston parameters, such as QuantLib's, will misprice: for that, calibrate with no "
            "clock, or export local-vol."
        )
    return ExportTable(columns, (*warnings, *_dividend_warnings(model.surface)))


def implied_vol_table(
    model: CalibratedModel, maturities: Floats | None, strikes: Floats | None
) -> ExportTable:
    """Return prices and vols, but for the options whose vols are too uncertain."""
    surface = model.surface
    times = _default_maturities(model) if maturities is None else maturities
    if strikes is None:
        spread = np.outer(surface.typical_deviation(times), _DEVIATIONS)
        strikes = surface.spot_of(spread, times[:, None])
    maturity, strike = (a.ravel() for a in np.broadcast_arrays(times[:, None], strikes))
    forward, discount = surface.forward_at(maturity), surface.discount_at(maturity)
    k = np.log(strike) - np.log(forward)
    pure = pure_options(surface, maturity, k)
    solved = european_prices(surface.in_variance_time.pure, surface.variance_time(maturity), pure.k)
    time_value = pure.scale * solved.price
    vol, uncertainty = _implied_vols(time_value, pure.scale * solved.error, k, maturity)
    kept = uncertainty <= _MAX_UNCERTAINTY_BP
    if not kept.any():
        raise InputError(
            f"{model.name}: every option is too far from the money for its price to imply a vol. "
            f"Give --strikes in the currency of the spot, which is {surface.spot:g}."
        )
    columns = {"maturity": maturity, "strike": strike, "forward": forward, "discount": discount}
    columns = {name: values[kept] for name, values in columns.items()}
    for name in ("call", "put"):
        price = time_value[kept] + black.intrinsic(k[kept], name == "call")
        columns[name] = columns["forward"] * columns["discount"] * price
    columns |= {"implied_vol": vol[kept], "uncertainty_bp": uncertainty[kept].round(4)}
    return ExportTable(columns, _uncertainty_warnings(maturity, strike, uncertainty, kept))


def _default_maturities(model: CalibratedModel) -> Floats:
    last = model.surface.t[-1]
    if model.provenance:
        return np.unique(np.minimum(np.array([q.maturity for q in model.provenance.kept]), last))
    return np.append(_DEFAULT_MATURITIES[0.99 * last > _DEFAULT_MATURITIES], last)


def _implied_vols(
    price: Floats, error: Floats, k: Floats, maturity: Floats
) -> tuple[Floats, Floats]:
    """Return the vols and their uncertainty in bp, which is infinite where there is no vol."""
    vol, uncertainty = np.full((2, len(k)), np.inf)
    rows = np.flatnonzero((price > _MIN_PRICE) & (error < _MAX_PRICE_ERROR * price))
    vol[rows] = black.implied_vol(price[rows], k[rows], maturity[rows])
    rows = np.flatnonzero(np.isfinite(vol))
    vega = black.vega(k[rows], maturity[rows], vol[rows])
    uncertainty[rows] = error[rows] / vega / black.BASIS_POINT
    return vol, uncertainty


def _uncertainty_warnings(
    maturity: Floats, strike: Floats, uncertainty: Floats, kept: Bools
) -> tuple[str, ...]:
    def name(rows: Bools) -> str:
        options = [f"{k:g} at {t:.4g}y" for k, t in zip(strike[rows], maturity[rows], strict=True)]
        return f"{len(options):,} of {len(rows):,} options (strike {listing(options)})"

    warnings = []
    if not kept.all():
        warnings.append(
            f"left out {name(~kept)}: their prices are too small, or too uncertain, to give a vol "
            f"within {_MAX_UNCERTAINTY_BP:g} bp."
        )
    if (uncertain := kept & (uncertainty > _WARNING_UNCERTAINTY_BP)).any():
        warnings.append(
            f"the vol is uncertain by over {_WARNING_UNCERTAINTY_BP:g} bp on {name(uncertain)}. "
            "See the column uncertainty_bp."
        )
    return tuple(warnings)

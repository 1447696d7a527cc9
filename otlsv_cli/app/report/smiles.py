"""The data of the smile plots: the quotes, and the curves of the model and its reference."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from otlsv_cli.app.report.plots import CURVE_POINTS, rounded, thin
from otlsv_cli.app.report.record import Record, miss
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.model.leverage import pure_options
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import european_prices, floored_vega

_MAX_QUOTES = 5000  # in the smiles, and again in the error map: 0.8 MB
_MAX_MATURITIES = 48  # each with a smile and a density: 0.5 MB
_SAMPLE_TIMES = (1 / 12, 1 / 4, 1 / 2, 1.0)  # of the last time, where no quote gives maturities

_CURVE_TOLERANCE = 2 * BASIS_POINT  # far less than a line's width
_MAX_CURVE_ERROR = 25 * BASIS_POINT  # a point with a larger error is left out
_MIN_PRICE = 1e-10  # below it, a Fourier price's vol is noise
# The least range of a curve, in standard deviations on each side of the forward:
_QUOTED_RANGE, _UNQUOTED_RANGE = 1.0, 2.5
_MARGIN = 0.04  # of the range of strikes


@dataclass(frozen=True, eq=False)
class Smile:
    maturity: float
    forward: float
    discount: float
    quotes: list[QuoteFit]  # by strike

    def column(self, name: str) -> Floats:
        return np.array([getattr(quote, name) for quote in self.quotes], float)

    @property
    def k(self) -> Floats:
        return np.log(self.column("strike") / self.forward)

    def vol_of(self, side: str, *, american: bool) -> Floats:
        """Return the vol of each bid or ask; NaN where there is none."""
        is_call = [quote.type == "call" for quote in self.quotes]
        price = self.column(side) / (self.forward * self.discount)
        time_value = price - black.intrinsic(self.k, is_call)
        if american:  # the mid's vol is already free of its premium for early exercise
            mid = self.column("market_price") / (self.forward * self.discount)
            european = black.otm_price(self.k, self.maturity, self.column("market_vol"))
            time_value = price - mid + european
        return black.implied_vol(np.maximum(time_value, 0.0), self.k, self.maturity)


def group_smiles(surface: Surface, record: Record | None) -> list[Smile]:
    """Return a smile for each quoted maturity, or empty ones at a few times if there is none."""
    groups: dict[float, list[QuoteFit]] = defaultdict(list)
    for quote in sorted(record.kept if record else [], key=lambda quote: quote.strike):
        # The surface's own time unites maturities that differ only by rounding.
        time = surface.t[1 + np.abs(surface.t[1:] - quote.maturity).argmin()]
        groups[float(time)].append(quote)
    times = sorted(groups) or [share * float(surface.t[-1]) for share in _SAMPLE_TIMES]
    return [
        Smile(t, float(surface.forward_at(t)), float(surface.discount_at(t)), groups[t])
        for t in times
    ]


def thin_smiles(smiles: Sequence[Smile]) -> list[Smile]:
    """Keep to the limit on maturities, without losing those with the worst misses."""
    worst = [max(map(miss, smile.quotes), default=0.0) for smile in smiles]
    return [smiles[i] for i in thin(len(smiles), _MAX_MATURITIES, worst)]


def quote_points(record: Record, smiles: Sequence[Smile]) -> list[dict[str, Any]]:
    """Return the columns of each smile's quotes, thinned so as to keep the worst misses."""
    # The highest limit for each smile that keeps the total within bounds.
    limits, counts = np.arange(1, _MAX_QUOTES + 1), [len(smile.quotes) for smile in smiles]
    limit = np.count_nonzero(np.minimum(limits[:, None], counts).sum(axis=1) <= _MAX_QUOTES)
    return [_smile_points(record, smile, int(limit)) for smile in smiles]


def describe_quote(quote: QuoteFit) -> str:
    expiry = tenor(quote.maturity) if quote.maturity > 0 else "expired"
    return f"the {expiry} {quote.strike:.7g} {quote.type} on line {quote.line}"


def _smile_points(record: Record, smile: Smile, limit: int) -> dict[str, Any]:
    vol, misses = smile.column("market_vol"), np.array(list(map(miss, smile.quotes)))
    rows = thin(len(vol), limit, misses)
    columns = {
        "strike": (smile.column("strike"), 7),
        "deviations": (smile.k / (vol * np.sqrt(smile.maturity)), 4),
        "market": (vol, 6),
        "bid": (smile.vol_of("bid", american=record.is_american), 5),
        "ask": (smile.vol_of("ask", american=record.is_american), 5),
        "model": (smile.column("model_vol"), 6),
        "error": (smile.column("error_bp").round(3), 6),
        "miss": (smile.column("miss_bp").round(3), 6),
    }
    quotes = [smile.quotes[i] for i in rows]
    return {name: rounded(a[rows], digits) for name, (a, digits) in columns.items()} | {
        "line": [quote.line for quote in quotes],
        "call": [int(quote.type == "call") for quote in quotes],
        "missed": [int(record.is_missed(quote)) for quote in quotes],
        "repaired": [int(quote.status == "repaired") for quote in quotes],
    }


@dataclass(frozen=True, eq=False)
class Curves:
    strikes: Floats  # (smiles, points)
    heston: Floats  # likewise, in vol, with NaN for a gap
    model: Floats
    error_bp: float  # the largest estimated error of the model's points

    def of(self, i: int) -> dict[str, Any]:
        return {n: rounded(getattr(self, n)[i]) for n in ("strikes", "heston", "model")}


def solve_curves(surface: Surface, smiles: Sequence[Smile]) -> Curves:
    times = np.array([smile.maturity for smile in smiles])
    grid = np.array(list(map(_log_strikes, smiles, surface.typical_deviation(times))))
    k, maturity = grid.ravel(), np.repeat(times, grid.shape[1])
    pure, tau = pure_options(surface, maturity, k), surface.variance_time(maturity)

    def vols(pure_price: Floats) -> Floats:
        price = pure.scale * pure_price
        return black.implied_vol(np.where(price > _MIN_PRICE, price, np.nan), k, maturity)

    solved = european_prices(surface.in_variance_time.pure, tau, pure.k, _CURVE_TOLERANCE)
    model = vols(solved.price)
    error = pure.scale * solved.error / floored_vega(k, maturity, np.nan_to_num(model))
    model[error > _MAX_CURVE_ERROR] = np.nan
    return Curves(
        strikes=surface.forward_at(times)[:, None] * np.exp(grid),
        heston=vols(heston_prices(surface.heston, tau, pure.k)).reshape(grid.shape),
        model=model.reshape(grid.shape),
        error_bp=float(error[np.isfinite(model)].max(initial=0.0)) / BASIS_POINT,
    )


def _log_strikes(smile: Smile, deviation: float) -> Floats:
    half_range = deviation * (_QUOTED_RANGE if smile.quotes else _UNQUOTED_RANGE)
    low, high = smile.k.min(initial=-half_range), smile.k.max(initial=half_range)
    margin = _MARGIN * (high - low)
    # Closer together at the money, where a smile bends sharply.
    ends = np.arcsinh(np.array([low - margin, high + margin]) / (2 * deviation))
    return np.asarray(2 * deviation * np.sinh(np.linspace(ends[0], ends[1], CURVE_POINTS)))

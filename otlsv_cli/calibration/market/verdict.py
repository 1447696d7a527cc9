"""Judging a fit against the quotes as given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.result import QuoteFit, Status
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.market.black import BASIS_POINT

_MAX_LISTED = 5


@dataclass(frozen=True)
class Verdict:
    status: Status
    quotes: tuple[QuoteFit, ...]  # every row read
    missed: tuple[QuoteFit, ...]  # worst first
    causes: tuple[str, ...]  # why the status is not `calibrated`

    def with_miss(self, lines: Sequence[str]) -> "Verdict":
        """Return the verdict with one more cause, and a status of `best_fit` at best."""
        status: Status = "failed" if self.status == "failed" else "best_fit"
        return replace(self, status=status, causes=(*self.causes, "\n".join(lines)))


def judge(prepared: PreparedQuotes, fit: Fit, tolerance_bp: float) -> Verdict:
    quotes = _quote_fits(prepared, fit)
    missed = sorted(
        (quote for quote in quotes if abs(quote.miss_bp or 0) > tolerance_bp),
        key=lambda quote: -abs(quote.miss_bp or 0),
    )
    kept = [quote for quote in quotes if quote.status != "dropped"]
    model_vol, uncertainty = quoted_fit(prepared, fit)
    excess_bp = (uncertainty - prepared.quoted_targets.margin(model_vol)) / BASIS_POINT
    uncertain = [kept[i] for i in np.flatnonzero(excess_bp > tolerance_bp)]
    if not missed and not uncertain:
        return Verdict("calibrated", quotes, (), ())
    causes = []
    if missed:
        causes.append(_describe_missed(prepared, missed, tolerance_bp))
    if any(quote.status == "repaired" for quote in missed):
        causes.append(_describe_arbitrage(prepared))
    if uncertain:
        worst = max(uncertain, key=lambda quote: quote.uncertainty_bp or 0)
        causes.append(
            f"The model's own vols are less certain than the tolerance of {tolerance_bp:g} bp on "
            f"{len(uncertain)} of the quotes, by up to {worst.uncertainty_bp:.2f} bp on line "
            f"{worst.line}, so a match cannot be confirmed. Raise solver.tolerance_bp or "
            "grid.x_nodes, or remove the farthest strikes."
        )
    # A solver that matches the repaired quotes has not failed, even if it misses the given ones.
    unmatched = np.abs(prepared.repair.targets.miss(fit.model_vol)) > tolerance_bp * BASIS_POINT
    status: Status = "failed" if missed and unmatched.any() and not fit.converged else "best_fit"
    return Verdict(status, quotes, tuple(missed), (*causes, *fit.causes))


def quoted_fit(prepared: PreparedQuotes, fit: Fit) -> tuple[Floats, Floats]:
    """Return the model's vols and their uncertainty as the market quotes them, on the forward."""
    vol, uncertainty = fit.model_vol, fit.uncertainty
    if prepared.market.cash:
        vol = prepared.as_quoted(fit.model_vol)
        uncertainty = np.abs(prepared.as_quoted(fit.model_vol + fit.uncertainty) - vol)
    if early := prepared.exercise:
        uncertainty = uncertainty + early.in_vol(early.error, prepared.values.quoted, prepared.kept)
    return vol, uncertainty


def _describe_missed(
    prepared: PreparedQuotes, missed: Sequence[QuoteFit], tolerance_bp: float
) -> str:
    half_width = prepared.noise.half_width_bp
    beyond = f", beyond the {half_width:.1f} bp allowed for noise" if half_width else ""
    heading = (
        f"{prepared.quotes.source}: the model misses {len(missed)} of {len(prepared.targets)} "
        f"quotes by more than {tolerance_bp:g} bp{beyond}. The worst:"
    )
    rows = [
        f"  line {quote.line}: {quote.type}, maturity {quote.maturity:.4g}, "
        f"strike {quote.strike:.7g}: {quote.miss_bp:+.2f} bp"
        for quote in missed[:_MAX_LISTED]
    ]
    return "\n".join([heading, *rows])


def _describe_arbitrage(prepared: PreparedQuotes) -> str:
    lines = ["No model can match all the quotes, since they hold arbitrage:"]
    lines += [f"  {arbitrage}" for arbitrage in prepared.arbitrage[:_MAX_LISTED]]
    if (more := len(prepared.arbitrage) - _MAX_LISTED) > 0:
        lines.append(f"  ... and {more} more, which `otlsv check --json` lists")
    has_spreads = prepared.values.has_spread[prepared.kept].all()
    other_cure = "widen their bids and asks" if has_spreads else "give bids and asks"
    return "\n".join([*lines, f"Correct or remove those rows, or {other_cure}."])


def _quote_fits(prepared: PreparedQuotes, fit: Fit) -> tuple[QuoteFit, ...]:
    def by_row(values: Floats) -> Floats:
        column = np.full(len(prepared.kept), np.nan)
        column[prepared.kept] = values
        return column

    quotes, values, repaired = prepared.quotes, prepared.values, prepared.repaired
    market_vol = values.quoted.vol
    model_price = values.intrinsic + values.scale * by_row(fit.model_price)
    price, bid, ask = values.price, quotes.bid, quotes.ask
    if early := prepared.exercise:
        price, (bid, ask) = early.stripped.price, early.stripped.american_sides()
        model_price = model_price + early.model_premium
    model_vol, uncertainty = map(by_row, quoted_fit(prepared, fit))
    miss = by_row(prepared.quoted_targets.miss(model_vol[prepared.kept]))
    return tuple(
        QuoteFit(
            maturity=float(quotes.maturity[i]),
            strike=float(quotes.strike[i]),
            type="call" if quotes.is_call[i] else "put",
            market_price=finite_or_none(price[i]),
            model_price=finite_or_none(model_price[i]),
            price_error=finite_or_none(model_price[i] - price[i]),
            market_vol=finite_or_none(market_vol[i]),
            model_vol=finite_or_none(model_vol[i]),
            error_bp=finite_or_none((model_vol[i] - market_vol[i]) / BASIS_POINT),
            bid=finite_or_none(bid[i]),
            ask=finite_or_none(ask[i]),
            status="repaired" if repaired[i] else "fitted" if prepared.kept[i] else "dropped",
            reason=prepared.reasons[i],
            line=int(quotes.line[i]),
            miss_bp=finite_or_none(miss[i] / BASIS_POINT),
            uncertainty_bp=finite_or_none(uncertainty[i] / BASIS_POINT),
        )
        for i in range(len(quotes))
    )


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

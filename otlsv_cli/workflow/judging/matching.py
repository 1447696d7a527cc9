"""Judging the exotics that were to be matched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from otlsv_cli.calibration.result import Fit
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.files.trades.exotics import Exotic
from otlsv_cli.pricing.bounds import Bounds
from otlsv_cli.products.trade import Valuation
from otlsv_cli.workflow.judging.exotics import describe_exotic
from otlsv_cli.workflow.judging.verdict import Verdict

ExoticStatus = Literal["matched", "missed", "impossible"]


@dataclass(frozen=True)
class Quoted:
    """An exotic beside the model of the vanillas alone."""

    exotic: Exotic
    tolerance: float
    bounds: Bounds

    @property
    def accepted(self) -> tuple[float, float]:
        """The prices that match it: those near its own, and those inside its bid and ask."""
        exotic, near = (
            self.exotic,
            (self.exotic.price - self.tolerance, self.exotic.price + self.tolerance),
        )
        if exotic.bid is None or exotic.ask is None:
            return near
        if exotic.ask - exotic.bid < 2 * self.tolerance:
            return min(near[0], exotic.bid), max(near[1], exotic.ask)
        return exotic.bid, exotic.ask

    @property
    def beyond_bounds(self) -> float:
        """How far every price that matches it is below the bounds (negative) or above, or 0."""
        low, high = self.accepted
        return min(high - self.bounds.low, 0.0) + max(low - self.bounds.high, 0.0)


@dataclass(frozen=True)
class Outcome:
    quoted: Quoted
    before: Valuation
    after: Valuation
    given_up: bool

    @property
    def miss(self) -> float:
        """How far the model's price is outside those that match."""
        low, high = self.quoted.accepted
        return self.after.price - min(max(self.after.price, low), high)

    @property
    def status(self) -> ExoticStatus:
        """A match must hold whatever the pricing engine's error."""
        (low, high), price = self.quoted.accepted, self.after.price
        if min(price - low, high - price) >= self.after.error_estimate:
            return "matched"
        return "impossible" if self.miss and self.quoted.beyond_bounds else "missed"


def describe_outcomes(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return their keys of summary.json."""
    missed = sum(outcome.status != "matched" for outcome in outcomes)
    return {"exotics": list(map(_describe, outcomes)), "exotics_missed": missed}


def _describe(outcome: Outcome) -> dict[str, Any]:
    quoted = outcome.quoted
    return describe_exotic(quoted.exotic, outcome.after) | {
        "price_before": outcome.before.price,
        "error_before": outcome.before.price - quoted.exotic.price,
        "tolerance": quoted.tolerance,
        "least_price": quoted.bounds.low,
        "most_price": quoted.bounds.high,
        "status": outcome.status,
    }


def judge_exotics(
    verdict: Verdict, outcomes: Sequence[Outcome], fit: Fit, solver: SolverSettings
) -> Verdict:
    missed = [outcome for outcome in outcomes if outcome.status != "matched"]
    if not missed:
        return verdict
    lines = [f"The model misses {len(missed)} of the {len(outcomes)} exotics:"]
    lines += [f"  {_name_miss(outcome)}" for outcome in missed]
    lines.append(_cure([each for each in missed if each.status == "missed"], fit, solver))
    status = "best_fit" if verdict.status == "calibrated" else verdict.status
    return replace(verdict, status=status, causes=(*verdict.causes, "\n".join(lines)))


def _cure(possible: Sequence[Outcome], fit: Fit, solver: SolverSettings) -> str:
    check = "Check their prices and terms, give bids and asks, or remove them."
    if not possible:
        return check
    if fit.matching and fit.matching.exhausted:
        return f"The solver stopped at solver.max_evaluations = {solver.max_evaluations}. Raise it."
    if not fit.converged:
        return "The vanillas come first, and their solve did not converge. Mend that."
    if fit.surface.heston.xi == 0:
        return (
            "With no vol of vol the vanillas all but fix them. Raise mixing and heston.xi above 0."
        )
    return (
        f"{check} If many are missed, start nearer them, with `mixing: fit` or another heston.xi."
    )


def _name_miss(outcome: Outcome) -> str:
    quoted, after = outcome.quoted, outcome.after
    exotic, trade = quoted.exotic, quoted.exotic.trade
    price = f"{exotic.price:.6g}" if exotic.bid is None else f"{exotic.bid:.6g} to {exotic.ask:.6g}"
    name = f"exotic {trade.id} ({trade.product}, maturity {trade.maturity:.4g}), quoted at {price}"
    reached = f"The nearest price reached is {after.price:.6g}."
    if outcome.status == "impossible":
        return f"{name}, is impossible: {_name_bound(quoted)}. The model gives {after.price:.6g}."
    if not outcome.miss:
        return (
            f"{name}, is priced at {after.price:.6g}, but only to within "
            f"{after.error_estimate:.2g}, so a match cannot be confirmed."
        )
    if outcome.given_up:
        return f"{name}, is out of reach beside the vanillas and the other exotics. {reached}"
    return f"{name}, was not reached. {reached}"


def _name_bound(quoted: Quoted) -> str:
    is_low, product = quoted.beyond_bounds < 0, quoted.exotic.trade.product
    bound, side = (quoted.bounds.low, "least") if is_low else (quoted.bounds.high, "most")
    reasons = {
        ("one_touch", True): ", the digital at its barrier",
        ("no_touch", False): ", the digital that pays inside its barriers",
    }
    return f"the vanillas make it worth at {side} {bound:.6g}{reasons.get((product, is_low), '')}"

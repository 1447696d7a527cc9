"""The quoted exotics as the calibration sees them: aims, prices and gradients."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.matching.quotes import ExoticAims
from otlsv_cli.calibration.result import Fit
from otlsv_cli.files.trades.exotics import Exotic
from otlsv_cli.model.gradient import Gradient
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.book import DEFAULT_ACCURACY, FINEST_ACCURACY, admit
from otlsv_cli.pricing.bounds import price_bounds
from otlsv_cli.pricing.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.products.trade import Valuation, product_of
from otlsv_cli.workflow.judging.exotics import most_worth, value_exotics
from otlsv_cli.workflow.judging.matching import Outcome, Quoted

_TOLERANCES = {"payout": 0.0005, "vanilla": 0.001}  # of the most that the trade can be worth
_CERTAIN = 0.5  # tolerances of error in a price; the matching leaves 0.3 more
# Between and beyond the strikes the smile can give a little, so the bounds can too: by these shares
# of the bound, and of the payout or the spot's usual move. Nearer quotes are left to the solver.
_GIVE_OF_BOUND, _GIVE_OF_SIZE = 0.1, 0.01


def beside_vanillas(surface: Surface, exotics: Sequence[Exotic]) -> list[Quoted]:
    shares = [_TOLERANCES[str(product_of(exotic.trade).quoted_against)] for exotic in exotics]
    tolerances = (shares * most_worth(surface, exotics)).tolist()
    bounds = price_bounds(surface, [exotic.trade for exotic in exotics])
    return list(map(Quoted, exotics, tolerances, bounds))


class QuotedExotics:
    """An `ExoticPricer`. It keeps each surface's prices, so that none is found twice."""

    def __init__(self, exotics: Sequence[Exotic]) -> None:
        self._exotics = exotics
        self._quoted: list[Quoted] = []
        self._values: WeakKeyDictionary[Surface, list[Valuation]] = WeakKeyDictionary()

    def aims(self, unmatched: Surface) -> ExoticAims:
        self._quoted = quoted = beside_vanillas(unmatched, self._exotics)
        tolerance = np.array([each.tolerance for each in quoted])
        low, high = np.transpose([each.accepted for each in quoted])
        half_width = np.maximum((high - low) / 2 - tolerance, 0.0)
        half_width *= [exotic.bid is not None for exotic in self._exotics]  # and not by rounding
        return ExoticAims(
            low=(low + high) / 2 - half_width,
            high=(low + high) / 2 + half_width,
            tolerance=tolerance,
            weight=np.array([exotic.weight for exotic in self._exotics]),
            pursued=np.array(
                [abs(each.beyond_bounds) <= _give(unmatched, each) for each in quoted]
            ),
        )

    def prices(self, surface: Surface) -> Floats:
        return np.array([value.price for value in self._valued(surface)])

    def gradient(self, surface: Surface, row: int) -> Gradient:
        return trade_gradient(surface, admit(surface, self._exotics[row].trade, row), roughly=True)

    def portfolio(self, surface: Surface, maturity: Floats, k: Floats, weights: Floats) -> Gradient:
        return portfolio_gradient(surface, maturity, k, weights, roughly=True)

    def outcomes(self, fit: Fit) -> list[Outcome]:
        """For the last fit that was made with this."""
        assert fit.matching is not None
        before, after = self._valued(fit.matching.unmatched), self._valued(fit.surface)
        return list(map(Outcome, self._quoted, before, after, fit.matching.given_up.tolist()))

    def _valued(self, surface: Surface) -> list[Valuation]:
        """Return what `price` gives by default, or closer prices where a match needs them."""
        if surface not in self._values:
            values = value_exotics(surface, self._exotics)
            for row, (value, quoted) in enumerate(zip(values, self._quoted, strict=True)):
                if value.error_estimate > (allowed := _CERTAIN * quoted.tolerance):
                    accuracy = allowed / max(value.price, allowed / DEFAULT_ACCURACY)
                    closer = value_exotics(surface, [quoted.exotic], max(accuracy, FINEST_ACCURACY))
                    values[row] = closer[0]
            self._values[surface] = values
        return self._values[surface]


def _give(surface: Surface, quoted: Quoted) -> float:
    trade, bounds = quoted.exotic.trade, quoted.bounds
    move = surface.spot * float(surface.typical_deviation(np.array([trade.maturity]))[0])
    size = 1.0 if product_of(trade).quoted_against == "payout" else move
    bound = bounds.low if quoted.beyond_bounds < 0 else bounds.high
    return _GIVE_OF_BOUND * min(bound, abs(size - bound)) + _GIVE_OF_SIZE * size

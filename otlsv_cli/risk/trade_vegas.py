"""From a saved calibration and trades to their vegas by quote, and what those may be out by."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import ExoticQuote
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.engines.book import delay_factor, engine_for, prepare_trade
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.threads import in_parallel
from otlsv_cli.products.trade import Trade, product_of
from otlsv_cli.progress import Tally
from otlsv_cli.risk.quote_jacobian import VOL_PER_TOLERANCE, HeldExotic, QuoteVegas

# MERGED pricing.sensitivities
# Sensitivities that carry their errors through sums.

_ERRORS = 3.0  # standard errors in an error, as for a price


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Errors keep their signs until they are asked for, so that they cancel where values do.

    Replicates with the same number may share their noise, and no others do. So a sum's standard
    error is still the spread of its replicates.
    """

    values: Floats  # (n,)
    doubts: Floats  # (kinds, n) how far each kind of bias may move them; no rows if there is none
    noise: Floats  # (replicates, n) whose squares sum to the variance; no rows if none is simulated

    @classmethod
    def of(
        cls, values: Floats, doubts: Floats | None, replicates: Floats | None
    ) -> "Sensitivities":
        """`replicates` are independent estimates, (replicates, n). Only their spread is used."""
        noise = none = np.zeros((0, len(values)))
        if replicates is not None:
            count = len(replicates)
            noise = (replicates - replicates.mean(axis=0)) / np.sqrt(count * (count - 1))
        return cls(values, none if doubts is None else doubts, noise)

    def errors(self) -> Floats:
        """Return three standard errors and the biases: (n,)."""
        stderr = np.linalg.norm(self.noise, axis=0)
        return np.asarray(_ERRORS * stderr + np.abs(self.doubts).sum(axis=0))

    def summed(self, members: Floats) -> "Sensitivities":
        """Return the sums that the columns of `members`, (n, sums), pick out."""
        return Sensitivities(self.values @ members, self.doubts @ members, self.noise @ members)

    def __getitem__(self, part: slice) -> "Sensitivities":
        return Sensitivities(self.values[part], self.doubts[:, part], self.noise[:, part])

    def __add__(self, other: "Sensitivities") -> "Sensitivities":
        doubts, noise = _add(self.doubts, other.doubts), _add(self.noise, other.noise)
        return Sensitivities(self.values + other.values, doubts, noise)

    def __mul__(self, factor: float) -> "Sensitivities":
        return Sensitivities(factor * self.values, factor * self.doubts, factor * self.noise)


def _add(first: Floats, second: Floats) -> Floats:
    if len(first) and len(second):
        return first + second
    return first if len(first) else second


# MERGED workflow.pricing.vegas

_VOL_POINT = 0.01
_TARGET = 0.04  # three standard errors, as a share of the trade's largest vega
_BUDGET = 5e8  # steps of one path. Work is never timed, so a seed fixes the result.
_FIRST_PAIRS, _FEWEST_PAIRS = 2**10, 2**4  # of a replicate
_MOST_GROWTH, _LEAST_GROWTH = 4.0, 1.25  # of the paths in a round
_MOST_TOGETHER, _MOST_NODES = 16, 2**22  # trades on one set of paths, and their gradients' size
_NEGLIGIBLE = 0.01  # of the trade's scale times the root of its maturity, per unit of vol


class TradeVegas:
    """Changes in price per vol point of each kept quote, then per unit price of each held exotic.

    They are the PDE's, wherever it has the trade.
    """

    def __init__(
        self,
        surface: Surface,
        dual: DualRecord,
        held: Sequence[ExoticQuote],
        paths: int | None,
        seed: int,
    ) -> None:
        self._surface, self._paths, self._seed = surface, paths, seed
        portfolio = partial(portfolio_gradient, surface)
        rough = partial(portfolio, roughly=True)
        exotics = [_with_gradients(surface, exotic) for exotic in held]
        self._linearised = QuoteVegas(surface.pure, dual, portfolio, rough, exotics)
        ones = np.ones(len(dual.multipliers))
        per_point = _VOL_POINT * (_pure_vol_per_quoted(surface, dual) if surface.cash else ones)
        per_price = VOL_PER_TOLERANCE / np.array([exotic.tolerance for exotic in held])
        self._unit = np.append(per_point, per_price)
        self._like_a_point = np.append(ones, _VOL_POINT / per_price)

    def of(self, trades: Sequence[Trade], tally: Tally) -> Iterator[tuple[int, Sensitivities]]:
        """Yield each trade's place and its vegas. Simulated ones come last, by maturity."""
        solved: list[int] = []
        simulated: dict[float, list[int]] = defaultdict(list)
        for row, trade in enumerate(trades):
            (simulated[trade.maturity] if is_simulated(trade) else solved).append(row)
        if len(solved) > 1:  # factors the Hessian, after which the threads only read it
            self._linearised.roughly(Gradient.zero(self._surface))
        by_pde = in_parallel(self._by_pde, [trades[row] for row in solved])
        for row, found in zip(solved, by_pde, strict=True):
            tally.add()
            yield row, found
        most = min(max(_MOST_NODES // self._surface.sigma2.size, 1), _MOST_TOGETHER)
        for rows in simulated.values():
            for first in range(0, len(rows), most):
                group = rows[first : first + most]
                for n, found in self._simulate([trades[row] for row in group], tally):
                    yield group[n], found

    def relative_error(self, trade: Trade, found: Sensitivities) -> float:
        """Return the largest error over the largest vega, unless that is next to nothing."""
        scale = self._surface.spot if product_of(trade).size == "option" else 1.0
        least = _NEGLIGIBLE * _VOL_POINT * scale * math.sqrt(trade.maturity)
        errors, values = np.abs([found.errors(), found.values]) * self._like_a_point
        return float(errors.max() / max(values.max(), least))

    def _by_pde(self, trade: Trade) -> Sensitivities:
        return self._solve(trade, trade_gradient(self._surface, trade), None)

    def _solve(self, trade: Trade, gradient: Gradient, replicates: Floats | None) -> Sensitivities:
        _check_finite(trade, gradient.packed)
        vegas, doubts = self._linearised.with_doubts(gradient)
        found = Sensitivities.of(self._unit * vegas, self._unit * doubts, replicates)
        _check_finite(trade, found.values + found.errors())
        return found

    def _simulate(
        self, trades: Sequence[Trade], tally: Tally
    ) -> Iterator[tuple[int, Sensitivities]]:
        """Add paths until each trade's errors are small, as judged by replicates' rough vegas."""
        # Imported late, so that a book for the PDE need not wait for them.
        from otlsv_cli.engines.monte_carlo.gradient import REPLICATES, paths_for

        paths = paths_for(self._surface, trades, self._seed)
        most = max(int(_BUDGET / (2 * REPLICATES * paths.cost)), _FEWEST_PAIRS)
        wanted, pairs = min(_FIRST_PAIRS, most), 0
        if self._paths:
            wanted = most = math.ceil(self._paths / (2 * REPLICATES))
        totals = {row: Gradient.zero(self._surface) for row in range(len(trades))}
        sums = [[np.zeros(())] * REPLICATES for _ in trades]
        while rows := list(totals):
            for n, gradients in enumerate(paths.more(wanted - pairs, rows)):
                for row, gradient in zip(rows, gradients, strict=True):
                    _check_finite(trades[row], gradient.packed)
                    totals[row] += gradient
                    sums[row][n] = sums[row][n] + self._linearised.roughly(gradient)
                tally.add(len(rows) * (wanted - pairs) / (most * REPLICATES))
            pairs, growth = wanted, _LEAST_GROWTH
            for row in rows:
                per_pair = delay_factor(self._surface, trades[row]) / pairs
                replicates = np.array(sums[row]) * (self._unit * per_pair)
                rough = Sensitivities.of(replicates.mean(axis=0), None, replicates)
                shortfall = self.relative_error(trades[row], rough) / _TARGET
                if shortfall <= 1 or pairs == most:
                    mean = totals.pop(row) * (per_pair / REPLICATES)
                    tally.add(1 - pairs / most)
                    yield row, self._solve(trades[row], mean, replicates)
                growth = max(growth, min(shortfall**2, _MOST_GROWTH))
            wanted = min(math.ceil(pairs * growth), most)


def is_simulated(trade: Trade) -> bool:
    return engine_for(trade, None) == "mc"


def _with_gradients(surface: Surface, exotic: ExoticQuote) -> HeldExotic:
    gradient = partial(trade_gradient, surface, prepare_trade(surface, exotic.trade, 0))
    return HeldExotic(gradient(), gradient(roughly=True), exotic.tolerance)


def _check_finite(trade: Trade, numbers: Floats) -> None:
    if not np.isfinite(numbers).all():
        raise SolverError(
            f"trade {trade.id}: the vegas by quote have no finite solution. "
            "Check its terms, or calibrate again."
        )


def _pure_vol_per_quoted(surface: Surface, dual: DualRecord) -> Floats:
    """Return how the vol of S - D, which the dual holds, moves with Black's vol on F: (quotes,)."""
    maturity, k, vol = dual.targets.maturity, dual.targets.k, dual.targets.vol
    share = surface.pure.forward_at(maturity) / surface.forward_at(maturity)
    quoted_k = np.log1p(share * np.expm1(k))
    quoted = black.implied_vol(share * black.otm_price(k, maturity, vol), quoted_k, maturity)
    return black.vega(quoted_k, maturity, quoted) / (share * black.vega(k, maturity, vol))

"""The vegas by quote of trades on a calibrated surface, with their error estimates."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.market.result import ExoticQuote
from otlsv_cli.engines.book import delay_factor, engine_for, prepare_trade
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.engines.variance_time import annualising_factor, retimed
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.threads import in_parallel
from otlsv_cli.products.trade import Trade, product_of
from otlsv_cli.progress import Tally
from otlsv_cli.risk.quote_jacobian import VOL_PER_TOLERANCE, MatchedExotic, QuoteVegas

_VOL_POINT = 0.01
_STANDARD_ERRORS = 3.0  # in an error estimate, as for a price
_NEGLIGIBLE_VEGA = 0.01  # of the trade's scale times the root of its maturity, per unit of vol

# For simulated trades. Work is counted and never timed, so a seed fixes the result.
_TARGET_ERROR = 0.04  # as a share of the trade's largest vega
_MAX_PATH_STEPS = 5e8
_FIRST_PAIRS, _MIN_PAIRS = 2**10, 2**4  # of antithetic paths in a replicate
_MIN_GROWTH, _MAX_GROWTH = 1.25, 4.0  # of the number of paths in a round
_MAX_GROUP, _MAX_GROUP_NODES = 16, 2**22  # trades on one set of paths, and their gradients' size


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Values with signed errors, which cancel in a sum where the values do.

    Only replicates with the same number can share their noise, so the standard error of a sum is
    still the spread of its replicates.
    """

    values: Floats  # (n,)
    biases: Floats  # (kinds, n) an estimate of each kind of bias; no rows if there is none
    noise: Floats  # (replicates, n) whose squares sum to the variance; no rows if none is simulated

    @classmethod
    def of(
        cls, values: Floats, biases: Floats | None, replicates: Floats | None
    ) -> "Sensitivities":
        """`replicates` are independent estimates, (replicates, n). Only their spread is used."""
        noise = none = np.zeros((0, len(values)))
        if replicates is not None:
            count = len(replicates)
            noise = (replicates - replicates.mean(axis=0)) / np.sqrt(count * (count - 1))
        return cls(values, none if biases is None else biases, noise)

    def errors(self) -> Floats:
        """Return three standard errors and the biases: (n,)."""
        stderr = np.linalg.norm(self.noise, axis=0)
        return np.asarray(_STANDARD_ERRORS * stderr + np.abs(self.biases).sum(axis=0))

    def summed(self, members: Floats) -> "Sensitivities":
        """Return the sums that the columns of `members`, (n, sums), pick out."""
        return Sensitivities(self.values @ members, self.biases @ members, self.noise @ members)

    def __getitem__(self, part: slice) -> "Sensitivities":
        return Sensitivities(self.values[part], self.biases[:, part], self.noise[:, part])

    def __add__(self, other: "Sensitivities") -> "Sensitivities":
        biases, noise = _add(self.biases, other.biases), _add(self.noise, other.noise)
        return Sensitivities(self.values + other.values, biases, noise)

    def __mul__(self, factor: float) -> "Sensitivities":
        return Sensitivities(factor * self.values, factor * self.biases, factor * self.noise)


def _add(first: Floats, second: Floats) -> Floats:
    if len(first) and len(second):
        return first + second
    return first if len(first) else second


class TradeVegas:
    """Vegas per vol point of each kept quote, and then per unit price of each matched exotic.

    They come from the PDE if it can price the trade, and otherwise from Monte Carlo.
    """

    def __init__(
        self,
        surface: Surface,
        dual: DualRecord,
        matched: Sequence[ExoticQuote],
        paths: int | None,
        seed: int,
    ) -> None:
        self._surface, self._paths, self._seed = surface, paths, seed
        solved, tau = surface.in_variance_time, dual.targets.maturity  # as the dual has them
        portfolio = partial(portfolio_gradient, solved)
        rough = partial(portfolio, roughly=True)
        exotics = [_with_gradients(surface, exotic) for exotic in matched]
        self._linearised = QuoteVegas(solved.pure, dual, portfolio, rough, exotics)
        ones = np.ones(len(dual.multipliers))
        per_point = _VOL_POINT * (_pure_vol_per_quoted(solved, dual) if surface.cash else ones)
        per_point *= np.sqrt(surface.calendar_time(tau) / tau)  # quoted vols are on Act/365
        per_price = VOL_PER_TOLERANCE / np.array([exotic.tolerance for exotic in matched])
        self._unit = np.append(per_point, per_price)
        self._to_common_scale = np.append(ones, _VOL_POINT / per_price)

    def of(self, trades: Sequence[Trade], tally: Tally) -> Iterator[tuple[int, Sensitivities]]:
        """Yield each trade's index and its vegas. Simulated ones come last, by maturity."""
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
        size = min(max(_MAX_GROUP_NODES // self._surface.sigma2.size, 1), _MAX_GROUP)
        for rows in simulated.values():
            for first in range(0, len(rows), size):
                group = rows[first : first + size]
                for n, found in self._simulate([trades[row] for row in group], tally):
                    yield group[n], found

    def relative_error(self, trade: Trade, found: Sensitivities) -> float:
        """Return the largest error over the largest vega, or over a floor if that is tiny."""
        scale = self._surface.spot if product_of(trade).size == "option" else 1.0
        floor = _NEGLIGIBLE_VEGA * _VOL_POINT * scale * math.sqrt(trade.maturity)
        errors, values = np.abs([found.errors(), found.values]) * self._to_common_scale
        return float(errors.max() / max(values.max(), floor))

    def _by_pde(self, trade: Trade) -> Sensitivities:
        return self._solve(trade, trade_gradient(self._surface, trade), None)

    def _solve(self, trade: Trade, gradient: Gradient, replicates: Floats | None) -> Sensitivities:
        _check_finite(trade, gradient.packed)
        vegas, biases = self._linearised.with_errors(gradient)
        found = Sensitivities.of(self._unit * vegas, self._unit * biases, replicates)
        _check_finite(trade, found.values + found.errors())
        return found

    def _simulate(
        self, trades: Sequence[Trade], tally: Tally
    ) -> Iterator[tuple[int, Sensitivities]]:
        """Add paths until each trade's errors are small, as judged by replicates' rough vegas."""
        # Imported late, so that a book for the PDE need not wait for them.
        from otlsv_cli.engines.monte_carlo.gradient import REPLICATES, paths_for

        surface = self._surface
        simulated = [retimed(surface, trade) for trade in trades]
        paths = paths_for(surface.in_variance_time, simulated, self._seed)
        max_pairs = max(int(_MAX_PATH_STEPS / (2 * REPLICATES * paths.cost)), _MIN_PAIRS)
        wanted, pairs = min(_FIRST_PAIRS, max_pairs), 0
        if self._paths:
            wanted = max_pairs = math.ceil(self._paths / (2 * REPLICATES))
        totals = {row: Gradient.zero(self._surface) for row in range(len(trades))}
        sums = [[np.zeros(())] * REPLICATES for _ in trades]
        while rows := list(totals):
            for n, gradients in enumerate(paths.more(wanted - pairs, rows)):
                for row, gradient in zip(rows, gradients, strict=True):
                    _check_finite(trades[row], gradient.packed)
                    totals[row] += gradient
                    sums[row][n] = sums[row][n] + self._linearised.roughly(gradient)
                tally.add(len(rows) * (wanted - pairs) / (max_pairs * REPLICATES))
            pairs, growth = wanted, _MIN_GROWTH
            for row in rows:
                per_pair = delay_factor(surface, trades[row]) / pairs
                per_pair *= annualising_factor(surface, trades[row])
                replicates = np.array(sums[row]) * (self._unit * per_pair)
                rough = Sensitivities.of(replicates.mean(axis=0), None, replicates)
                shortfall = self.relative_error(trades[row], rough) / _TARGET_ERROR
                if shortfall <= 1 or pairs == max_pairs:
                    mean = totals.pop(row) * (per_pair / REPLICATES)
                    tally.add(1 - pairs / max_pairs)
                    yield row, self._solve(trades[row], mean, replicates)
                growth = max(growth, min(shortfall**2, _MAX_GROWTH))
            wanted = min(math.ceil(pairs * growth), max_pairs)


def is_simulated(trade: Trade) -> bool:
    return engine_for(trade, None) == "mc"


def _with_gradients(surface: Surface, exotic: ExoticQuote) -> MatchedExotic:
    gradient = partial(trade_gradient, surface, prepare_trade(surface, exotic.trade, 0))
    return MatchedExotic(gradient(), gradient(roughly=True), exotic.tolerance)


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

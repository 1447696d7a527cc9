"""The operations from which a payoff is written, once, as a function of a path's fixings.

    def payoff(path: Path) -> None:
        path.pay(maximum(path.spots.mean() - strike, 0.0), at=maturity)

The same function gives the payments on simulated paths, their derivatives in each fixing (by
reverse-mode differentiation), and the levels of the spot at which they jump or bend. It handles
many paths at once, so it must not branch on a fixing: `above`, `maximum` and `minimum` do that.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np

from otlsv_cli.arrays import Floats, Ints

KNOWN = -1  # in place of a date's index, for what depends on no fixing that is still to come
Status = Literal["live", "knocked_out", "redeemed", "expired"]


@dataclass
class Evaluation:
    """The options of one run of a payoff function."""

    # (dates,) `above` is smoothed this far to either side of its level, in the spot's currency.
    bands: Floats | None = None
    # If derivatives are wanted: each result, and what passes its adjoint on to its operands.
    tape: list[tuple["Value", Callable[[Floats], None]]] | None = None
    # Called with the distance from each kink or jump, its date, and whether it is a jump.
    on_threshold: Callable[[Floats, Ints, bool], None] | None = None

    def sweep_back(self) -> None:
        """Pass the adjoints back from the results to the fixings, and empty the tape."""
        while self.tape:
            result, pass_back = self.tape.pop()
            if result.adjoint is not None:
                pass_back(result.adjoint)


class Value:
    """A number on each path, or a row of them for each of several dates.

    It takes + - * / with other values, with numbers, and with sequences of one number per row.
    Indexing, iteration, `sum`, `mean`, `max` and `min` all run over the rows.
    """

    __slots__ = ("adjoint", "data", "date", "evaluation")
    __array_ufunc__ = None  # so that `array * value` comes here, and np.log(value) is refused

    def __init__(self, data: Floats, date: Ints, evaluation: Evaluation) -> None:
        self.data = data  # (paths,) or (rows, paths)
        self.date = date  # (1,) or (rows, 1): the index of the last fixing on which it depends
        self.evaluation = evaluation
        self.adjoint: Floats | None = None  # the derivative of the discounted payments in it

    def __add__(self, other: "Operand") -> "Value":
        return _combined(self.data + _data(other), (self, _same), (other, _same))

    def __sub__(self, other: "Operand") -> "Value":
        return _combined(self.data - _data(other), (self, _same), (other, np.negative))

    def __rsub__(self, other: "Operand") -> "Value":
        return _combined(_data(other) - self.data, (self, np.negative))

    def __mul__(self, other: "Operand") -> "Value":
        a, b = self.data, _data(other)
        return _combined(a * b, (self, lambda d: d * b), (other, lambda d: d * a))

    def __truediv__(self, other: "Operand") -> "Value":
        b = _data(other)
        ratio = self.data / b
        return _combined(ratio, (self, lambda d: d / b), (other, lambda d: -d * ratio / b))

    def __rtruediv__(self, other: "Operand") -> "Value":
        ratio = _data(other) / self.data
        return _combined(ratio, (self, lambda d: -d * ratio / self.data))

    def __neg__(self) -> "Value":
        return 0.0 - self

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> NoReturn:
        raise TypeError("a payoff cannot branch on a fixing. Use above, maximum or minimum.")

    def __len__(self) -> int:
        return len(self._rows())

    def __iter__(self) -> Iterator["Value"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, rows: int | slice | list[int]) -> "Value":
        return self._result(self._rows()[rows], self.date[rows], lambda d: self.credit(d, rows))

    def sum(self) -> "Value":
        return self._result(self._rows().sum(axis=0), self.date.max(axis=0), self.credit)

    def mean(self) -> "Value":
        return self.sum() / len(self)

    def max(self) -> "Value":
        return self._extreme(self._rows().max(axis=0), np.argmax)

    def min(self) -> "Value":
        return self._extreme(self._rows().min(axis=0), np.argmin)

    def credit(self, adjoint: Floats, index: Any = ...) -> None:
        """Add to the adjoint of this value, or of a part of it."""
        if self.adjoint is None:
            self.adjoint = np.zeros(self.data.shape)
        self.adjoint[index] += adjoint

    def _rows(self) -> Floats:
        if self.data.ndim == 1:
            raise TypeError("this is one number on each path, so it has no rows to index or sum.")
        return self.data

    def _extreme(self, data: Floats, find_rows: Callable[..., Ints]) -> "Value":
        def pass_back(adjoint: Floats) -> None:
            self.credit(adjoint, (find_rows(self.data, axis=0), np.arange(len(data))))

        return self._result(data, self.date.max(axis=0), pass_back)

    def _result(self, data: Floats, date: Ints, pass_back: Callable[[Floats], None]) -> "Value":
        result = Value(data, date, self.evaluation)
        if self.evaluation.tape is not None:
            self.evaluation.tape.append((result, pass_back))
        return result


Operand = Value | float | Sequence[float] | Floats


class Path:
    """What a payoff function is given: the fixings, and a way to pay."""

    def __init__(self, spots: Value, dividends: Floats) -> None:
        self.spots = spots  # a row for each fixing
        self.dividends = dividends  # the cash that goes ex in the period up to each fixing
        self.payments: list[tuple[Value, Sequence[float]]] = []  # amounts, and each row's time
        self.endings: list[tuple[Value, float | Sequence[float], Status]] = []
        self.state: dict[str, tuple[Value, Callable[[Floats], Any]]] = {}

    def pay(self, amount: Operand, at: float | Sequence[float]) -> None:
        """Pay an amount at a time in years, or each of its rows at its own time."""
        if not isinstance(amount, Value):
            amount = 0.0 * self.spots[0] + amount
        times = at if isinstance(at, Sequence) else np.ravel(at).tolist()
        if (rows := len(amount.date)) != len(times):
            raise ValueError(f"a payoff pays {rows} amounts at {len(times)} times. Give one each.")
        self.payments.append((amount, times))

    def end(self, ends: Value, at: float | Sequence[float], status: Status = "knocked_out") -> None:
        """Give the status of a trade from the first row of `ends` that is 1. No payment changes."""
        self.endings.append((ends, at, status))

    def track(self, term: str, rows: Value, summary: Callable[[Floats], Any] = np.sum) -> None:
        """Say that a term which states the trade's past is this summary of the past rows."""
        self.state[term] = rows, summary


def maximum(value: Value, other: Operand) -> Value:
    a, b = value.data, _data(other)
    result = _combined(
        np.maximum(a, b), (value, lambda d: d * (a > b)), (other, lambda d: d * (a <= b))
    )
    return _with_kink(result, a, b)


def minimum(value: Value, other: Operand) -> Value:
    a, b = value.data, _data(other)
    result = _combined(
        np.minimum(a, b), (value, lambda d: d * (a < b)), (other, lambda d: d * (a >= b))
    )
    return _with_kink(result, a, b)


def clip(value: Value, floor: float, cap: float) -> Value:
    a = value.data
    result = _combined(a.clip(floor, cap), (value, lambda d: d * ((floor < a) & (a < cap))))
    return _with_kink(_with_kink(result, a, floor), a, cap)


def above(value: Value, level: Operand) -> Value:
    """Return 1 where the value is at or above the level, and 0 elsewhere.

    A jump has no pathwise derivative, so for Greeks and vegas the engine smooths it over a band.
    The band is in the spot's currency, and both arguments must be too: test a return of 5% as
    `above(later, 1.05 * earlier)`.
    """
    excess, evaluation = value - level, value.evaluation
    if evaluation.on_threshold:
        evaluation.on_threshold(excess.data, excess.date, True)
    if evaluation.bands is None:
        return Value((excess.data >= 0).astype(float), excess.date, evaluation)
    band = evaluation.bands[excess.date]
    u = np.clip(excess.data / band, -1.0, 1.0)
    step = 0.5 + u * (0.75 - 0.25 * u * u)
    np.copyto(step, excess.data >= 0, where=excess.date == KNOWN)
    return _combined(step, (excess, lambda d: d * (0.75 / band) * (1 - u * u)))


def log(value: Value) -> Value:
    return _combined(np.log(value.data), (value, lambda d: d / value.data))


def sqrt(value: Value) -> Value:
    root = np.sqrt(value.data)
    return _combined(root, (value, lambda d: d / (2 * np.where(root > 0, root, np.inf))))


def sum_before(amounts: Value) -> Value:
    """Return, for each row, the sum of the earlier rows."""

    def earlier_sums(rows: Floats) -> Floats:
        sums = np.zeros_like(rows)
        for row in range(1, len(rows)):  # several times faster than np.cumsum on this axis
            np.add(sums[row - 1], rows[row - 1], out=sums[row])
        return sums

    def pass_back(adjoint: Floats) -> None:
        amounts.credit(earlier_sums(adjoint[::-1])[::-1])

    return amounts._result(earlier_sums(amounts._rows()), _date_before(amounts), pass_back)


def alive_before(ends: Value) -> Value:
    """Return, for each row, 1 if no earlier row ends the trade: the product of their 1 - `ends`."""
    continues = 1 - ends._rows()
    alive = np.ones_like(continues)
    for row in range(1, len(alive)):
        np.multiply(alive[row - 1], continues[row - 1], out=alive[row])

    def pass_back(adjoint: Floats) -> None:
        later = np.zeros_like(alive)  # the adjoint of being alive just after each row
        for row in range(len(alive) - 1, 0, -1):
            later[row - 1] = adjoint[row] + continues[row] * later[row]
        ends.credit(-alive * later)

    return ends._result(alive, _date_before(ends), pass_back)


def fewer_before(events: Value, count: int) -> Value:
    """Return, for each row, 1 if fewer than `count` of the earlier rows are 1.

    A smoothed event is a chance, so the law of the count is carried from row to row. A threshold
    on their sum would need a band of its own, and would be biased.
    """
    happens = events._rows()
    law = np.zeros((len(happens), min(count, len(happens)), happens.shape[1]))
    law[0, :1] = 1.0
    for row in range(1, len(law)):
        moved = law[row - 1] * happens[row - 1]
        law[row] = law[row - 1] - moved
        law[row, 1:] += moved[:-1]

    def pass_back(adjoint: Floats) -> None:
        own = np.zeros_like(happens)
        later = np.zeros_like(law[0])  # the adjoint of each count just after a row
        for row in range(len(law) - 1, -1, -1):
            change = np.diff(later, axis=0, append=0.0)
            own[row] = (law[row] * change).sum(axis=0)
            later += adjoint[row] + happens[row] * change
        events.credit(own)

    return events._result(law.sum(axis=1), _date_before(events), pass_back)


def _combined(data: Floats, *operands: tuple[Operand, Callable[[Floats], Floats]]) -> Value:
    """Return the result of an elementwise operation.

    Each operand comes with the function that takes the result's adjoint to its own.
    """
    values = [(each, chain_rule) for each, chain_rule in operands if isinstance(each, Value)]
    first, last = values[0][0], values[-1][0]
    date = first.date if last is first else np.maximum(first.date, last.date)
    if date.shape[:-1] != data.shape[:-1]:  # a sequence of numbers has given it rows
        date = np.broadcast_to(date, (len(data), 1))

    def pass_back(adjoint: Floats) -> None:
        for value, chain_rule in values:
            own = chain_rule(adjoint)
            value.credit(own if own.shape == value.data.shape else own.sum(axis=0))

    return first._result(data, date, pass_back)


def _data(operand: Operand) -> Floats | float:
    if isinstance(operand, Value):
        return operand.data
    if isinstance(operand, (float, int)):
        return operand
    numbers = np.asarray(operand, float)
    return numbers[:, None] if numbers.ndim else numbers


def _same(adjoint: Floats) -> Floats:
    return adjoint


def _with_kink(result: Value, a: Floats, b: Floats | float) -> Value:
    if result.evaluation.on_threshold:
        result.evaluation.on_threshold(a - b, result.date, False)
    return result


def _date_before(value: Value) -> Ints:
    return np.concatenate([[[KNOWN]], np.maximum.accumulate(value.date[:-1])])

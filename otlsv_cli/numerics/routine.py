"""Calls of kernels that are listed once, and then made on each of many steps without the GIL.

A kernel that called the others would do as much, but Numba compiles every callee into it again,
which doubles the wait on a first run. So each step's calls are a row of a table: the address of a
kernel's entry and then its arguments, a word each. Where kernels have no entries, Python calls.
"""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from otlsv_cli.arrays import Bools, Ints
from otlsv_cli.numerics.arguments import Kind, kind_of
from otlsv_cli.numerics.jit import Kernel, extension, kernel
from otlsv_cli.numerics.threads import checkpoint

_enter = extension("entry", "enter")


class Each(NamedTuple):
    """An argument that on step k is rows[k], or rows[which[k]]. A lone row serves every step."""

    rows: Any
    which: Ints | None = None

    def at(self, step: int) -> Any:
        if self.which is not None:
            return self.rows[self.which[step]]
        return self.rows[step if len(self.rows) > 1 else 0]


class Routine:
    def __init__(self, steps: int) -> None:
        self._steps = steps
        # These also keep alive every array that the table points into.
        self._calls: list[tuple[Kernel, tuple[Any, ...], Bools | None]] = []
        self._table: tuple[Ints, Ints] | None = None

    def call(self, function: Callable[..., None], *args: Any, on: Bools | None = None) -> None:
        """Add a call on C-ordered arrays, floats and ints, to every step or those marked `on`."""
        self._calls.append((cast(Kernel, function), args, on))
        self._table = None

    def run(self, steps: range) -> None:
        if steps and not (0 <= steps[0] < self._steps and 0 <= steps[-1] < self._steps):
            raise IndexError(f"{steps} is not among the routine's {self._steps} steps.")
        self._table = self._table or self._tabulate()
        if self._table:
            if _run(*self._table, steps.start, steps.step, len(steps)):
                raise RuntimeError("a kernel of a routine raised, which none may.")
            return
        for step in steps:
            for function, args, on in self._calls:
                if on is None or on[step]:
                    function(*_on_step(args, step))

    def _tabulate(self) -> tuple[Ints, Ints] | None:
        """Return each step's words, and where each call's begin."""
        # Most arguments go to several calls, so each word is made once and then picked.
        words: list[int | Ints] = []
        known: dict[int, tuple[Any, Kind, range]] = {}
        picks, starts = list[int](), []
        for function, args, on in self._calls:
            checkpoint()  # on a first run, each kernel compiles here
            for arg in args:
                if id(arg) not in known:
                    sample, first = arg.at(0) if type(arg) is Each else arg, len(words)
                    words += self._words(arg)
                    kind = kind_of(sample) or Kind(object)
                    known[id(arg)] = sample, kind, range(first, len(words))
            samples, kinds, places = zip(*[known[id(arg)] for arg in args], strict=True)
            if not (address := function.entry(Kind(tuple, kinds), samples)):
                return None
            starts.append(len(picks))
            picks += chain([len(words)], *places)
            words.append(address if on is None else address * on)
        table = np.empty((self._steps, len(words)), np.int64)
        table[:] = [word if type(word) is int else 0 for word in words]
        for column, word in enumerate(words):
            if type(word) is not int:
                table[:, column] = word
        return table.take(picks, axis=1), np.array(starts)

    def _words(self, arg: Any) -> list[int | Ints]:
        """An array is its address and its shape, and a float is its bits."""
        if isinstance(arg, np.ndarray):
            return [arg.ctypes.data, *arg.shape]
        if not isinstance(arg, Each):
            return [int(np.float64(arg).view(np.int64)) if isinstance(arg, float) else arg]
        rows, which = arg.rows, slice(None) if arg.which is None else arg.which
        if rows.ndim == 1:
            return [rows[which].view(np.int64)]
        places = np.arange(len(rows))[which]
        return [rows.ctypes.data + rows.strides[0] * places, *rows.shape[1:]]


def _on_step(args: tuple[Any, ...], step: int) -> tuple[Any, ...]:
    return tuple([arg.at(step) if type(arg) is Each else arg for arg in args])


@kernel
def _run(table: Ints, starts: Ints, first: int, direction: int, count: int) -> int:
    failures = 0
    for n in range(count):
        words = table[first + n * direction]
        for call in range(len(starts)):
            if words[starts[call]]:
                failures += _enter(words, starts[call])
    return failures

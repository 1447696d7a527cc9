"""A gate admits only the arguments that its code was compiled for, and Numba takes the rest."""

import pickle
import subprocess
import sys
import threading
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from numba.core.compiler import Compiler

from otlsv_cli.numerics import jit
from otlsv_cli.numerics.compiler import dispatcher, gate
from otlsv_cli.numerics.jit import Kernel, kernel

needs_gates = pytest.mark.skipif(not jit._HAS_GATES, reason="this platform has none")
Pair, Reversed = namedtuple("Pair", "first second"), namedtuple("Pair", "second first")
TABLE = np.arange(12.0).reshape(3, 4)


@kernel
def corner(table):
    return table[1, -1], table.size


@kernel
def same(value=7):
    return value


@kernel
def first(pair):
    return pair.first


@kernel
def fill(row, count):
    if count < 0:
        raise ValueError("a negative count")
    spare = np.empty(count)
    spare[-1] = 2.0
    row[0] = spare[-1]


@kernel
def say(number):
    print(number)  # noqa: T201


@kernel
def say_twice(number):
    say(number)
    say(number)


@kernel
def is_even(number):
    return True if number == 0 else is_odd(number - 1)


@kernel
def is_odd(number):
    return False if number == 0 else is_even(number - 1)


def has_only_gates(called):
    return all(called._tried.values()) and True not in called._dispatchers


@needs_gates
def test_each_dtype_and_layout_gets_code_of_its_own():
    tables = TABLE, TABLE.T, TABLE[::-1, ::2], TABLE.astype(np.int64), TABLE.astype(np.float32)
    for table in (*tables, *tables, pickle.loads(pickle.dumps(TABLE))):
        assert corner(table) == (table[1, -1], table.size)
    assert has_only_gates(corner)
    assert len(corner._gates) == len(tables)


@pytest.mark.parametrize("table", [TABLE.astype(">f8"), np.ma.array(TABLE), "text"])
def test_what_numba_refuses_is_refused(table):
    corner(TABLE)
    with pytest.raises(Exception, match=r"non-precise type|Unsupported|No implementation"):
        copy_of(corner)(table)


def copy_of(original):
    """Return a kernel with the same gates, which leaves the original as it was."""
    copy = Kernel(original.py_func)
    copy._gates = original._gates
    return copy


@needs_gates
def test_a_gate_refuses_other_dimensions_lengths_and_read_only_arrays():
    corner(TABLE)
    fixed = TABLE.copy()
    fixed.flags.writeable = False
    for args in ((TABLE[0],), (TABLE[None],), (fixed,), (TABLE, TABLE), (), (None,)):
        assert all(each(args) is NotImplemented for each in corner._gates)


@needs_gates
def test_numbers_and_tuples_pass_unchanged():
    for value in (0.1, -(2**62), True, np.uint64(2**64 - 1), np.bool_(False), None, (1, (2.5, 3))):
        assert same(value) == value
    assert (same(), same(value=8)) == (7, 8)
    assert [first(Pair(1.0, 2.0)), first(Reversed(1.0, 2.0))] == [1.0, 2.0]
    assert has_only_gates(same)
    assert has_only_gates(first)


def test_numba_takes_the_calls_that_no_gate_can(capsys):
    same(1)
    copy = copy_of(same)
    assert copy(2**63) == 2**63
    assert copy(TABLE) is TABLE
    say_twice(5)
    assert capsys.readouterr().out == "5\n5\n"


def test_kernels_may_call_each_other_in_a_ring(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "empty")
    assert [is_even(4), is_even(5)] == [True, False]
    assert not list(Path("empty").rglob("*.kernel")), "LLVM would abort on loading them"


@needs_gates
def test_a_later_numba_compiles_its_own_way_and_still_gets_gates(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "empty")
    monkeypatch.setattr(dispatcher, "PIPELINE", Compiler)
    fresh = Kernel(corner.py_func)
    assert fresh(TABLE) == (7.0, 12)
    assert has_only_gates(fresh)


def test_numba_takes_over_if_a_gate_cannot_be_built(monkeypatch):
    monkeypatch.delattr(gate, "_Writer")
    assert Kernel(same.py_func)(np.int16(3)) == 3


@needs_gates
def test_a_later_run_allocates_without_numba_and_still_raises():
    fill(np.zeros(1), 3)
    script = f"""
import sys, numpy as np
source = open({__file__!r}).read()
scope = {{"__file__": {__file__!r}, "__name__": {__name__!r}, "np": np}}
exec("from otlsv_cli.numerics.jit import kernel", scope)
exec(source[source.index("@kernel") : source.index("def has_only_gates")], scope)
row = np.zeros(1)
scope["fill"](row, 3)
print(row[0], "numba" in sys.modules)
try:
    scope["fill"](row, -1)
except ValueError as error:
    print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.splitlines() == ["2.0 False", "a negative count"]


@needs_gates
def test_threads_that_arrive_together_share_one_gate_and_leak_nothing():
    fresh, row = Kernel(fill.py_func), np.zeros(1)
    references = sys.getrefcount(row)
    threads = [threading.Thread(target=fresh, args=(row, 3)) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (row[0], len(fresh._gates), sys.getrefcount(row)) == (2.0, 1, references)

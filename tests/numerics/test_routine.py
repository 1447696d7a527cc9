"""A routine makes the calls that a Python loop would."""

import numpy as np
import pytest

from otlsv_cli.numerics import jit
from otlsv_cli.numerics.routine import Each, Routine


@jit.kernel
def blend(weight, shift, part, total):
    total[1, 2] = weight * total[1, 2] + part[1, shift]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("steps", [range(4), range(3, 0, -1), range(0)])
def test_each_step_gets_its_own_arguments(monkeypatch, compiled, steps):
    monkeypatch.setattr(jit, "_HAS_GATES", jit._HAS_GATES and compiled)
    weights, parts = np.array([0.5, 2.0, -1.0, 4.0]), np.arange(30.0).reshape(5, 2, 3)
    which, on = np.array([4, 4, 0, 2]), np.array([True, False, True, True])
    routine, total, expected = Routine(4), np.ones((2, 3)), 1.0
    routine.call(blend, Each(weights), 1, Each(parts, which), total, on=on)
    routine.call(blend, 0.25, 2, Each(parts[:1]), total)
    for k in steps:
        expected = 0.25 * (weights[k] * expected + parts[which[k], 1, 1] if on[k] else expected) + 5
    if not jit._HAS_GATES:  # spares the test Numba's wrapper
        monkeypatch.setattr(jit.Kernel, "__call__", lambda self, *args: self.py_func(*args))
    routine.run(steps)
    assert total[1, 2] == expected
    assert bool(routine._table) == jit._HAS_GATES


def test_steps_that_it_does_not_have_are_refused():
    with pytest.raises(IndexError):
        Routine(4).run(range(2, 5))

"""Whole solves on one level, of a claim with step conditions. Values are in today's money."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde import conditions
from otlsv_cli.engines.pde.dated_plan import DatedPlan
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.engines.pde.stepper import Backward, Gathering
from otlsv_cli.engines.pde.sweeps import PRICE, probes
from otlsv_cli.model.surface import Gradient


class _Tape(NamedTuple):
    middle: Floats  # a field for each step
    kept: dict[int, Floats]  # by time: the share that lives on past that date


def dated_measures(plan: DatedPlan, level: int) -> Floats:
    """Return the price and Greeks: (MEASURES,)."""
    grids = plan.grids(level)
    value, today = grids[0].mesh.work(1)[0], probes(grids[0])
    while grids:
        _step_back(plan, grids.pop(), value)
    return np.tensordot(today, value)


def dated_gradient(plan: DatedPlan, level: int) -> Gradient:
    """Return the gradient of the price.

    Only the value at the end of each piece of the grid is stored. The way forward solves each piece
    back again, so that one tape is held at a time.
    """
    grids = plan.grids(level)
    ends = [grids[0].mesh.work(1)[0]]
    for grid in grids[:0:-1]:
        ends.append(ends[-1].copy())
        _step_back(plan, grid, ends[-1])
    mass, gradient = probes(grids[0], 1)[PRICE], Gradient.zero(plan.surface)
    for grid in grids:
        tape = _Tape(grid.mesh.work(len(grid.mesh.dt)), {})
        _step_back(plan, grid, ends.pop(), tape)
        stepper = Gathering(grid, mass, tape.middle, gradient)
        for start, stop in pairwise(sorted({0, *tape.kept, len(tape.middle)})):
            stepper.carry(start, stop)
            mass *= tape.kept.get(stop, 1.0)
    return gradient


def _step_back(plan: DatedPlan, grid: Grid, value: Floats, tape: _Tape | None = None) -> None:
    """Carry the value in place from just after the grid's end to just after its start."""
    stepper, times = (
        Backward(grid, value, middles=tape.middle if tape else None),
        grid.mesh.t.tolist(),
    )
    stops = [k for k, time in enumerate(times[1:-1], 1) if time in plan.dates]
    for stop, start in pairwise([len(times) - 1, *stops[::-1], 0]):
        if times[stop] in plan.dates:
            kept = conditions.apply(grid, stop, plan.claims[0], plan.dates[times[stop]], value)
            if tape:
                tape.kept[stop] = kept
        stepper.carry(stop, start)

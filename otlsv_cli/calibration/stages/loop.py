"""The stages in their order. One that has nothing to do returns the state as it is."""

from collections.abc import Callable
from dataclasses import replace

from otlsv_cli.calibration.descent import Log
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.stages import (
    centre,
    correct,
    ease,
    lower,
    match,
    reference,
    regroup,
    smooth,
    solve,
    verify,
)
from otlsv_cli.calibration.stages.state import State

# Each stage's name, its function, and what a person is told that it is doing.
STAGES: tuple[tuple[str, Callable[[State], State], str], ...] = (
    ("reference", reference.run, "fitting"),
    ("centre", centre.run, "fitting"),
    ("ease", ease.run, "fitting"),
    ("smooth", smooth.run, "smoothing"),
    ("solve", solve.run, "fitting"),
    ("correct", correct.run, "correcting"),
    ("regroup", regroup.run, "correcting"),
    ("ease again", ease.run_again, "correcting"),
    ("verify", verify.run, "correcting"),
    ("lower", lower.run, "fitting"),
    ("match", match.run, "matching exotics"),
)


def run_stages(problem: Problem, log: Log) -> State:
    names = [name for name, _, _ in STAGES]
    state, position = reference.first_state(problem, log), 0
    while position < len(STAGES):
        _, stage, log.activity = STAGES[position]
        state = stage(replace(state, back_to=None))
        position = names.index(state.back_to) if state.back_to else position + 1
    return state

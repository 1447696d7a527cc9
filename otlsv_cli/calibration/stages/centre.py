"""Centre the cost on a smooth classical leverage, as far as the quotes are from Heston.

The cost grows as u^(1 + p), and is infinite at the correlation floor, so a far market needs huge
multipliers or has no solution. The paper's own problem is solved first, since how far its control
goes sets the weight of that leverage. A weight of 0 leaves the paper's model.
"""

from dataclasses import replace

from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centring.centre import Centre
from otlsv_cli.calibration.centring.distance import centre_weight, extreme_logs
from otlsv_cli.calibration.centring.smooth_leverage import SmoothLeverage
from otlsv_cli.calibration.stages.state import State


def run(state: State) -> State:
    problem, mesh = state.problem, state.descent.mesh
    if problem.solver.model == "classical":
        weight = 1.0
    elif problem.solver.correction and not state.descent.centre.moved:
        state, weight = _measure(state)
        state = replace(state, trial=state.descent.multipliers)
    else:
        return state
    if weight == 0 or state.descent.centre.weight or state.log.exhausted:
        return state
    smooth = SmoothLeverage(problem.aims, mesh.heston).logs(mesh.t, mesh.x)
    centre = Centre().following(smooth, weight, mesh.heston.eta_bar, problem.couples(mesh.heston))
    # The multipliers grow as u^p, and the centre takes this share of ln u.
    kept = (1 - weight) ** problem.solver.p
    return replace(state.restarted(mesh, centre, kept), is_near=False)


def _measure(state: State) -> tuple[State, float]:
    """Solve until the weight is known. The control only moves outward, so 1 is final."""
    closeness = 1.0
    for _ in range(thresholds.MOST_LOOKS):
        goal = closeness * state.problem.rough_goal
        state = state.minimised(goal, thresholds.STEPS_BETWEEN_LOOKS)
        extremes = extreme_logs(state.descent.dual)
        weight = centre_weight(extremes)
        if weight == 1 or state.log.exhausted:
            break
        if state.converged:
            is_surely_near = centre_weight(thresholds.DOUBT * extremes) == 0
            if is_surely_near or closeness == thresholds.CLOSER:
                break
            closeness = thresholds.CLOSER
    return state, weight

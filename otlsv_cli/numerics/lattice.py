"""The early-exercise premium at a constant vol, on a trinomial lattice.

The spot is P(t) y + D(t), where y is a lognormal martingale from 1 and D is the value of the cash
dividends still to come, as in the calibrated model.
"""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.numerics.jit import kernel

STEPS = 150  # no step is longer than the maturity over this
_MOVE_PROBABILITY = 2 / 3  # of leaving a node, on the longest step
_SIDE_NODES = 56  # nodes on each side of the spot: 5.6 standard deviations


def premiums(
    shares: Floats, gains: Floats, cash: Floats, strike: Floats, deviation: Floats, jumps: Floats
) -> Floats:
    """Return the American less the European, on the same lattice, for options of one maturity.

    Exercise at time n pays gains[0, n] y + gains[1, n] + cash[n] strike, in today's money. The
    last column is the European's payoff. `shares` has each step's part of the maturity, `jumps` is
    1 at the ex times, and `deviation` is each option's vol times the root of the maturity.
    """
    if not (gains.shape == (2, len(shares) + 2) == (2, len(cash)) and len(jumps) == len(cash)):
        raise ValueError("the gains need a column for each time, and one for the payoff")
    result, work = np.empty(len(strike)), np.empty((6, 2 * _SIDE_NODES + 1))
    moving = _MOVE_PROBABILITY * STEPS * shares
    spacing = deviation / np.sqrt(_MOVE_PROBABILITY * STEPS)
    _premiums(moving, gains, cash, jumps, np.array(strike), spacing, work, result)
    return result


@kernel
def _premiums(
    moving: Floats,
    gains: Floats,
    cash: Floats,
    jumps: Floats,
    strike: Floats,
    spacing: Floats,
    work: Floats,
    result: Floats,
) -> None:
    y, gain, last = work[0], work[1], len(moving)
    for row in range(len(strike)):
        american, european, next_american, next_european = work[2], work[3], work[4], work[5]
        rise = np.exp(spacing[row])
        y[0] = rise**-_SIDE_NODES
        for i in range(1, len(y)):
            y[i] = y[i - 1] * rise
        american[:] = 0.0
        european[:] = 0.0
        for n in range(last + 1, -1, -1):
            if n < last:
                up = moving[n] / (1 + rise)
                _step(american, up, up * rise, next_american)
                _step(european, up, up * rise, next_european)
                american, next_american = next_american, american
                european, next_european = next_european, european
            slope, level = gains[0, n], gains[1, n] + cash[n] * strike[row]
            if n < last and not jumps[n]:
                for i in range(len(y)):
                    worth = slope * y[i] + level
                    american[i] = worth if worth > american[i] else american[i]
            else:
                for i in range(len(y)):
                    gain[i] = slope * y[i] + level
                _exercise(gain, european if n > last else american)
        result[row] = max(american[_SIDE_NODES] - european[_SIDE_NODES], 0.0)


@kernel
def _step(value: Floats, up: float, down: float, out: Floats) -> None:
    """At the ends the value is linear in y, which a martingale leaves as it is."""
    stay = 1 - up - down
    for i in range(len(value) - 2):
        out[i + 1] = down * value[i] + stay * value[i + 1] + up * value[i + 2]
    out[0], out[-1] = value[0], value[-1]


@kernel
def _exercise(gain: Floats, value: Floats) -> None:
    """Exercise where it pays, less the error of summing over a kink that lies between nodes."""
    before = 0.0
    for i in range(len(value)):
        excess = gain[i] - value[i]
        value[i] += max(excess, 0.0)
        if i > 0 and (excess > 0) != (before > 0):
            place = before / (before - excess)
            error = abs(excess - before) * (place * (1 - place) / 2 - 1 / 12)
            value[i - 1] -= (1 - place) * error
            value[i] -= place * error
        before = excess

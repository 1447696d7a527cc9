"""Out-of-the-money European payoffs on an x grid, over the forward."""

import numpy as np

from otlsv_cli.arrays import Floats, Ints


def averaged_payoffs(x: Floats, k: Floats) -> Floats:
    """Return each payoff averaged over a cell around each node, which rounds its kink: (m, nx)."""
    spot = np.exp(x)
    gaps = np.diff(spot)
    half = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 2
    payoffs: Floats = spot - np.exp(k)[:, None]
    payoffs *= np.where(k > 0, 1.0, -1.0)[:, None]
    # Only the cells of the nodes on either side of a strike can hold its kink.
    rows, beside = np.arange(len(k)), np.clip(np.searchsorted(x, k) - np.c_[:2], 0, len(x) - 1)
    gain, half = payoffs[rows, beside], half[beside]
    rounded = (np.clip(gain, -half, half) + half) ** 2 / (4 * half)
    np.maximum(payoffs, 0.0, out=payoffs)
    payoffs[rows, beside] = np.where(gain > half, gain, rounded)
    return payoffs


def prices_from_laws(x: Floats, laws: Floats, which: Ints, k: Floats) -> Floats:
    """Price option i under the masses laws[which[i]], by a cubic through the four nearest nodes.

    With strikes on nodes the error is smooth in the step, which extrapolation needs.
    """
    spot, strike = np.exp(x), np.exp(k)
    gaps = np.diff(spot)
    puts, calls = np.zeros((2, *laws.shape))
    puts[:, 1:] = (laws.cumsum(axis=1)[:, :-1] * gaps).cumsum(axis=1)
    calls[:, -2::-1] = (laws[:, :0:-1].cumsum(axis=1) * gaps[::-1]).cumsum(axis=1)
    nearest = np.clip(np.searchsorted(x, k) - 2, 0, len(x) - 4) + np.arange(4)[:, None]
    knots, values = spot[nearest], np.where(k > 0, calls[which, nearest], puts[which, nearest])
    for order in range(1, 4):  # Neville's scheme
        left, right = knots[:-order], knots[order:]
        values = ((strike - left) * values[1:] + (right - strike) * values[:-1]) / (right - left)
    return np.where((k > x[0]) & (k < x[-1]), values[0], 0.0)

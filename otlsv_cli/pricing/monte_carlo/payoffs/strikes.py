"""Europeans, digitals, Asians and forward starts: payoffs in A - strike * B.

A is a mean of spots, and B is 1 or the spot at the start. Trades with the same A and B form a
group. A path adds its A and B to the one bin between strikes where A / B falls, so that a group
costs little more for thousands of strikes than for one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.timeline import nodes_at
from otlsv_cli.products.parts.paths import Struck

_NO_START = -1


class StrikePayoffs:
    """A barrier option counts here as its vanilla."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Struck]) -> None:
        self._forward, self._escrow = surface.forward_at(times), surface.escrow_at(times)
        members: dict[tuple[tuple[float, ...], float | None], list[int]] = defaultdict(list)
        for row, rule in enumerate(rules):
            members[rule.dates, rule.start].append(row)
        self._strike = np.array([rule.strike for rule in rules], float)
        self._call = np.array([rule.sign > 0 for rule in rules], bool)
        self._digital = np.array([rule.digital for rule in rules], bool)
        self._rows = [np.array(rows) for rows in members.values()]
        fixings, edges, groups = [np.empty(0, np.int64)], [np.empty(0)], [(0, 0, _NO_START)]
        for rows in self._rows:
            rule = rules[rows[0]]
            fixings.append(nodes_at(times, rule.dates))
            edges.append(np.append(np.unique(self._strike[rows]), np.inf))
            start = _NO_START if rule.start is None else int(nodes_at(times, rule.start))
            groups.append((groups[-1][0] + len(fixings[-1]), groups[-1][1] + len(edges[-1]), start))
        self._fixings, self._edges = np.concatenate(fixings), np.concatenate(edges)
        self._groups = np.array(groups, np.int64)
        self.size = 2 * len(self._edges)
        self.cost = 0.2 * len(self._fixings) + 0.5 * len(members)

    def add(self, spots: Floats, sums: Floats) -> None:
        """Add the spots (times, paths), in equal shares, to the start of each row of `sums`."""
        _bin(spots, self._groups, self._fixings, self._edges, sums)

    def values(self, means: Floats, x0: float) -> Floats:
        """Return each payoff's mean (replicates, trades) from the means of the sums.

        The means of A and B are known, so the side that is in the money follows from the other
        by parity. The side is that of the unbumped spot, for Greeks to difference one estimator.
        """
        out = np.empty((len(means), len(self._strike)))
        bins = means.reshape(len(means), -1, 2)
        for g, rows in enumerate(self._rows):
            (first_fixing, first, _), (last_fixing, last, start) = self._groups[g : g + 2]
            strike, call, own = self._strike[rows], self._call[rows], bins[:, first:last]
            place = np.searchsorted(self._edges[first:last], strike)
            below = np.cumsum(own, axis=1)[:, place]
            above = np.cumsum(own[:, ::-1], axis=1)[:, ::-1][:, place + 1]
            fixings = self._fixings[first_fixing:last_fixing]
            a = self._forward[fixings].mean()
            b, b_growth = (1.0, 1.0) if start == _NO_START else (self._forward[start], math.exp(x0))
            cheap_call = strike * b > a
            tail = np.where(cheap_call[:, None], above, -below)
            # The cash dividends to come do not grow with a bump.
            held = (
                self._escrow[fixings].mean() - strike * (start != _NO_START) * self._escrow[start]
            )
            gain = a * math.exp(x0) - strike * b * b_growth - held * math.expm1(x0)
            parity = np.where(call, 1, -1) * gain
            option = tail[..., 0] - strike * tail[..., 1] + np.where(call == cheap_call, 0, parity)
            digital = np.where(call, above[..., 1], below[..., 1])
            out[:, rows] = np.where(self._digital[rows], digital, option)
        return out


@kernel
def _bin(spots: Floats, groups: Ints, fixings: Ints, edges: Floats, sums: Floats) -> None:
    """Row g + 1 of `groups` holds where group g's fixings and edges end, and its start node."""
    n = spots.shape[1]
    total, each = np.empty(n), n // len(sums)
    for g in range(len(groups) - 1):
        for p in range(n):
            total[p] = 0.0
        for f in range(groups[g, 0], groups[g + 1, 0]):
            node = fixings[f]
            for p in range(n):
                total[p] += spots[node, p]
        count, start = groups[g + 1, 0] - groups[g, 0], groups[g + 1, 2]
        for part in range(len(sums)):
            for p in range(part * each, (part + 1) * each):
                a, b = total[p] / count, 1.0 if start == _NO_START else spots[start, p]
                place, size = groups[g, 1], groups[g + 1, 1] - groups[g, 1]
                while size > 1:
                    half = size // 2
                    place += half * (a > edges[place + half - 1] * b)
                    size -= half
                sums[part, 2 * place] += a
                sums[part, 2 * place + 1] += b

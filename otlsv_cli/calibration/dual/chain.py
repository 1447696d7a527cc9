"""A symmetric matrix whose blocks meet only through a few numbers passed along them.

The dual's Hessian is one: later options reach an earlier maturity as a few smooth shapes. For a < b
the block is send[a] relay[a + 1] ... relay[b - 1] receive[b], which makes the matrix sequentially
semiseparable (Chandrasekaran and others, 2005). Products and solves take time linear in its size.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.errors import SolverError
from otlsv_cli.maths.linear import inverse_cholesky

Solver = Callable[[Floats], Floats]  # of one right-hand side, or of a column for each

_LEAST_BLOCK = 48  # rows; with fewer, NumPy's calls cost more than their arithmetic


class Link(NamedTuple):
    own: Floats  # (rows, rows)
    send: Floats  # (rows, onward)
    receive: Floats  # (earlier, rows)
    relay: Floats  # (earlier, onward)

    def joined(self, later: "Link") -> "Link":
        between = self.send @ later.receive
        return Link(
            np.vstack([np.hstack([self.own, between]), np.hstack([between.T, later.own])]),
            np.vstack([self.send @ later.relay, later.send]),
            np.hstack([self.receive, self.relay @ later.receive]),
            self.relay @ later.relay,
        )


@dataclass(frozen=True, eq=False)
class Chain:
    links: tuple[Link, ...]

    @classmethod
    def of(cls, links: Iterable[Link]) -> "Chain":
        """Return the chain of these links, with short ones joined."""
        joined: list[Link] = []
        for link in links:
            is_short = joined and len(joined[-1].own) < _LEAST_BLOCK
            joined.append(joined.pop().joined(link) if is_short else link)
        return cls(tuple(joined))

    @classmethod
    def apart(cls, *blocks: Floats) -> "Chain":
        """Return the matrix with only these blocks, on its diagonal."""
        return cls(tuple(Link(own, own[:, :0], own[:0], own[:0, :0]) for own in blocks))

    @classmethod
    def of_diagonal(cls, values: Floats) -> "Chain":
        parts = np.array_split(values, 1 + len(values) // (2 * _LEAST_BLOCK))
        return cls.apart(*map(np.diag, parts))

    @cached_property
    def _rows(self) -> list[slice]:
        ends = np.cumsum([len(link.own) for link in self.links]).tolist()
        return list(map(slice, [0, *ends], ends))

    def __matmul__(self, x: Floats) -> Floats:
        product, parts = np.empty(x.shape), list(zip(self.links, self._rows, strict=True))
        passed = x[:0]
        for link, rows in parts:
            product[rows] = link.own @ x[rows] + link.receive.T @ passed
            passed = link.relay.T @ passed + link.send.T @ x[rows]
        for link, rows in reversed(parts):
            product[rows] += link.send @ passed
            passed = link.relay @ passed + link.receive @ x[rows]
        return product

    def diagonal(self) -> Floats:
        return np.concatenate([np.diag(link.own) for link in self.links])

    def plus(self, diagonal: Floats) -> "Chain":
        parts = zip(self.links, self._rows, strict=True)
        return Chain(
            tuple(link._replace(own=link.own + np.diag(diagonal[rows])) for link, rows in parts)
        )

    def within(self, kept: Bools) -> "Chain":
        """Return only these rows and columns."""
        if kept.all():
            return self
        return Chain.of(
            Link(link.own[part][:, part], link.send[part], link.receive[:, part], link.relay)
            for link, part in zip(self.links, (kept[rows] for rows in self._rows), strict=True)
        )

    def solver(self) -> Solver:
        return self._solver

    @cached_property
    def _solver(self) -> Solver:
        """Factor it by Cholesky's method, a link at a time."""
        factors, taken = [], np.zeros((0, 0))
        for link, rows in zip(self.links, self._rows, strict=True):
            lost = link.receive.T @ taken
            root = _inverse_root(link.own - lost @ link.receive, np.diag(link.own))
            send = root @ (link.send - lost @ link.relay)
            taken = link.relay.T @ taken @ link.relay + send.T @ send
            factors.append((link, rows, root, send))

        def solve(right: Floats) -> Floats:
            x, passed = np.empty(right.shape), right[:0]
            for link, rows, root, send in factors:
                x[rows] = root @ (right[rows] - link.receive.T @ passed)
                passed = link.relay.T @ passed + send.T @ x[rows]
            for link, rows, root, send in reversed(factors):
                x[rows] = root.T @ (x[rows] - send @ passed)
                passed = link.relay @ passed + link.receive @ x[rows]
            return x

        return solve


def _inverse_root(matrix: Floats, sizes: Floats) -> Floats:
    """Return the inverse of a Cholesky factor. `sizes` scales the rounding in its diagonal."""
    for shift in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can cost a Gram matrix its rank
        with suppress(np.linalg.LinAlgError):
            return inverse_cholesky(matrix + np.diag(shift * sizes))
    raise SolverError(
        "The dual's curvature is not positive, so the optimiser cannot go on. "
        "Raise solver.penalty, or use a finer grid."
    )

"""The Hessian of the dual, and the structured matrix that holds it.

The Hessian is the Gram matrix of gamma(psi_i) under the weights dt q N'', where psi_i is option
i's price under the frozen control and q the forward weight. The kernels vectorise over options,
so a field is (nx * nv, options).

Seen from an earlier maturity, later options span only a few smooth functions. So the matrix is
sequentially semiseparable (Chandrasekaran and others, 2005), with one block for each maturity,
and its products and solves take time linear in its size.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh
from scipy.linalg.lapack import dtrtri

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.numerics import adi
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, padded, spread, store
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.threads import spare_thread

Solver = Callable[[Floats], Floats]  # of one right-hand side, or of a column for each

_MIN_BLOCK_ROWS = 48  # with fewer, NumPy's calls cost more than their arithmetic
_JITTER = 1e-10  # on the diagonal, since strikes within one cell are not independent
_MIN_SIZE_FOR_THREAD = 40_000  # nodes times options
_TINY = 1e-30


class Block(NamedTuple):
    """For a < b, block (a, b) is left[a] transfer[a + 1] ... transfer[b - 1] right[b]."""

    own: Floats  # (rows, rows) the block on the diagonal
    left: Floats  # (rows, rank after)
    right: Floats  # (rank before, rows)
    transfer: Floats  # (rank before, rank after)

    def joined(self, later: "Block") -> "Block":
        between = self.left @ later.right
        return Block(
            np.vstack([np.hstack([self.own, between]), np.hstack([between.T, later.own])]),
            np.vstack([self.left @ later.transfer, later.left]),
            np.hstack([self.right, self.transfer @ later.right]),
            self.transfer @ later.transfer,
        )


@dataclass(frozen=True, eq=False)
class Semiseparable:
    """A symmetric, sequentially semiseparable matrix."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Semiseparable":
        """Return the matrix of these blocks, with small ones joined."""
        joined: list[Block] = []
        for block in blocks:
            is_short = joined and len(joined[-1].own) < _MIN_BLOCK_ROWS
            joined.append(joined.pop().joined(block) if is_short else block)
        return cls(tuple(joined))

    @classmethod
    def block_diagonal(cls, *blocks: Floats) -> "Semiseparable":
        """Return the matrix with only these blocks, on its diagonal."""
        return cls(tuple(Block(own, own[:, :0], own[:0], own[:0, :0]) for own in blocks))

    @classmethod
    def of_diagonal(cls, values: Floats) -> "Semiseparable":
        parts = np.array_split(values, 1 + len(values) // (2 * _MIN_BLOCK_ROWS))
        return cls.block_diagonal(*map(np.diag, parts))

    @cached_property
    def _rows(self) -> list[slice]:
        ends = np.cumsum([len(block.own) for block in self.blocks]).tolist()
        return list(map(slice, [0, *ends], ends))

    def __matmul__(self, x: Floats) -> Floats:
        product, parts = np.empty(x.shape), list(zip(self.blocks, self._rows, strict=True))
        passed = x[:0]
        for block, rows in parts:
            product[rows] = block.own @ x[rows] + block.right.T @ passed
            passed = block.transfer.T @ passed + block.left.T @ x[rows]
        for block, rows in reversed(parts):
            product[rows] += block.left @ passed
            passed = block.transfer @ passed + block.right @ x[rows]
        return product

    def diagonal(self) -> Floats:
        return np.concatenate([np.diag(block.own) for block in self.blocks])

    def plus(self, diagonal: Floats) -> "Semiseparable":
        parts = zip(self.blocks, self._rows, strict=True)
        return Semiseparable(
            tuple(block._replace(own=block.own + np.diag(diagonal[rows])) for block, rows in parts)
        )

    def submatrix(self, kept: Bools) -> "Semiseparable":
        """Return only these rows and columns."""
        if kept.all():
            return self
        return Semiseparable.of(
            Block(block.own[part][:, part], block.left[part], block.right[:, part], block.transfer)
            for block, part in zip(self.blocks, (kept[rows] for rows in self._rows), strict=True)
        )

    def solver(self) -> Solver:
        return self._solver

    @cached_property
    def _solver(self) -> Solver:
        """Factor it by Cholesky's method, a block at a time."""
        factors, taken = [], np.zeros((0, 0))
        for block, rows in zip(self.blocks, self._rows, strict=True):
            lost = block.right.T @ taken
            root = _inverse_root(block.own - lost @ block.right, np.diag(block.own))
            left = root @ (block.left - lost @ block.transfer)
            taken = block.transfer.T @ taken @ block.transfer + left.T @ left
            factors.append((block, rows, root, left))

        def solve(known: Floats) -> Floats:
            x, passed = np.empty(known.shape), known[:0]
            for block, rows, root, left in factors:
                x[rows] = root @ (known[rows] - block.right.T @ passed)
                passed = block.transfer.T @ passed + left.T @ x[rows]
            for block, rows, root, left in reversed(factors):
                x[rows] = root.T @ (x[rows] - left @ passed)
                passed = block.transfer @ passed + block.right @ x[rows]
            return x

        return solve


def _inverse_root(matrix: Floats, sizes: Floats) -> Floats:
    """Return the inverse of a Cholesky factor. `sizes` scales the rounding in its diagonal."""
    if not len(matrix):
        return matrix
    for shift in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can cost a Gram matrix its rank
        with suppress(np.linalg.LinAlgError):
            root = cholesky(matrix + np.diag(shift * sizes), lower=True, check_finite=False)
            return np.asarray(dtrtri(root, lower=True)[0])
    raise SolverError(
        "The dual's curvature is not positive, so the optimiser cannot go on. "
        "Raise solver.penalty, or use a finer grid."
    )


@dataclass(frozen=True, eq=False)
class Linearised:
    """The dual around one control. Arrays are (n, nx, nv)."""

    mesh: Mesh
    sigma2: Floats
    curvature: Floats  # q N'', with q clipped at 0

    def hessian(self, payoffs: Floats, ends: Ints, cutoff: float = 1e-14) -> Semiseparable:
        """Option i pays payoffs[i], (nx,), at the end of step ends[i]; the earliest come first.

        At each maturity, the later options are replaced by those combinations of them that still
        have more than `cutoff` of their weight. The work is then linear in the number of quotes.
        """
        steps, starts = np.unique(ends, return_index=True)
        nv = self.sigma2.shape[2]
        carried, sweeps = np.zeros((payoffs.shape[1] * nv, 0)), []
        work = np.zeros(0)
        for n, own in reversed(list(enumerate(np.split(payoffs, starts[1:])))):
            count = len(own) + carried.shape[1]
            psi = np.zeros((len(carried), padded(count)))
            psi[:, : len(own)], psi[:, len(own) : count] = np.repeat(own.T, nv, axis=0), carried
            if len(work) < 3 * psi.size:
                work = np.zeros(4 * psi.size)
            interval = range(steps[n], steps[n - 1] if n else -1, -1)
            gram, last = self._sweep(psi, count, interval, work)
            if n == 0:
                sweeps.append((len(own), gram, gram[:0]))
                break
            # The carried combinations are scaled to weigh 1 over the steps already swept.
            weight = gram + np.diag(
                (np.arange(count) >= len(own)) + _JITTER * np.diag(gram) + _TINY
            )
            shares, combinations = eigh(last, weight, check_finite=False)
            combinations = combinations[:, shares > cutoff]
            carried = psi[:, :count] @ combinations
            sweeps.append((len(own), gram, combinations.T @ weight))
        return Semiseparable.of(_blocks(sweeps[::-1]))

    def _sweep(self, psi: Floats, count: int, steps: range, work: Floats) -> tuple[Floats, Floats]:
        """Step psi back in place. Return its Gram matrix over the steps, and over the last one."""
        mesh, (_, nx, nv) = self.mesh, self.sigma2.shape
        factors, ratios = np.empty((3, mesh.shape[2])), np.zeros((nx, nv))
        change, *buffers = work[: 3 * psi.size].reshape(3, *psi.shape)
        gamma, slope, cross, along_v = mesh.stencils
        total, pending = np.zeros((psi.shape[1],) * 2), deque[Future[Floats]]()
        # On a large problem, a spare core multiplies out one step while the next is solved.
        with spare_thread(psi.size > _MIN_SIZE_FOR_THREAD) as pool:
            for n, step in enumerate(steps):
                theta, sigma2, dt = mesh.implicitness[step], self.sigma2[step], mesh.dt[step]
                weight, gammas = theta * dt, buffers[n % 2]
                slope_now = slope[min(step, len(slope) - 1)]
                _solve_x(
                    gamma, slope_now, cross, along_v[step], sigma2, weight, ratios, psi, change
                )
                if len(pending) > 1:
                    total += pending.popleft().result()  # frees this buffer
                rows = gammas[: _weigh(gamma, self.curvature[step], dt, psi, change, gammas)]
                if n < len(steps) - 1:
                    if pool:
                        pending.append(pool.submit(np.dot, rows.T, rows))
                    else:
                        total += np.dot(rows.T, rows)
                _solve_v(along_v[step], weight, theta, nv, factors, change, psi)
            last = np.dot(rows.T, rows)
        for gram in pending:
            total += gram.result()
        return (total + last)[:count, :count], last[:count, :count]


def _blocks(sweeps: list[tuple[int, Floats, Floats]]) -> Iterator[Block]:
    """Return the matrix's blocks from the sweeps of the maturities, earliest first.

    Each sweep gives its number of options, the Gram matrix of those and of the combinations that
    it took over, and the map from all of them to the combinations that it passed back.
    """
    earlier = np.zeros((0, 0))
    for own, gram, passed_back in sweeps:
        total = gram + passed_back.T @ earlier @ passed_back
        yield Block(
            total[:own, :own], total[:own, own:], passed_back[:, :own], passed_back[:, own:]
        )
        earlier = total[own:, own:]


@kernel
def _solve_x(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    sigma2: Floats,
    weight: float,
    ratios: Floats,
    psi: Floats,
    change: Floats,
) -> None:
    """Solve (I - weight A1) change = weight A psi, so that psi + change is the Z of `hjb`."""
    nx, nv = sigma2.shape
    for i in range(nx):
        down, up = (max(i - 1, 0) - i) * nv, (min(i + 1, nx - 1) - i) * nv
        s0, s1, s2 = weight * slope[0, i], weight * slope[1, i], weight * slope[2, i]
        t0, t1, t2 = weight * slope[3, i], weight * slope[4, i], weight * slope[5, i]
        for j in range(nv):
            node = i * nv + j
            left, right = node - min(j, 1), node + min(nv - 1 - j, 1)
            a, c = weight * sigma2[i, j] * gamma[0, i], weight * sigma2[i, j] * gamma[2, i]
            pivot = 1.0 / (1.0 + a + c - a * ratios[max(i - 1, 0), j])
            ratios[i, j] = c * pivot
            c0, c1, c2 = cross[0, j], cross[1, j], cross[2, j]
            d0, d1, d2 = cross[3, j], cross[4, j], cross[5, j]
            # The weights on the nine nodes, by row: below, level and above.
            b0, b1, b2 = s0 * c0 + t0 * d0, s0 * c1 + t0 * d1 + a, s0 * c2 + t0 * d2
            u0, u1, u2 = s2 * c0 + t2 * d0, s2 * c1 + t2 * d1 + c, s2 * c2 + t2 * d2
            a0 = weight * along_v[0, j] + s1 * c0 + t1 * d0
            a1 = weight * along_v[1, j] + s1 * c1 + t1 * d1 - a - c
            a2 = weight * along_v[2, j] + s1 * c2 + t1 * d2
            for m in range(0, psi.shape[1], WIDTH):
                below = b0 * load(psi, left + down, m) + b2 * load(psi, right + down, m)
                above = u0 * load(psi, left + up, m) + u2 * load(psi, right + up, m)
                level = a0 * load(psi, left, m) + a1 * load(psi, node, m) + a2 * load(psi, right, m)
                known = below + b1 * load(psi, node + down, m) + level
                known = known + above + u1 * load(psi, node + up, m)
                store(change, node, m, (known + a * load(change, node + down, m)) * pivot)
    for i in range(nx - 2, 0, -1):
        for j in range(nv):
            node, ratio = i * nv + j, ratios[i, j]
            for m in range(0, psi.shape[1], WIDTH):
                store(change, node, m, load(change, node, m) + ratio * load(change, node + nv, m))


@kernel
def _weigh(
    gamma: Floats, curvature: Floats, dt: float, psi: Floats, change: Floats, gammas: Floats
) -> int:
    """Store sqrt(dt curvature) gamma(Z) for each node that has a weight, and count those."""
    (nx, nv), count = curvature.shape, 0
    for i in range(1, nx - 1):
        for j in range(nv):
            if curvature[i, j] > 0.0:
                node, root = i * nv + j, math.sqrt(dt * curvature[i, j])
                lower, upper = root * gamma[0, i], root * gamma[2, i]
                for m in range(0, psi.shape[1], WIDTH):
                    here = load(psi, node, m) + load(change, node, m)
                    below = load(psi, node - nv, m) + load(change, node - nv, m)
                    above = load(psi, node + nv, m) + load(change, node + nv, m)
                    store(gammas, count, m, lower * (below - here) + upper * (above - here))
                count += 1
    return count


@kernel
def _solve_v(
    along_v: Floats,
    weight: float,
    theta: float,
    nv: int,
    factors: Floats,
    change: Floats,
    psi: Floats,
) -> None:
    """Finish the Douglas step: add (I - weight A2)^-1 change / theta to psi."""
    adi.factor_v(along_v, weight, factors)
    scale = 1.0 / theta
    for first in range(0, psi.shape[0], nv):
        for m in range(0, psi.shape[1], WIDTH):
            carried = spread(0.0)
            for j in range(nv):
                carried = load(change, first + j, m) + factors[0, j] * carried
                store(change, first + j, m, carried)
            solved = spread(0.0)
            for back in range(nv):
                j = max(nv - 1 - back, 0)  # visibly not negative, so no index wraps around
                solved = factors[1, j] * load(change, first + j, m) + factors[2, j] * solved
                store(psi, first + j, m, load(psi, first + j, m) + scale * solved)

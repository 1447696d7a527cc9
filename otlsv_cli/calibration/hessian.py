"""The Hessian of the dual.

It is the Gram matrix of gamma(psi_i) under the weights dt q N'', where psi_i is option i's price
under the frozen control and q the forward weight. Options run along the vectors here, so a field
is (nx * nv, options).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.pde import adi
from otlsv_cli.pde.jit import kernel
from otlsv_cli.pde.lanes import WIDTH, load, padded, store
from otlsv_cli.pde.mesh import Mesh

_JITTER = 1e-10  # strikes closer than the grid's cells are not independent
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Linearised:
    """The dual around one control. Arrays are (n, nx, nv)."""

    mesh: Mesh
    sigma2: Floats
    stiffness: Floats  # q N'', with q clipped at 0

    def hessian(self, payoffs: Floats, ends: Ints, cutoff: float = 1e-14) -> Floats:
        """Option i pays payoffs[i], (nx,), at the end of step ends[i]; the earliest come first.

        Going back from a maturity, the options' gammas soon span only a few smooth shapes. So at
        each maturity the later options give way to the combinations of them that still carry more
        than `cutoff` of their weight, and the work grows with the quotes, not with their square.
        """
        steps, starts = np.unique(ends, return_index=True)
        nv = self.sigma2.shape[2]
        carried, blocks = np.zeros((payoffs.shape[1] * nv, 0)), []
        for n, own in reversed(list(enumerate(np.split(payoffs, starts[1:])))):
            count = len(own) + carried.shape[1]
            psi = np.zeros((len(carried), padded(count)))
            psi[:, : len(own)], psi[:, len(own) : count] = np.repeat(own.T, nv, axis=0), carried
            gram, last = self._sweep(psi, count, range(steps[n], steps[n - 1] if n else -1, -1))
            # The carried combinations are scaled to weigh 1 over the steps already swept.
            weight = gram + np.diag(
                (np.arange(count) >= len(own)) + _JITTER * np.diag(gram) + _TINY
            )
            shares, shapes = eigh(last, weight, check_finite=False)
            shapes = shapes[:, shares > cutoff]
            carried = psi[:, :count] @ shapes
            blocks.append((len(own), gram, shapes.T @ weight))
        return _assemble(blocks[::-1])

    def _sweep(self, psi: Floats, count: int, steps: range) -> tuple[Floats, Floats]:
        """Step psi back in place. Return its Gram matrix over the steps, and over the last one."""
        mesh, (_, nx, nv) = self.mesh, self.sigma2.shape
        gamma, slope, cross, along_v = mesh.stencils
        scratch = np.empty((3, mesh.shape[2])), np.zeros((nx, nv))
        change, gammas = np.zeros((2, *psi.shape))
        gram = np.zeros((count, count))
        for step in steps:
            theta, sigma2 = mesh.implicitness[step], self.sigma2[step]
            weight, roots = theta * mesh.dt[step], np.sqrt(mesh.dt[step] * self.stiffness[step])
            _apply(gamma, slope, cross, along_v[step], sigma2, weight, psi, change)
            _solve(
                gamma, along_v[step], sigma2, roots, weight, theta, *scratch, psi, change, gammas
            )
            last = (gammas.T @ gammas)[:count, :count]
            gram += last
        return gram, last


def _assemble(blocks: list[tuple[int, Floats, Floats]]) -> Floats:
    """Join the maturities, earliest first.

    Each gives its number of options, the Gram matrix of those and of what it was handed, and the
    map from all of them to what it hands to the maturity before.
    """
    totals, earlier = [], np.zeros((len(blocks[0][2]),) * 2)
    for own, gram, handing in blocks:
        total = gram + handing.T @ earlier @ handing
        totals.append(total[:own])
        earlier = total[own:, own:]
    size = sum(len(total) for total in totals)
    hessian, later, end = np.empty((size, size)), np.zeros((0, 0)), size
    for (own, _, handing), total in zip(blocks[::-1], totals[::-1], strict=True):
        rows = np.hstack([total[:, :own], total[:, own:] @ later])
        hessian[end - own : end, end - own :], hessian[end - own :, end - own : end] = rows, rows.T
        later, end = np.hstack([handing[:, :own], handing[:, own:] @ later]), end - own
    return hessian


@kernel
def _apply(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    sigma2: Floats,
    weight: float,
    psi: Floats,
    out: Floats,
) -> None:
    """Set out = weight A psi."""
    nx, nv = sigma2.shape
    for i in range(nx):
        down, up = (max(i - 1, 0) - i) * nv, (min(i + 1, nx - 1) - i) * nv
        for j in range(nv):
            node = i * nv + j
            lower, upper = sigma2[i, j] * gamma[0, i], sigma2[i, j] * gamma[2, i]
            for m in range(0, psi.shape[1], WIDTH):
                here = load(psi, node, m)
                rate = lower * (load(psi, node + down, m) - here)
                rate = rate + upper * (load(psi, node + up, m) - here)
                for side in range(max(1 - j, 0), min(nv + 1 - j, 3) if nv > 1 else 0):
                    other = node + side - 1
                    middle = load(psi, other, m)
                    across = slope[0, i] * load(psi, other + down, m) + slope[1, i] * middle
                    across = across + slope[2, i] * load(psi, other + up, m)
                    rate = rate + along_v[side, j] * middle + cross[side, j] * across
                store(out, node, m, weight * rate)


@kernel
def _solve(
    gamma: Floats,
    along_v: Floats,
    sigma2: Floats,
    roots: Floats,
    weight: float,
    theta: float,
    factors: Floats,
    ratios: Floats,
    psi: Floats,
    change: Floats,
    gammas: Floats,
) -> None:
    """Finish a Douglas step from change = weight A psi; store roots times gamma at the blend."""
    (nx, nv), count = sigma2.shape, psi.shape[1]
    for node in range(nv, (nx - 1) * nv):
        i, j = divmod(node, nv)
        a, c = weight * sigma2[i, j] * gamma[0, i], weight * sigma2[i, j] * gamma[2, i]
        pivot = 1.0 / (1.0 + a + c - a * ratios[i - 1, j])
        ratios[i, j] = c * pivot
        for m in range(0, count, WIDTH):
            store(change, node, m, (load(change, node, m) + a * load(change, node - nv, m)) * pivot)
    for node in range((nx - 1) * nv - 1, nv - 1, -1):
        ratio = ratios[node // nv, node % nv]
        for m in range(0, count, WIDTH):
            store(change, node, m, load(change, node, m) + ratio * load(change, node + nv, m))
    for node in range(nv, (nx - 1) * nv):
        i, j = divmod(node, nv)
        lower, upper = roots[i, j] * gamma[0, i], roots[i, j] * gamma[2, i]
        for m in range(0, count, WIDTH):
            here = load(psi, node, m) + load(change, node, m)
            below = load(psi, node - nv, m) + load(change, node - nv, m)
            above = load(psi, node + nv, m) + load(change, node + nv, m)
            store(gammas, node, m, lower * (below - here) + upper * (above - here))
    adi.factor_v(along_v, weight, factors)
    for first in range(0, nx * nv, nv):
        for j in range(1, nv):
            for m in range(0, count, WIDTH):
                carried = factors[0, j] * load(change, first + j - 1, m)
                store(change, first + j, m, load(change, first + j, m) + carried)
        for j in range(nv - 1, -1, -1):
            node, following = first + j, first + min(j + 1, nv - 1)
            for m in range(0, count, WIDTH):
                solved = factors[1, j] * load(change, node, m)
                solved = solved + factors[2, j] * load(change, following, m)
                store(change, node, m, solved)
                store(psi, node, m, load(psi, node, m) + solved * (1.0 / theta))

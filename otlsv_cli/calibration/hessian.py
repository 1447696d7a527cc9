"""The Hessian of the dual.

It is the Gram matrix of gamma(psi_i) under the weights dt q N'', where psi_i is option i's price
under the frozen control and q the forward weight. Options run along the vectors here, so a field
is (nx * nv, options).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.pde import adi
from otlsv_cli.pde.jit import kernel
from otlsv_cli.pde.lanes import WIDTH, load, padded, store
from otlsv_cli.pde.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Linearised:
    """The dual around one control. Arrays are (n, nx, nv)."""

    mesh: Mesh
    sigma2: Floats
    stiffness: Floats  # q N'', with q clipped at 0

    def hessian(self, payoffs: Floats, ends: Ints) -> Floats:
        """Option i pays payoffs[i], (nx,), at the end of step ends[i]; the earliest come first."""
        hessian = np.zeros((len(ends), len(ends)))
        roots = np.sqrt(self.stiffness * self.mesh.dt[:, None, None])
        for step, alive, gammas in self.gammas(payoffs, ends):
            gammas *= roots[step].reshape(-1, 1)
            hessian[:alive, :alive] += (gammas.T @ gammas)[:alive, :alive]
        return hessian[::-1, ::-1].copy()

    def gammas(self, payoffs: Floats, ends: Ints) -> Iterator[tuple[int, int, Floats]]:
        """Yield each step from the last, the number of options alive on it, and gamma(psi).

        The columns start from the last option. The array is only good until the next is asked for.
        """
        mesh, (_, nx, nv) = self.mesh, self.sigma2.shape
        gamma, slope, cross, along_v = mesh.stencils
        scratch = np.empty((3, mesh.shape[2])), np.zeros((nx, nv))
        psi, alive = np.zeros((nx * nv, 0)), 0
        for step in range(ends[-1], -1, -1):
            born, alive = alive, len(ends) - int(np.searchsorted(ends, step))
            if alive > born:
                older, psi = psi, np.zeros((nx * nv, padded(alive)))
                psi[:, :born] = older[:, :born]
                psi[:, born:alive] = np.repeat(payoffs[::-1][born:alive].T, nv, axis=0)
                change, gammas = np.zeros_like(psi), np.zeros_like(psi)
            theta = mesh.implicitness[step]
            weight, sigma2 = theta * mesh.dt[step], self.sigma2[step]
            _apply(gamma, slope, cross, along_v[step], sigma2, weight, psi, change)
            _solve(gamma, along_v[step], sigma2, weight, theta, *scratch, psi, change, gammas)
            yield step, alive, gammas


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
    weight: float,
    theta: float,
    factors: Floats,
    ratios: Floats,
    psi: Floats,
    change: Floats,
    gammas: Floats,
) -> None:
    """Finish a Douglas step from change = weight A psi, and store gamma at the blend."""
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
        lower, upper = gamma[0, node // nv], gamma[2, node // nv]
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

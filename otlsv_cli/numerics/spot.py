"""Kernels along the spot axis for A1 = sigma2 gamma + drift slope. Fields are laid out as in `adi`.

`along_x` is (9, nx): the stencils gamma, the drift's slope and the mixed term's, or else their
transposes. `turned` is then 1, since a transpose weighs each neighbour by that one's own sigma2.
"""

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, if_less, load, spread, store, total


@kernel
def raise_ends(least: Floats, sigma2: Floats) -> None:
    """Raise sigma2 beside the bottom to least[0], and beside the top to least[1]."""
    for end in range(2):
        i, floor = len(sigma2) - 2 if end else 1, least[end]
        for j in range(0, sigma2.shape[1], WIDTH):
            store(sigma2, i, j, if_less(load(sigma2, i, j), floor, floor, load(sigma2, i, j)))


@kernel
def factor(
    along_x: Floats, drift: float, sigma2: Floats, turned: int, weight: float, pivots: Floats
) -> None:
    """Store the inverse pivots of I - weight A1."""
    (nx, nv), pull = sigma2.shape, weight * drift
    for i in range(nx):
        last = max(i - 1, 0)
        g0, g1, g2 = weight * along_x[0, i], weight * along_x[1, i], weight * along_x[2, last]
        d0, d1, d2 = pull * along_x[3, i], pull * along_x[4, i], pull * along_x[5, last]
        below, above = max(i - turned, 0), last + turned
        for j in range(0, nv, WIDTH):
            there_and_back = (g0 * load(sigma2, below, j) + d0) * (g2 * load(sigma2, above, j) + d2)
            loss = g1 * load(sigma2, i, j) + there_and_back * load(pivots, last, j + 1)
            store(pivots, i, j + 1, 1.0 / (1.0 - d1 - loss))


@kernel
def solve(
    along_x: Floats,
    drift: float,
    sigma2: Floats,
    turned: int,
    weight: float,
    pivots: Floats,
    source: Floats,
    out: Floats,
) -> None:
    """Solve (I - weight A1) out = source."""
    (nx, nv), pull = sigma2.shape, weight * drift
    for i in range(nx):
        last, below = max(i - 1, 0), max(i - turned, 0)
        g, d = weight * along_x[0, i], pull * along_x[3, i]
        for j in range(0, nv, WIDTH):
            inflow = (g * load(sigma2, below, j) + d) * load(out, last, j + 1)
            store(out, i, j + 1, (load(source, i, j + 1) + inflow) * load(pivots, i, j + 1))
    for i in range(nx - 2, -1, -1):
        g, d = weight * along_x[2, i], pull * along_x[5, i]
        for j in range(0, nv, WIDTH):
            share = (g * load(sigma2, i + turned, j) + d) * load(pivots, i, j + 1)
            store(out, i, j + 1, load(out, i, j + 1) + share * load(out, i + 1, j + 1))


@kernel
def apply(
    along_x: Floats,
    drift: float,
    sigma2: Floats,
    cross: Floats,
    along_v: Floats,
    mixed: float,
    weight: float,
    field: Floats,
    base: Floats,
    out: Floats,
) -> None:
    """Set out = base + (mixed A0 + weight (A1 + A2)) field."""
    nx, nv = sigma2.shape
    for i in range(nx):
        down, up = max(i - 1, 0), min(i + 1, nx - 1)
        g0, g1, g2 = along_x[0, i], along_x[1, i], along_x[2, i]
        d0, d1, d2 = drift * along_x[3, i], drift * along_x[4, i], drift * along_x[5, i]
        s0, s1, s2 = mixed * along_x[6, i], mixed * along_x[7, i], mixed * along_x[8, i]
        for j in range(0, nv, WIDTH):
            left, here, right = load(field, i, j), load(field, i, j + 1), load(field, i, j + 2)
            under, over = load(field, down, j + 1), load(field, up, j + 1)
            flow = (
                load(along_v, 0, j) * left
                + load(along_v, 2, j) * right
                + (load(along_v, 1, j) + d1) * here
                + d0 * under
                + d2 * over
                + load(sigma2, i, j) * (g0 * under + g1 * here + g2 * over)
            )
            left = s0 * load(field, down, j) + s1 * left + s2 * load(field, up, j)
            here = s0 * under + s1 * here + s2 * over
            right = s0 * load(field, down, j + 2) + s1 * right + s2 * load(field, up, j + 2)
            partial = load(base, i, j + 1) + load(cross, 0, j) * left + load(cross, 1, j) * here
            store(out, i, j + 1, partial + load(cross, 2, j) * right + weight * flow)


@kernel
def apply_solved(
    along_x: Floats,
    cross: Floats,
    along_v: Floats,
    implicit: float,
    mixed: float,
    weight: float,
    source: Floats,
    field: Floats,
    base: Floats,
    out: Floats,
) -> None:
    """Do as `apply` does, to a field that solves (I - implicit A1) field = source.

    That equation gives A1 field for nothing.
    """
    last, ratio = len(field) - 1, weight / implicit
    s0, s1, s2 = along_x[6], along_x[7], along_x[8]
    for j in range(0, cross.shape[1], WIDTH):
        c0, c1, c2 = mixed * load(cross, 0, j), mixed * load(cross, 1, j), mixed * load(cross, 2, j)
        a0, a2 = weight * load(along_v, 0, j), weight * load(along_v, 2, j)
        a1 = weight * load(along_v, 1, j) + ratio
        left, middle, right = load(field, 0, j), load(field, 0, j + 1), load(field, 0, j + 2)
        below = here = c0 * left + c1 * middle + c2 * right
        for i in range(last + 1):
            known = load(base, i, j + 1) - ratio * load(source, i, j + 1)
            known = known + a0 * left + a1 * middle + a2 * right + s0[i] * below + s1[i] * here
            up = min(i + 1, last)
            left, middle, right = load(field, up, j), load(field, up, j + 1), load(field, up, j + 2)
            below, here = here, c0 * left + c1 * middle + c2 * right
            store(out, i, j + 1, known + s2[i] * here)


@kernel
def add(base: Floats, weight: float, field: Floats, out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(1, out.shape[1] - 1, WIDTH):
            store(out, i, j, load(base, i, j) + weight * load(field, i, j))


@kernel
def feed(constant: Floats, share: Floats, sigma2: Floats, source: Floats) -> None:
    """Set source = constant + share sigma2, where those two are (nx,)."""
    for i in range(sigma2.shape[0]):
        for j in range(0, sigma2.shape[1], WIDTH):
            store(source, i, j + 1, constant[i] + share[i] * load(sigma2, i, j))


@kernel
def dot_rows(first: Floats, second: Floats, out: Floats) -> None:
    for i in range(len(out)):
        row = spread(0.0)
        for j in range(1, first.shape[1] - WIDTH, WIDTH):
            row = row + load(first, i, j) * load(second, i, j)
        out[i] = total(row)


@kernel
def exercise(gain: Floats, dt: float, source: Floats, value: Floats, premium: Floats) -> None:
    """Impose value >= gain by the splitting of Ikonen and Toivanen (2009).

    `premium` is the rate at which early exercise adds value, and `source` what the step took of it.
    """
    for i in range(value.shape[0]):
        for j in range(0, value.shape[1] - 2, WIDTH):
            held = load(value, i, j + 1) - load(source, i, j + 1)
            store(value, i, j + 1, if_less(held, gain[i], gain[i], held))
            store(premium, i, j + 1, if_less(held, gain[i], (gain[i] - held) / dt, 0.0))


@kernel
def scatter(
    gamma: Floats,
    value: Floats,
    direct: Floats,
    mass: Floats,
    dt: float,
    x_below: Ints,
    x_share: Floats,
    to_v: Ints,
    v_weights: Floats,
    halfway: Floats,
    saved: Floats,
) -> None:
    """Add dt mass (gamma value + direct) to `saved`, by the transpose of `forward.interpolate`."""
    nx, nv = value.shape[0], halfway.shape[1]
    for i in range(halfway.shape[0]):
        for j in range(0, nv, WIDTH):
            store(halfway, i, j, 0.0)
    for i in range(nx):
        below, above, row, share = max(i - 1, 0), min(i + 1, nx - 1), x_below[i], x_share[i]
        for j in range(0, nv, WIDTH):
            here = load(value, i, j + 1)
            down, up = load(value, below, j + 1) - here, load(value, above, j + 1) - here
            term = dt * load(mass, i, j + 1) * (gamma[0, i] * down + gamma[2, i] * up + direct[i])
            store(halfway, row, j, load(halfway, row, j) + (1.0 - share) * term)
            store(halfway, row + 1, j, load(halfway, row + 1, j) + share * term)
    for i in range(halfway.shape[0]):
        for j in range(nv):
            saved[i, to_v[0, j]] += v_weights[0, j] * halfway[i, j]
            saved[i, to_v[1, j]] += v_weights[1, j] * halfway[i, j]

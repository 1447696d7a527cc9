"""The pieces of an ADI step: apply the operators, and solve along one axis.

A field is (nx, nv + 2), with v contiguous and a zero on either side of it, so that no stencil
needs an edge case. `sigma2` is (nx, nv), without those zeros. nv is a whole number of vectors.

A0 is the mixed term, A2 acts along v, and A1 = sigma2 gamma + drift slope acts along x. `along_x`
is (9, nx): the stencils of gamma, of the drift's slope and of the mixed term, or else their
transposes. `transposed` is then 1, since a transpose weighs each neighbour by its own sigma2.
"""

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, if_less, load, spread, store, total, transpose


@kernel
def factor_v(along_v: Floats, weight: float, factors: Floats) -> None:
    """Factor I - weight along_v into rows of (3, nv): elimination, inverse pivot, substitution."""
    pivot, upper = 0.0, 0.0
    for j in range(along_v.shape[1]):
        carry = weight * along_v[0, j] * pivot
        pivot = 1.0 / (1.0 - weight * along_v[1, j] - carry * upper)
        upper = weight * along_v[2, j]
        factors[0, j], factors[1, j], factors[2, j] = carry, pivot, upper * pivot


@kernel
def solve_v(factors: Floats, source: Floats, columns: Floats, out: Floats) -> None:
    """Solve along v, four rows at a time, transposed into `columns`: (nv, WIDTH)."""
    last, nv = source.shape[0] - 1, factors.shape[1]
    for i0 in range(0, last + 1, WIDTH):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        d = spread(0.0)
        for j in range(0, nv, WIDTH):
            a, b, c, e = transpose(
                load(source, i0, j + 1),
                load(source, i1, j + 1),
                load(source, i2, j + 1),
                load(source, i3, j + 1),
            )
            a = a + factors[0, j] * d
            b = b + factors[0, j + 1] * a
            c = c + factors[0, j + 2] * b
            d = e + factors[0, j + 3] * c
            store(columns, j, 0, a * factors[1, j])
            store(columns, j + 1, 0, b * factors[1, j + 1])
            store(columns, j + 2, 0, c * factors[1, j + 2])
            store(columns, j + 3, 0, d * factors[1, j + 3])
        a = spread(0.0)
        for back in range(0, nv, WIDTH):
            j = max(nv - WIDTH - back, 0)  # visibly not negative, so no index wraps around
            d = load(columns, j + 3, 0) + factors[2, j + 3] * a
            c = load(columns, j + 2, 0) + factors[2, j + 2] * d
            b = load(columns, j + 1, 0) + factors[2, j + 1] * c
            a = load(columns, j, 0) + factors[2, j] * b
            rows = transpose(a, b, c, d)
            store(out, i0, j + 1, rows[0])
            store(out, i1, j + 1, rows[1])
            store(out, i2, j + 1, rows[2])
            store(out, i3, j + 1, rows[3])


@kernel
def apply_v(
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    cross_weight: float,
    weight: float,
    field: Floats,
    out: Floats,
) -> None:
    """Set out = (cross_weight A0 + weight A2) field; the stencils may be transposed ones.

    The mixed term has the one-sided part of `operators.mixed_term` if `slope` has six rows.
    """
    nx, nv, has_one_sided = field.shape[0], cross.shape[1], len(slope) > 3
    for j in range(0, nv, WIDTH):
        c0, c1, c2 = load(cross, 0, j), load(cross, 1, j), load(cross, 2, j)
        c0, c1, c2 = cross_weight * c0, cross_weight * c1, cross_weight * c2
        d0, d1, d2 = load(cross, 3, j), load(cross, 4, j), load(cross, 5, j)
        d0, d1, d2 = cross_weight * d0, cross_weight * d1, cross_weight * d2
        a0, a1, a2 = load(along_v, 0, j), load(along_v, 1, j), load(along_v, 2, j)
        left, middle, right = load(field, 0, j), load(field, 0, j + 1), load(field, 0, j + 2)
        below = here = c0 * left + c1 * middle + c2 * right
        under = level = d0 * left + d1 * middle + d2 * right
        for i in range(nx):
            along = a0 * left + a1 * middle + a2 * right
            up = min(i + 1, nx - 1)
            left, middle, right = load(field, up, j), load(field, up, j + 1), load(field, up, j + 2)
            above = c0 * left + c1 * middle + c2 * right
            mixed = slope[0, i] * below + slope[1, i] * here + slope[2, i] * above
            below, here = here, above
            if has_one_sided:
                over = d0 * left + d1 * middle + d2 * right
                mixed = mixed + slope[3, i] * under + slope[4, i] * level + slope[5, i] * over
                under, level = level, over
            store(out, i, j + 1, mixed + weight * along)


@kernel
def raise_ends(floors: Floats, sigma2: Floats) -> None:
    """Raise sigma2 beside the bottom to floors[0], and beside the top to floors[1]."""
    for end in range(2):
        i, floor = len(sigma2) - 2 if end else 1, floors[end]
        for j in range(0, sigma2.shape[1], WIDTH):
            store(sigma2, i, j, if_less(load(sigma2, i, j), floor, floor, load(sigma2, i, j)))


@kernel
def factor_x(
    along_x: Floats, drift: float, sigma2: Floats, transposed: int, weight: float, pivots: Floats
) -> None:
    """Store the inverse pivots of I - weight A1."""
    (nx, nv), convection = sigma2.shape, weight * drift
    for i in range(nx):
        last = max(i - 1, 0)
        g0, g1, g2 = weight * along_x[0, i], weight * along_x[1, i], weight * along_x[2, last]
        d0, d1, d2 = (
            convection * along_x[3, i],
            convection * along_x[4, i],
            convection * along_x[5, last],
        )
        below, above = max(i - transposed, 0), last + transposed
        for j in range(0, nv, WIDTH):
            there_and_back = (g0 * load(sigma2, below, j) + d0) * (g2 * load(sigma2, above, j) + d2)
            loss = g1 * load(sigma2, i, j) + there_and_back * load(pivots, last, j + 1)
            store(pivots, i, j + 1, 1.0 / (1.0 - d1 - loss))


@kernel
def solve_x(
    along_x: Floats,
    drift: float,
    sigma2: Floats,
    transposed: int,
    weight: float,
    pivots: Floats,
    source: Floats,
    out: Floats,
) -> None:
    """Solve (I - weight A1) out = source."""
    (nx, nv), convection = sigma2.shape, weight * drift
    for i in range(nx):
        last, below = max(i - 1, 0), max(i - transposed, 0)
        g, d = weight * along_x[0, i], convection * along_x[3, i]
        for j in range(0, nv, WIDTH):
            inflow = (g * load(sigma2, below, j) + d) * load(out, last, j + 1)
            store(out, i, j + 1, (load(source, i, j + 1) + inflow) * load(pivots, i, j + 1))
    for i in range(nx - 2, -1, -1):
        g, d = weight * along_x[2, i], convection * along_x[5, i]
        for j in range(0, nv, WIDTH):
            share = (g * load(sigma2, i + transposed, j) + d) * load(pivots, i, j + 1)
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

    That equation gives A1 field at no cost.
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
    """Set out = base + weight field."""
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
    """Set out to the product of two fields, summed over v."""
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

"""The pieces of an ADI step: apply the operators, and solve along one axis.

A field is (nx, nv + 2), with v contiguous and a zero on either side of it, so that no stencil
needs an edge case. `sigma2` is (nx, nv), without those zeros. nv is a whole number of vectors.
"""

from otlsv_cli.arrays import Floats
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, spread, store, transpose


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
    """Solve along v, four rows at a time, turned on their side in `columns`: (nv, WIDTH)."""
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

    The mixed term leans with the correlation if `slope` has the three rows for that.
    """
    nx, nv, leans = field.shape[0], cross.shape[1], len(slope) > 3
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
            if leans:
                over = d0 * left + d1 * middle + d2 * right
                mixed = mixed + slope[3, i] * under + slope[4, i] * level + slope[5, i] * over
                under, level = level, over
            store(out, i, j + 1, mixed + weight * along)

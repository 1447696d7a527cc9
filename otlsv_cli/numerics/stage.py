"""One stage of a forward ADI step, on whole rows of the mass.

With w = theta dt, it solves (I - w A2^T) r = source and (I - w A1^T) q = r, and then applies the
operators to q. The second equation gives A1^T q = (q - r) / w at no cost.

A field is (nx, nv), and nv is a whole number of vectors; q has one more vector of zeros on either
side. The stencils in x are transposed, with a row for each node, so that any run of rows is a
smaller problem whose ends absorb.
"""

from otlsv_cli.arrays import Floats
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import WIDTH, load, spread, store, transpose

ROWS = 2 * WIDTH  # solved along v together, so that one chain of sums runs while the other waits


@kernel
def factor(gamma: Floats, sigma2: Floats, weight: float, ratios: Floats) -> None:
    """Store sigma2 over the pivots of I - weight gamma^T sigma2. They may overwrite it."""
    nx, nv = sigma2.shape
    for i in range(nx):
        below, centre = max(i - 1, 0), weight * gamma[i, 1]
        coupling = weight * weight * gamma[i, 0] * gamma[below, 2] if i else 0.0
        for j in range(0, nv, WIDTH):
            variance = load(sigma2, i, j)
            loss = centre + coupling * load(ratios, below, j)
            store(ratios, i, j, variance / (1.0 - loss * variance))


@kernel
def eliminate(
    gamma: Floats,
    weight: float,
    ratios: Floats,
    factors: Floats,
    source: Floats,
    columns: Floats,
    out: Floats,
) -> None:
    """Solve along v, with the rows transposed into `columns`, and eliminate along x."""
    last, nv = source.shape[0] - 1, source.shape[1]
    for first in range(0, last + 1, ROWS):
        i0, i1, i2, i3 = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        i4, i5 = min(first + 4, last), min(first + 5, last)
        i6, i7 = min(first + 6, last), min(first + 7, last)
        d = h = spread(0.0)
        for j in range(0, nv, WIDTH):
            a, b, c, d0 = transpose(
                load(source, i0, j), load(source, i1, j), load(source, i2, j), load(source, i3, j)
            )
            e, f, g, h0 = transpose(
                load(source, i4, j), load(source, i5, j), load(source, i6, j), load(source, i7, j)
            )
            a, e = a + factors[0, j] * d, e + factors[0, j] * h
            b, f = b + factors[0, j + 1] * a, f + factors[0, j + 1] * e
            c, g = c + factors[0, j + 2] * b, g + factors[0, j + 2] * f
            d, h = d0 + factors[0, j + 3] * c, h0 + factors[0, j + 3] * g
            p0, p1, p2, p3 = factors[1, j], factors[1, j + 1], factors[1, j + 2], factors[1, j + 3]
            store(columns, j, 0, a * p0)
            store(columns, j, WIDTH, e * p0)
            store(columns, j + 1, 0, b * p1)
            store(columns, j + 1, WIDTH, f * p1)
            store(columns, j + 2, 0, c * p2)
            store(columns, j + 2, WIDTH, g * p2)
            store(columns, j + 3, 0, d * p3)
            store(columns, j + 3, WIDTH, h * p3)
        a = e = spread(0.0)
        for back in range(0, nv, WIDTH):
            j = max(nv - WIDTH - back, 0)  # visibly not negative, so no index wraps around
            u0, u1, u2, u3 = factors[2, j], factors[2, j + 1], factors[2, j + 2], factors[2, j + 3]
            d, h = load(columns, j + 3, 0) + u3 * a, load(columns, j + 3, WIDTH) + u3 * e
            c, g = load(columns, j + 2, 0) + u2 * d, load(columns, j + 2, WIDTH) + u2 * h
            b, f = load(columns, j + 1, 0) + u1 * c, load(columns, j + 1, WIDTH) + u1 * g
            a, e = load(columns, j, 0) + u0 * b, load(columns, j, WIDTH) + u0 * f
            low, high = transpose(a, b, c, d), transpose(e, f, g, h)
            store(out, i0, j, low[0])
            store(out, i1, j, low[1])
            store(out, i2, j, low[2])
            store(out, i3, j, low[3])
            store(out, i4, j, high[0])
            store(out, i5, j, high[1])
            store(out, i6, j, high[2])
            store(out, i7, j, high[3])
        for i in range(max(first, 1), min(first + ROWS, last + 1)):
            lower = weight * gamma[i, 0]
            for j in range(0, nv, WIDTH):
                inflow = lower * load(ratios, i - 1, j) * load(out, i - 1, j)
                store(out, i, j, load(out, i, j) + inflow)


@kernel
def substitute(
    gamma: Floats,
    weight: float,
    ratios: Floats,
    share: float,
    base: Floats,
    field: Floats,
    flows: Floats,
    solved: Floats,
    out: Floats,
) -> None:
    """Finish the eliminated `field` into q, and set out = base + share (q - r).

    `flows`, (2, nv), is left with sigma2 q on the first row and on the last.
    """
    nx, nv = field.shape
    for j in range(0, nv, WIDTH):
        store(flows, 0, j, 0.0)
        store(flows, 1, j, load(field, nx - 1, j) * load(ratios, nx - 1, j))
    for back in range(nx):
        i = max(nx - 1 - back, 0)  # visibly not negative, so no index wraps around
        below, lower = max(i - 1, 0), weight * gamma[i, 0] if i else 0.0
        centre, upper = weight * gamma[i, 1], weight * gamma[i, 2]
        coupling = lower * weight * gamma[below, 2]
        for j in range(0, nv, WIDTH):
            here, before = load(field, i, j), load(ratios, below, j)
            carried = here + upper * load(flows, 0, j)
            flow = carried * load(ratios, i, j)
            q = carried + (centre + coupling * before) * flow
            gain = q - here + lower * before * load(field, below, j)
            store(flows, 0, j, flow)
            store(solved, i, j + WIDTH, q)
            store(out, i, j, load(base, i, j) + share * gain)


@kernel
def add_v(
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    cross_weight: float,
    weight: float,
    solved: Floats,
    out: Floats,
) -> None:
    """Add (cross_weight A0^T + weight A2^T) q to `out`."""
    nx, nv = out.shape
    for j in range(0, nv, WIDTH):
        c0, c1, c2 = load(cross, 0, j), load(cross, 1, j), load(cross, 2, j)
        c0, c1, c2 = cross_weight * c0, cross_weight * c1, cross_weight * c2
        d0, d1, d2 = load(cross, 3, j), load(cross, 4, j), load(cross, 5, j)
        d0, d1, d2 = cross_weight * d0, cross_weight * d1, cross_weight * d2
        a0, a1, a2 = load(along_v, 0, j), load(along_v, 1, j), load(along_v, 2, j)
        a0, a1, a2 = weight * a0, weight * a1, weight * a2
        # Each row of q adds to the sums of three rows, and the lowest of those is then complete.
        lowest = middle = spread(0.0)
        for i in range(nx):
            below, above, at = max(i - 1, 0), min(i + 1, nx - 1), j + WIDTH
            left, q, right = load(solved, i, at - 1), load(solved, i, at), load(solved, i, at + 1)
            central, one_sided = c0 * left + c1 * q + c2 * right, d0 * left + d1 * q + d2 * right
            done = lowest + slope[below, 2] * central + slope[below, 5] * one_sided
            lowest = middle + load(out, i, j) + a0 * left + a1 * q + a2 * right
            lowest = lowest + slope[i, 1] * central + slope[i, 4] * one_sided
            middle = slope[above, 0] * central + slope[above, 3] * one_sided
            store(out, below, j, done)  # the first row's is overwritten
        store(out, nx - 1, j, lowest)

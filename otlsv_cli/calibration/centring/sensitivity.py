"""How the law of x answers a bump in the leverage, if E[V | x] stays as it is."""

from otlsv_cli.arrays import Floats
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pde.kernels.lanes import WIDTH, load, store


@kernel
def advance(
    gamma_t: Floats,
    dt: Floats,
    implicitness: Floats,
    variance: Floats,
    flow: Floats,
    bumps: Floats,
    ratios: Floats,
    solved: Floats,
    changes: Floats,
) -> None:
    """Step `changes`, (nx, columns), under the local `variance`.

    `flow` is that variance times the mass, and `bumps`, shaped like `changes`, the change in its
    logarithm that drives each column.
    """
    nx, count = changes.shape
    for k in range(len(dt)):
        weight = dt[k] * implicitness[k]
        for i in range(nx):
            below, above = max(i - 1, 0), min(i + 1, nx - 1)
            a, b, c = weight * gamma_t[0, i], weight * gamma_t[1, i], weight * gamma_t[2, i]
            lower = a * variance[k, below]
            pivot = 1.0 / (1.0 - b * variance[k, i] - lower * ratios[below])
            ratios[i] = c * variance[k, above] * pivot
            a, b, c = a * flow[k, below], b * flow[k, i], c * flow[k, above]
            for m in range(0, count, WIDTH):
                source = a * load(bumps, below, m) + b * load(bumps, i, m)
                source = source + c * load(bumps, above, m) + load(changes, i, m)
                store(solved, i, m, (source + lower * load(solved, below, m)) * pivot)
        scale = 1.0 / implicitness[k]
        for back in range(nx):
            i = max(nx - 1 - back, 0)  # visibly not negative, so no index wraps around
            above = min(i + 1, nx - 1)
            for m in range(0, count, WIDTH):
                here = load(solved, i, m) + ratios[i] * load(solved, above, m)
                store(solved, i, m, here)
                store(changes, i, m, load(changes, i, m) + scale * (here - load(changes, i, m)))

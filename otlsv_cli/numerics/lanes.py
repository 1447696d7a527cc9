"""Four doubles in one vector register, for use inside kernels.

LLVM leaves a tridiagonal sweep scalar, since it cannot prove that two rows of one array are
apart, and its checks cost more than the work on rows as short as ours. So the kernels spell
their vectors out. LLVM maps them to whatever the processor has: AVX2, SSE or NEON.

`+`, `-`, `*` and `/` work on lanes, and on lanes with a float. Nothing here checks bounds.
"""

from otlsv_cli.numerics.jit import extension

WIDTH = 4

# Each is defined and described in compiler/lanes.py.
load = extension("lanes", "load")
store = extension("lanes", "store")
spread = extension("lanes", "spread")
sqrt = extension("lanes", "sqrt")
magnitude = extension("lanes", "magnitude")
power = extension("lanes", "power")
if_less = extension("lanes", "if_less")
total = extension("lanes", "total")
transpose = extension("lanes", "transpose")


def padded(count: int) -> int:
    """Round a number of nodes up to whole vectors."""
    return -(-count // WIDTH) * WIDTH

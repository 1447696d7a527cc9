"""How many cores the kernels may use."""

import os


def thread_count() -> int:
    """Return NUMBA_NUM_THREADS where it is set, or else the cores that this process may use."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

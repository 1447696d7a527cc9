"""How many cores the kernels may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

_Result = TypeVar("_Result")


def thread_count() -> int:
    """Return NUMBA_NUM_THREADS where it is set, or else the cores that this process may use."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_background(task: Callable[[], _Result]) -> Callable[[], _Result]:
    """Return a function that gives the task's result. With a core to spare, it starts at once."""
    if thread_count() == 1:
        return cache(task)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future.result

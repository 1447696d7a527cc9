"""How many cores the kernels may use."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

A = TypeVar("A")
B = TypeVar("B")


def thread_count() -> int:
    """Return NUMBA_NUM_THREADS where it is set, or else the cores that this process may use."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return core_count()


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def pool_if(worthwhile: bool) -> Executor:
    """Return a spare thread, or else a stand-in that runs each task as it is given."""
    return ThreadPoolExecutor(1) if worthwhile and thread_count() > 1 else _AtOnce()


def in_parallel(task: Callable[[A], B], items: Sequence[A]) -> Iterator[B]:
    """Yield each item's result in order, with all the cores at work on them."""
    if min(thread_count(), len(items)) < 2:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield from pool.map(task, items)
    finally:
        pool.shutdown(cancel_futures=True)


class _AtOnce(Executor):
    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(task(*args, **kwargs))
        return future

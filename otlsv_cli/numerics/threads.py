"""How many cores the kernels may use, and work that is shared among them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from threading import Event
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

_MAX_WAITING_RESULTS = 16  # for each thread, while an earlier and slower one is awaited
_NODE_STEPS_PER_CHUNK = 10_000_000  # under a tenth of a second
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)  # set in workers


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


def spare_thread(worthwhile: bool) -> AbstractContextManager[Executor | None]:
    """Provide a second thread if it is worthwhile and there is a core for it, or else None."""
    return ThreadPoolExecutor(1) if worthwhile and thread_count() > 1 else nullcontext()


def in_parallel(task: Callable[[A], B], items: Sequence[A], busy: int = 0) -> Iterator[B]:
    """Yield each item's result in order, with all but the `busy` cores at work on them.

    After Ctrl-C or an error, the tasks under way end at their next `checkpoint`. A task that
    calls this itself keeps to its own thread, since the others are taken.
    """
    threads = min(thread_count() - busy, len(items))
    if threads < 2 or _abandoned.get():
        for item in items:
            checkpoint()
            yield task(item)
        return
    abandoned, begun = Event(), deque[Future[B]]()
    pool = ThreadPoolExecutor(threads, initializer=_abandoned.set, initargs=(abandoned,))
    try:
        for item in items:
            begun.append(pool.submit(task, item))
            if len(begun) > _MAX_WAITING_RESULTS * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def checkpoint() -> None:
    """End a task of `in_parallel` whose result nobody waits for. Call it many times a second."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise CancelledError


def in_chunks(steps: range, nodes: int) -> Iterator[range]:
    """Cut time steps into short chunks, since Ctrl-C cannot interrupt a kernel."""
    length = max(_NODE_STEPS_PER_CHUNK // nodes, 1)
    for first in range(0, len(steps), length):
        checkpoint()
        yield steps[first : first + length]

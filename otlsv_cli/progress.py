"""How far a long job has got, and how long it has taken. Listeners decide what to show."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

Listener = Callable[[str, float], None]  # a stage's name, and the share of it that is done

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_loading_seconds = 0.0


class Tally:
    """The work of one stage, in any unit. Any thread may add to it."""

    def __init__(self, name: str, total: float, listener: Listener | None) -> None:
        self._name, self._total, self._listener = name, total, listener
        self._done, self._lock = 0.0, Lock()

    def add(self, work: float = 1.0) -> None:
        if self._listener:
            with self._lock:
                self._done += work
                self._listener(self._name, self._done / max(self._total, self._done, 1e-300))

    @contextmanager
    def part(self, work: float) -> Iterator[None]:
        """Count this much work as the stages inside get on, and what is left of it at the end."""
        counted = 0.0

        def follow(_: str, share: float) -> None:
            nonlocal counted
            self.add(work * max(share - counted, 0.0))
            counted = max(share, counted)

        with listening(follow):
            yield
        follow("", 1.0)

    def expect(self, left: float) -> None:
        """Revise how much work is still to come."""
        with self._lock:
            self._total = self._done + left


@contextmanager
def stage(name: str, total: float) -> Iterator[Tally]:
    """Count towards `total`. A stage inside another is part of that one, and is not heard."""
    tally = Tally(name, total, _listener.get())
    tally.add(0.0)
    with listening(None):
        yield tally


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Hear the stages that this thread begins. The calls come from any thread, one at a time."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def run_time() -> float:
    """Return the seconds on a clock that leaves out the loading of libraries and kernels."""
    return time.perf_counter() - _loading_seconds


def count_as_loading(seconds: float) -> None:
    global _loading_seconds
    _loading_seconds += seconds


@contextmanager
def loading() -> Iterator[None]:
    """Leave a late import out of `run_time`."""
    start = time.perf_counter()
    yield
    count_as_loading(time.perf_counter() - start)

"""Messages on standard error, exit codes, and standard streams that never raise."""

import errno
import io
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, BinaryIO, cast

import typer

from otlsv_cli.errors import InputError, SolverError

BAD_INPUT = 2
REJECTED = 3
INTERRUPTED = 130

COMPILING = "Compiling the numerical kernels. Only the first run does this."

# Errors which mean that the reader has gone, as after `| head`. Windows reports that as EINVAL.
_READER_GONE = {errno.EPIPE, errno.EBADF, *([errno.EINVAL] if sys.platform == "win32" else [])}
_FULL_PIPE_SECONDS = 0.01


def log(message: str) -> None:
    """Print to standard error, so that standard output holds only results."""
    typer.echo(message, err=True)


def warn(*messages: str) -> None:
    for message in messages:
        log(f"warning: {message}")


def flag_of(term: str) -> str:
    return "--" + term.replace("_", "-")


def announce_compiling(show: Callable[[str], None] | None = log) -> AbstractContextManager[None]:
    """Show a message if a kernel has to be compiled within this context."""
    from otlsv_cli.numerics.jit import on_compile

    return on_compile(lambda: show(COMPILING) if show else None)


@contextmanager
def exit_codes() -> Iterator[None]:
    """Turn the failures that a user can act on into a message and an exit code."""
    try:
        yield
    except (InputError, SolverError) as error:
        log(f"error: {error}")
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else REJECTED) from None
    except MemoryError:
        log("error: out of memory. Use fewer grid nodes, time steps or quotes.")
        raise typer.Exit(BAD_INPUT) from None
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_interrupt(error):
            raise
        log("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None


def _is_interrupt(error: BaseException | None) -> bool:
    """Numba wraps a Ctrl-C that lands inside a kernel's call in a SystemError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


class _GuardedStream(io.BufferedIOBase):
    """Passes bytes on until that fails, and then remembers why.

    It keeps no buffer, which would send a line twice if Ctrl-C came just as it was written.
    """

    def __init__(self, raw: Any) -> None:
        self._raw = raw
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data)
        while left and self.error is None:
            try:
                if (count := self._raw.write(left)) is None:  # a non-blocking pipe is full
                    time.sleep(_FULL_PIPE_SECONDS)
                left = left[count or 0 :]
            except OSError as error:
                self.error = error
        return len(data)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return bool(self._raw.isatty())

    def fileno(self) -> int:
        return int(self._raw.fileno())


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Let a command finish even if its output cannot be written. Then report that, and fail."""
    streams = {"standard output": _guard("stdout"), "standard error": _guard("stderr")}
    code: str | int | None = None
    try:
        yield
    except SystemExit as ending:
        code = ending.code
    sys.stdout.flush()
    sys.stderr.flush()
    for name, guarded in streams.items():
        if guarded and guarded.error and guarded.error.errno not in _READER_GONE:
            log(
                f"error: {name} cannot be written ({guarded.error.strerror}), so it is incomplete. "
                "The command's own files are not affected. Free some space, or redirect it."
            )
            code = code or BAD_INPUT
    sys.exit(code)


def _guard(name: str) -> _GuardedStream | None:
    stream = getattr(sys, name)
    if stream is None:  # closed from the start: fill its descriptor before an output file does
        setattr(sys, name, open(os.devnull, "w", errors="replace"))  # noqa: PTH123, SIM115
        return None
    if stream is not getattr(sys, f"__{name}__"):  # a host, such as a notebook, has put its own
        return None
    guarded = _GuardedStream(getattr(stream.buffer, "raw", stream.buffer))
    text = io.TextIOWrapper(
        cast(BinaryIO, guarded), stream.encoding, stream.errors, line_buffering=True
    )
    setattr(sys, name, text)
    return guarded

"""Messages on standard error, CSV on standard output, and exit codes."""

import errno
import io
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

import typer

from otlsv_cli.errors import InputError, SolverError

# MERGED cli.console

BAD_INPUT = 2
REJECTED = 3
INTERRUPTED = 130

COMPILING = "Compiling the numerical kernels. Only the first run does this."


def tell(message: str) -> None:
    typer.echo(message, err=True)


def warn(message: str) -> None:
    tell(f"warning: {message}")


def print_csv(text: str) -> None:
    """As bytes, since a program reads it and cannot know the console's code page."""
    typer.echo(text.encode(errors="backslashreplace"), nl=False)


@contextmanager
def exit_codes() -> Iterator[None]:
    """Turn the failures that a user can act on into a message and an exit code."""
    try:
        yield
    except (InputError, SolverError) as error:
        tell(f"error: {error}")
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else REJECTED) from None
    except MemoryError:
        tell("error: out of memory. Use fewer grid nodes, time steps or quotes.")
        raise typer.Exit(BAD_INPUT) from None
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_interrupt(error):
            raise
        tell("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None


def _is_interrupt(error: BaseException | None) -> bool:
    """Numba wraps a Ctrl-C that lands inside a kernel's call in a SystemError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


# MERGED cli.streams
# Standard streams that never raise, so that a command finishes its work whoever is listening.

# Nobody wants the rest, as after `| head`. Windows reports that as EINVAL.
_CLOSED = {errno.EPIPE, errno.EBADF, *([errno.EINVAL] if sys.platform == "win32" else [])}
_DRAIN_SECONDS = 0.01


class _Outlet(io.BufferedIOBase):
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
                    time.sleep(_DRAIN_SECONDS)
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
    """Once the work is done, report output that was wanted and lost, and do not exit with 0."""
    outlets = {"standard output": _guard("stdout"), "standard error": _guard("stderr")}
    code: str | int | None = None
    try:
        yield
    except SystemExit as ending:
        code = ending.code
    sys.stdout.flush()
    sys.stderr.flush()
    for name, outlet in outlets.items():
        if outlet and outlet.error and outlet.error.errno not in _CLOSED:
            tell(
                f"error: {name} cannot be written ({outlet.error.strerror}), so it is incomplete. "
                "The command's own files are not affected. Make room, or redirect it elsewhere."
            )
            code = code or BAD_INPUT
    sys.exit(code)


def _guard(name: str) -> _Outlet | None:
    stream = getattr(sys, name)
    if stream is None:  # closed from the start: fill its descriptor before an output file does
        setattr(sys, name, open(os.devnull, "w", errors="replace"))  # noqa: PTH123, SIM115
        return None
    if stream is not getattr(sys, f"__{name}__"):  # a host, such as a notebook, has put its own
        return None
    outlet = _Outlet(getattr(stream.buffer, "raw", stream.buffer))
    text = io.TextIOWrapper(
        cast(BinaryIO, outlet), stream.encoding, stream.errors, line_buffering=True
    )
    setattr(sys, name, text)
    return outlet

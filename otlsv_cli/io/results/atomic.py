"""Replacing several files together, or none of them.

Each file is first written in full under a temporary name. Runs that share a folder take turns by a
lock, which the system releases when its holder ends, so no lock is ever left behind.
"""

import errno
import os
import re
import shutil
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import BinaryIO

from otlsv_cli.errors import InputError

WAIT_SECONDS = 120.0  # a run holds a folder only to create or rename a few files
_POLL_SECONDS = 0.005


_TEMPORARY = re.compile(r"\.otlsv-[0-9a-f]{12}\.(tmp|old)")
_ABANDONED_SECONDS = 86_400


Writer = Callable[[BinaryIO], object]


class Lock(Enum):
    TAKEN = auto()
    BUSY = auto()
    UNSUPPORTED = auto()  # as on some network drives


class Draft:
    """The next state of a file: what was written to it, or absence if it was never opened."""

    def __init__(self, path: Path) -> None:
        self.target = Path(os.path.realpath(path))  # so that a link stays a link
        self._new = self.target.with_name(f".otlsv-{os.urandom(6).hex()}.tmp")
        self.backup = self._new.with_suffix(".old")
        self._file: BinaryIO | None = None
        self.backed_up = False
        self.rollback_failed = False  # it was committed, and could not be rolled back

    def open(self) -> BinaryIO:
        """The file stays open and locked, which tells other runs that this one is alive."""
        self._file = self._new.open("xb")
        if sys.platform != "win32":  # where being open is enough
            try_lock(self._file.fileno())
            _inherit_rights(self._file.fileno(), self.target)
        return self._file

    def back_up(self) -> None:
        """Keep the old file under a second name, so that its own is never missing."""
        if not self.target.exists():
            return
        try:
            os.link(self.target, self.backup)
        except OSError:  # a file system without hard links, or another user's file
            shutil.copy2(self.target, self.backup)
        self.backed_up = True

    def commit(self) -> None:
        if self._file is None:
            self.target.unlink(missing_ok=True)
        else:
            self._file.close()
            self._new.replace(self.target)

    def roll_back(self) -> None:
        """Undo a commit. If that fails, the backup is left for the user."""
        try:
            if self.backed_up:
                self.backup.replace(self.target)
            else:
                self.target.unlink(missing_ok=True)
        except OSError:
            self.rollback_failed = True

    def discard(self) -> None:
        with suppress(OSError):  # closing flushes, which fails again on a full disk
            if self._file is not None:
                self._file.close()
        for path in [self._new] if self.rollback_failed else [self._new, self.backup]:
            with suppress(OSError):
                path.unlink()


def write_together(writers: Mapping[Path, Writer | None]) -> None:
    """Write every file in full under a temporary name, and only then rename them all.

    A file whose writer is None is removed. Runs take turns to rename, so the last one's set stays.
    """
    drafts = {path: Draft(path) for path in writers}
    _check_distinct(drafts)
    with ExitStack() as cleanup:
        opened = []
        with _folders_locked(drafts) as folders:  # or a new draft could be taken for a stale one
            for folder in folders:
                clear_stale(folder)
            for path, write in writers.items():
                cleanup.callback(drafts[path].discard)
                if write is not None:
                    with _errors_naming(path):
                        opened.append((path, write, drafts[path].open()))
        for path, write, file in opened:
            with _errors_naming(path):
                write(file)
                _sync(file)
        with _folders_locked(drafts), _signals_deferred():
            _commit(drafts)
            cleanup.close()
    for folder in folders:
        _sync_folder(folder)


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.")


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Keep other runs from changing this folder, by a file that is there only meanwhile."""
    path = folder / ".otlsv.lock"
    deadline = time.monotonic() + WAIT_SECONDS
    while (descriptor := _try_lock_file(path)) is None:
        if time.monotonic() > deadline:
            raise InputError(
                f"{folder}: another run has been writing here for {WAIT_SECONDS:g} s. "
                "Resume or end that run, or choose another folder."
            )
        time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        # Nobody may hold a file that is removed. Windows sees to that, as it removes no open one.
        if sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            path.unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def try_lock(descriptor: int) -> Lock:
    """Lock an open file until it is closed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return Lock.BUSY if error.errno in (errno.EAGAIN, errno.EACCES) else Lock.UNSUPPORTED
    return Lock.TAKEN


def _try_lock_file(path: Path) -> int | None:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # it may be another user's
        try:
            descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
        except PermissionError:
            if os.path.lexists(path):
                return None
            raise
    with suppress(OSError):  # its last holder has just removed it
        free = try_lock(descriptor) is not Lock.BUSY
        if free and os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    os.close(descriptor)
    return None


def _inherit_rights(descriptor: int, target: Path) -> None:
    """Give a file the owner, group and mode of the one it replaces, as far as we may."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def clear_stale(folder: Path) -> None:
    """Remove what killed runs have left. The caller holds the folder's lock."""
    with suppress(OSError):  # a folder can be writable and yet not be listed
        for name in filter(_TEMPORARY.fullmatch, (path.name for path in folder.iterdir())):
            with suppress(OSError):
                if _is_stale(folder / name):
                    (folder / name).unlink()


def _is_stale(path: Path) -> bool:
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        return False
    if path.suffix == ".tmp":
        with path.open("r+b" if os.access(path, os.W_OK) else "rb") as file:
            if (lock := try_lock(file.fileno())) is not Lock.UNSUPPORTED:
                return lock is Lock.TAKEN
    # Only age can tell without locks. And a backup may be all that is left of a file.
    return time.time() > max(status.st_mtime, status.st_ctime) + _ABANDONED_SECONDS


def _check_distinct(drafts: Mapping[Path, Draft]) -> None:
    first: dict[Path, Path] = {}
    for path, draft in drafts.items():
        if (other := first.setdefault(draft.target, path)) != path:
            raise InputError(f"{path}: is the same file as {other}. Remove the link between them.")


def _commit(drafts: Mapping[Path, Draft]) -> None:
    for path in list(drafts)[:-1]:  # nothing can fail after the last
        with _errors_naming(path):
            drafts[path].back_up()
    done: list[Path] = []
    try:
        for path, draft in drafts.items():
            draft.commit()
            done.append(path)
    except OSError as error:
        for earlier in done:
            drafts[earlier].roll_back()
        raise InputError(
            f"{path}: cannot be replaced ({error.strerror}). Close any program that has it open, "
            f"such as Excel, and run again; or choose another name. {_describe_rollback(drafts)}"
        ) from None


def _describe_rollback(drafts: Mapping[Path, Draft]) -> str:
    rollback_failed = [
        f"{path} is new, and could not be put back: "
        + (f"the earlier one is {draft.backup}." if draft.backed_up else "remove it.")
        for path, draft in drafts.items()
        if draft.rollback_failed
    ]
    return " ".join(rollback_failed) or "No file was changed."


@contextmanager
def _folders_locked(drafts: Mapping[Path, Draft]) -> Iterator[list[Path]]:
    folders = {draft.target.parent: path for path, draft in drafts.items()}
    with ExitStack() as stack:
        for folder in sorted(folders):  # in one order, so that no two runs wait for each other
            with _errors_naming(folders[folder]):
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(folder_lock(folder))
        yield list(folders)


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(path, error) from None


def _sync(file: BinaryIO) -> None:
    """Without this, a power cut can leave the new name on an empty file."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # this file system cannot
            raise


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and termination, which would leave a mix of old and new files."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python handles signals in the main thread only
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda caught, _: received.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None  # None was set outside Python: it cannot go back
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)

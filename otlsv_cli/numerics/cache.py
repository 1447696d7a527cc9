"""Compiled code kept between runs, in place of Numba's own cache.

Numba's checks only the caller's file, and trusts whatever bytes it reads back. Here each entry is
one file, named by its fingerprint and sealed with a checksum. There is no index to fall out of
step, and whatever goes wrong costs a compilation.
"""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_KEPT_SECONDS = 30 * 86_400  # long enough for installations that share a folder not to fight
_SEAL_BYTES = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            entry = (folder / name).read_bytes()
            seal, code = entry[:_SEAL_BYTES], entry[_SEAL_BYTES:]
            if seal == _seal(name, code):  # LLVM aborts on damaged code, or else runs it
                return code
    return None


def save(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            _prune(folder, name.rpartition("-")[0])
        with suppress(OSError):
            _write(folder / name, _seal(name, code) + code)
            return


def writable_folder() -> Path | None:
    return next(filter(_is_writable, _folders()), None)


def _folders() -> Iterator[Path]:
    """A writable folder that the user chose is the only one, so an empty one is a fresh start."""
    if asked := os.environ.get("NUMBA_CACHE_DIR"):
        yield (chosen := Path(asked, "otlsv"))
        if _is_writable(chosen):
            return
    yield Path(__file__).parent / "__pycache__"
    yield _user_folder() / "numba" / "otlsv"


def _user_folder() -> Path:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111, as Path.home raises where there is none
    if sys.platform == "darwin":
        return home / "Library" / "Caches"
    setting = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(setting) or home / ".cache")


def _prune(folder: Path, stem: str) -> None:
    for path in folder.glob(f"{stem}-*.kernel*"):
        if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
            path.unlink()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _write(path: Path, entry: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.urandom(4).hex()}")
    try:
        draft.write_bytes(entry)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

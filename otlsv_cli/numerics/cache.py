"""Where compiled kernels are kept between runs.

Numba's cache cannot be shared as it is. It notices edits only to a kernel's own file, although the
machine code holds copies of the kernels that it calls and of the constants that they read. And it
runs whatever bytes it reads back. So each process gives Numba a temporary folder, and a kernel's
files are kept between runs as one zip archive, in a folder named by a hash of the sources.

An archive has checksums and is replaced in one step. One that is stale, damaged, being written by
another run or impossible to write therefore costs a compilation and nothing else.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import numba
import numpy as np

MAX_VERSIONS = 40  # folders of archives; an installation uses about five
_FOLDER_NAME = "otlsv-kernels"
_NUMERICS = Path(__file__).parent
_SETTINGS_WITHOUT_EFFECT = {"NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"}  # on the machine code


def source_folders(module_file: Path) -> list[Path]:
    """Return the folders from which a module's kernels may take kernels, constants and types."""
    return [module_file.parent, _NUMERICS]


@cache
def version_of(module_file: Path) -> str:
    """Return a hash of all that the machine code of a module's kernels depends on.

    Numba itself tells processors and argument types apart.
    """
    facts: list[object] = [sys.version, numba.__version__, np.__version__]
    for name, value in sorted(os.environ.items()):
        if name.startswith("NUMBA_") and name not in _SETTINGS_WITHOUT_EFFECT:
            facts.append((name, value))
    # After an upgrade under a running process, its modules are a mix of old and new ones.
    for folder in source_folders(module_file):
        facts += [_first_digest(folder), _digest(folder)]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _digest(folder: Path) -> str:
    sources = [(path.name, path.read_bytes()) for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(name.encode() + text for name, text in sources)).hexdigest()


_first_digest = cache(_digest)


def restore(archive: Path, folder: Path) -> None:
    """Unpack a sound copy of the archive, if there is one. Its path is relative to the cache."""
    for root in _roots():
        try:
            with ZipFile(root / archive) as packed:
                files = {Path(name).name: packed.read(name) for name in packed.namelist()}
        except Exception:  # a damaged archive raises errors of many kinds
            continue
        with suppress(OSError):
            os.utime(root / archive.parent)  # marks this version as in use
        with suppress(OSError):
            for name, content in files.items():
                (folder / "draft").write_bytes(content)  # Numba must not find half a file
                (folder / "draft").replace(folder / name)
        return


def save(archive: Path, folder: Path) -> None:
    """Pack Numba's files into the first place that takes them, or else do nothing."""
    for root in _roots():
        path = root / archive
        draft = path.with_suffix(f".{os.urandom(4).hex()}.draft")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with ZipFile(draft, "w", strict_timestamps=False) as packed:
                for file in folder.glob("*.nb[ci]"):
                    packed.write(file, file.name)
            draft.replace(path)
        except OSError:
            continue
        finally:
            with suppress(OSError):
                draft.unlink()
        _remove_old_versions(root)
        return


def writable_folder() -> Path | None:
    """Return the folder in which kernels will be saved, or None if there is none."""
    return next(filter(_is_writable, _roots()), None)


def _roots() -> Iterator[Path]:
    """Yield the places for the cache, best first.

    A writable folder that the user chose is the only one, so an empty one gives a fresh start.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _FOLDER_NAME)
        if _is_writable(Path(chosen, _FOLDER_NAME)):
            return
    yield _NUMERICS / "__pycache__" / _FOLDER_NAME
    yield _user_cache() / _FOLDER_NAME


def _user_cache() -> Path:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111, as Path.home raises where there is none
    if sys.platform == "darwin":
        return home / "Library" / "Caches"
    setting = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(setting) or home / ".cache")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _remove_old_versions(root: Path) -> None:
    with suppress(OSError):  # another run may be doing the same
        by_last_use = sorted(root.iterdir(), key=lambda version: version.stat().st_mtime)
        for version in by_last_use[:-MAX_VERSIONS]:
            shutil.rmtree(version)

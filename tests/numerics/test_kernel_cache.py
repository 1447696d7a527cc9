"""The cache never serves old code, and whatever is wrong with it costs only a compilation."""

import errno
import importlib
import os
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import numba
import pytest

from otlsv_cli.numerics import cache, fingerprint
from otlsv_cli.numerics.jit import on_compile

# The caller's file never changes, which is all that Numba's own cache looks at.
SOURCES = {
    "probe_caller": """
import probe_settings
from probe_callee import inner
from otlsv_cli.numerics.jit import kernel

@kernel
def outer(pair):
    return inner(pair.first) + probe_settings.SHIFT
""",
    "probe_callee": """
from probe_settings import SCALES
from otlsv_cli.numerics.jit import kernel

@kernel
def inner(x):
    return SCALES[0] * x
""",
    "probe_settings": """
from collections import namedtuple
import numpy as np

SCALES, SHIFT = np.array([2.0]), 100.0
Pair = namedtuple("Pair", "first second")
""",
}
RUN = """
import otlsv_cli, probe_caller, probe_settings
from otlsv_cli.numerics.jit import on_compile

assert "environment" in otlsv_cli.__file__
with on_compile(lambda: print("compiled")):
    print(probe_caller.outer(probe_settings.Pair(3.0, 5.0)))
"""


def edited(old="", new=""):
    return {f"{name}.py": text.replace(old, new) for name, text in SOURCES.items()}


def test_an_upgrade_of_an_installed_copy_gets_the_new_kernels(repository):
    venv.create("environment")
    python = Path("environment", "Scripts" if os.name == "nt" else "bin", "python").absolute()
    plain = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}

    def install(version, probes):
        name, info = f"otlsv-{version}-py3-none-any.whl", f"otlsv-{version}.dist-info"
        files = probes | {
            f"{info}/METADATA": f"Metadata-Version: 2.1\nName: otlsv\nVersion: {version}\n",
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        }
        for path in (repository / "otlsv_cli").rglob("*.py"):
            files[path.relative_to(repository).as_posix()] = path.read_bytes()
        files[f"{info}/RECORD"] = "".join(f"{file},,\n" for file in [*files, f"{info}/RECORD"])
        with zipfile.ZipFile(name, "w") as wheel:
            for file, content in files.items():
                wheel.writestr(file, content)
        words = ["--python", python, "install", "--quiet", "-U", "--no-index", "--no-compile", name]
        subprocess.run([sys.executable, "-m", "pip", *words], env=plain, check=True)

    def run():
        libraries = f"import sys; sys.path += {sys.path!r}"
        command = [python, "-c", libraries + RUN]
        return subprocess.check_output(command, env=plain, text=True).split()

    install("1", edited())
    run()
    assert run() == ["106.0"]
    install("2", edited("* x", "/ x"))
    assert list(Path("environment").rglob("probe_caller.outer-*")), "pip leaves the old entry"
    assert run() == ["compiled", str(2 / 3 + 100)]


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Import the probes afresh from a new folder, and return their value and if they compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    numba.config.reload_config()
    folders = (tmp_path / f"copy{n}" for n in range(99))

    def call(*edit):
        (folder := next(folders)).mkdir()
        for name, text in edited(*edit).items():
            (folder / name).write_text(text)
        monkeypatch.syspath_prepend(folder)
        compiled = []
        try:
            caller = importlib.import_module("probe_caller")
            with on_compile(lambda: compiled.append(True)):
                return caller.outer(caller.probe_settings.Pair(3.0, 5.0)), bool(compiled)
        finally:
            for name in SOURCES:
                sys.modules.pop(name, None)

    yield call
    monkeypatch.undo()
    numba.config.reload_config()


def entries():
    return sorted(Path("cache", "otlsv").iterdir())


@pytest.mark.parametrize(
    ("edit", "value"),
    [
        (("* x", "+ x"), 105),
        (("[2.0]", "[4.0]"), 112),
        (("100.0", "200.0"), 206),
        (("first second", "second first"), 110),
    ],
)
def test_an_edit_in_another_file_is_seen_and_equal_copies_share(run, edit, value):
    assert run() == (106, True)
    assert run(*edit) == (value, True)
    assert run() == (106, False)


def test_the_compiler_s_options_and_settings_count(run, monkeypatch):
    run()
    monkeypatch.setattr(fingerprint, "_TOOLS", [*fingerprint._TOOLS, "an edit to the lanes"])
    assert run() == (106, True)
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    numba.config.reload_config()
    assert run() == (106, True)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-50], lambda data: data[:900] + bytes(200) + data[1100:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_entry_costs_one_compilation(run, damage):
    run()
    for path in entries():
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(106, True), (106, False)]


def test_a_full_disk_costs_a_compilation_and_leaves_no_litter(run, monkeypatch):
    def fill(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [run(), run(), entries()] == [(106, True), (106, True), []]


def test_a_folder_that_cannot_be_written_gives_way_to_the_next(run, monkeypatch):
    Path("file").touch()
    monkeypatch.setattr(cache, "_folders", lambda: [Path("file", "below")])
    assert (run(), cache.writable_folder()) == ((106, True), None)
    monkeypatch.setattr(cache, "_folders", lambda: [Path("file", "below"), Path("spare")])
    assert [run(), run()] == [(106, True), (106, False)]


def test_entries_of_long_ago_make_way(run):
    run()
    old = entries()
    for path in old:
        os.utime(path, (0, 0))
    run("* x", "+ x")
    assert len(entries()) == len(old)
    assert not set(entries()) & set(old)

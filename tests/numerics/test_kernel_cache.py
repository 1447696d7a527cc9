"""The cache never serves old code, and whatever is wrong with it costs only a compilation."""

import ast
import importlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import venv
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba.core import event

from otlsv_cli.numerics import cache, jit
from otlsv_cli.progress import run_time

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
    assert list(Path("environment").rglob("probe_caller.outer.zip")), "pip leaves the old entry"
    assert run() == ["compiled", str(2 / 3 + 100)]


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Import the probes afresh from a new folder, and return their value and if they compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    folders = (tmp_path / f"copy{n}" for n in range(99))

    def call(*edit):
        monkeypatch.syspath_prepend(write_probes(next(folders), *edit))
        compiled = []
        try:
            caller = importlib.import_module("probe_caller")
            with jit.on_compile(lambda: compiled.append(True)):
                return caller.outer(caller.probe_settings.Pair(3.0, 5.0)), bool(compiled)
        finally:
            for name in SOURCES:
                sys.modules.pop(name, None)

    return call


def write_probes(folder, *edit):
    folder.mkdir(exist_ok=True)
    for name, text in edited(*edit).items():
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))  # some releases of Numba go by a file's time
    return folder


def cached_files():
    return sorted(path for path in Path("cache").rglob("*") if path.is_file())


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


def test_the_compiler_s_settings_count(run, monkeypatch):
    run()
    monkeypatch.setenv("NUMBA_FULL_TRACEBACKS", "0")
    assert run() == (106, True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda data: data[:-50],
        lambda data: data[:2000] + b"?" * 200 + data[2200:],
        lambda data: data[::-1],
    ],
    ids=["empty", "cut", "overwritten", "garbage"],
)
def test_a_damaged_entry_costs_one_compilation(run, damage):
    run()
    for path in cached_files():
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(106, True), (106, False)]


def test_a_full_disk_costs_a_compilation_and_leaves_no_litter(run, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "write", fail)
    assert [run(), run(), cached_files()] == [(106, True), (106, True), []]


def test_a_full_temporary_folder_costs_a_compilation(run, monkeypatch):
    monkeypatch.setattr(jit, "_temporary_folder", jit._temporary_folder.__wrapped__)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    assert [run(), run()] == [(106, True), (106, True)]


def test_a_folder_that_cannot_be_written_is_passed_over(run, monkeypatch):
    Path("file").touch()
    monkeypatch.setattr(cache, "_roots", lambda: [Path("file", "below")])
    assert (run(), cache.writable_folder()) == ((106, True), None)
    monkeypatch.setattr(cache, "_roots", lambda: [Path("file", "below"), Path("spare")])
    assert [run(), run()] == [(106, True), (106, False)]


def test_the_versions_used_longest_ago_are_removed(run, monkeypatch):
    monkeypatch.setattr(cache, "MAX_VERSIONS", 2)
    run()
    run("* x", "+ x")
    run()
    run("* x", "- x")
    assert len({path.parent for path in cached_files()}) == 2
    assert [run(), run("* x", "+ x")] == [(106, False), (105, True)]


def test_first_runs_side_by_side_agree_and_leave_no_temporary_files(monkeypatch):
    write_probes(Path())
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    monkeypatch.setenv("TMPDIR", temporary := tempfile.mkdtemp(dir="."))
    script = "import probe_caller as c; print(c.outer(c.probe_settings.Pair({}, 5)))"
    for _ in range(2):  # two argument types, which Numba lists in one file
        commands = [[sys.executable, "-c", script.format(first)] for first in (3, 0.25)]
        runs = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
        assert [float(each.communicate()[0]) for each in runs] == [106, 100.5]
    assert not list(Path(temporary).iterdir())


def test_a_process_that_imported_early_finds_what_another_has_compiled_since(run):
    write_probes(Path("early"))
    script = """
import probe_caller as c
from otlsv_cli.numerics.jit import on_compile
input("imported\\n")
with on_compile(lambda: print("compiled")):
    print(c.outer(c.probe_settings.Pair(3.0, 5.0)))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    early = subprocess.Popen([sys.executable, "-c", script], cwd="early", **pipes)
    assert early.stdout.readline() == "imported\n"
    run()
    assert early.communicate("\n")[0] == "106.0\n"


def test_the_clock_leaves_out_compilation(run):
    wall, own = time.perf_counter(), run_time()
    with jit.on_compile(lambda: time.sleep(1)):
        run()
    assert 0 < run_time() - own < time.perf_counter() - wall - 1


def test_ctrl_c_during_a_call_to_llvm_is_raised_after_it(run):
    sent = []

    class Interrupter(event.Listener):
        def on_start(self, _):
            if compiling and not sent:
                signal.raise_signal(signal.SIGINT)
                sent.append(True)

        def on_end(self, _):
            pass

    compiling, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            jit.on_compile(lambda: compiling.append(True)),
            event.install_listener("numba:llvm_lock", Interrupter()),
            pytest.raises(KeyboardInterrupt),
        ):
            run()
        assert sent
        assert run()[0] == 106
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_fresh_and_cached_kernels_give_the_same_digits(heston_file, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    script = f"""
from otlsv_cli import Trade, price
trade = Trade(product="knock_out", strike=100, upper=130, maturity=1)
print(price("{heston_file()}", [trade], method="mc", paths=4096)[0].price.hex())
"""
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert fresh == cached


def test_kernels_use_only_the_sources_that_their_version_is_a_hash_of(repository):
    modules = {path: bindings(path) for path in (repository / "otlsv_cli").rglob("*.py")}

    def follow(path, name, attribute, seen):
        """Note where `name.attribute` is defined, and likewise all that its definition reads."""
        node = modules[path].get(name)
        if node is None or (path, name, attribute) in seen:
            return
        seen.add((path, name, attribute))
        if not isinstance(node, ast.ImportFrom):
            # Of a named tuple, a kernel sees only the names of the fields.
            for inner in () if isinstance(node, ast.ClassDef) else names_read(node):
                follow(path, *inner, seen)
        elif node.module.startswith("otlsv_cli") and node.module != "otlsv_cli.arrays":
            [original] = (a.name for a in node.names if name == (a.asname or a.name))
            home = repository.joinpath(*node.module.split("."))
            if home / f"{original}.py" in modules:
                follow(home / f"{original}.py", attribute, None, seen)
            else:
                file = home / "__init__.py" if home.is_dir() else home.with_suffix(".py")
                follow(file, original, attribute, seen)

    kernels = [
        (path, name)
        for path, names in modules.items()
        for name, node in names.items()
        if "kernel" in map(ast.unparse, getattr(node, "decorator_list", ()))
    ]
    assert kernels
    for path, name in kernels:
        follow(path, name, None, seen := set())
        outside = {used for used in seen if used[0].parent not in cache.source_folders(path)}
        assert not outside, f"{name} in {path} would not be compiled again after an edit to these"


def bindings(path):
    """Map each top-level name of a module to the statement that binds it."""
    found = {}
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = node
        elif isinstance(node, ast.ImportFrom):
            found |= {alias.asname or alias.name: node for alias in node.names}
        else:
            names = (name for name in ast.walk(node) if isinstance(name, ast.Name))
            found |= {name.id: node for name in names if isinstance(name.ctx, ast.Store)}
    return found


def names_read(node):
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            yield part.id, None
        elif isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name):
            yield part.value.id, part.attr

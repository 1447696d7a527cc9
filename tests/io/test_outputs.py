import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from subprocess import PIPE

import pytest

from otlsv_cli import InputError
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.io.results import atomic as drafts
from otlsv_cli.io.results import atomic as locks
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.io.results.tables import COLUMNS, errors_csv

A = Path("a")


def contents():
    return {path.name: path.read_text() for path in Path().iterdir()}


def new(file):
    file.write(b"new")


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)],
)
def test_a_failure_while_writing_replaces_nothing(failure, seen):
    def fail(file):
        raise failure

    Path("a").write_text("old")
    with pytest.raises(seen):
        write_together({Path("a"): new, Path("b"): fail})
    assert contents() == {"a": "old"}


def test_ctrl_c_between_renames_waits_for_the_whole_set(monkeypatch):
    replace = Path.replace

    def replace_then_interrupt(self, target):
        replace(self, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", replace_then_interrupt)
    # A background job starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_together({Path("a"): new, Path("b"): new})
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents() == {"a": "new", "b": "new"}


def test_text_is_never_a_formula_and_numbers_keep_their_sign():
    row = QuoteFit(**dict.fromkeys(COLUMNS) | {"reason": "=1+1", "error_bp": -0.5})
    assert errors_csv([row]).splitlines()[1] == ",,,,,,,,-0.5,,,,'=1+1,,,"


def refuse(monkeypatch, blocked):
    """Fail as Windows does for a file that Excel has open."""
    replace = Path.replace

    def guarded(self, target):
        if blocked(self, target):
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", guarded)


def unsupported(*_):
    raise OSError(errno.ENOTSUP, "Operation not supported")


@pytest.mark.parametrize("links", [os.link, unsupported])
@pytest.mark.parametrize("busy", ["a", "b", "c"])
def test_a_failed_rename_changes_nothing(monkeypatch, busy, links):
    before = {"gone": "old", "a": "old a", "c": "old c"}
    for name, text in before.items():
        Path(name).write_text(text)
    monkeypatch.setattr(os, "link", links)
    refuse(monkeypatch, lambda _, target: target.name == busy)
    with pytest.raises(InputError, match=f"^{busy}: cannot be replaced.*Excel.*No file was"):
        write_together({Path("gone"): None} | {Path(name): new for name in "abc"})
    assert contents() == before


def test_a_file_that_cannot_be_put_back_is_named_and_kept(monkeypatch):
    Path("a").write_text("old")
    refuse(monkeypatch, lambda source, target: target.name == "b" or source.suffix == ".old")
    with pytest.raises(InputError, match=r"a is new.*the earlier one is") as caught:
        write_together({Path("a"): new, Path("b"): new})
    write_together({Path("c"): new})
    [backup] = Path().glob("*.old")
    assert (backup.read_text(), backup.name in str(caught.value)) == ("old", True)


def test_two_runs_at_once_leave_one_run_s_set(monkeypatch):
    replace, others = Path.replace, []

    def write(text):
        write_together({Path(name): lambda file: file.write(text) for name in "abc"})

    def let_another_in(self, target):
        replace(self, target)
        if not others:
            others.append(pool.submit(write, b"second"))
            wait(others, 0.3)

    monkeypatch.setattr(Path, "replace", let_another_in)
    with ThreadPoolExecutor(1) as pool:
        write(b"first")
        others[0].result()
    assert contents() == dict.fromkeys("abc", "second")


def test_a_folder_that_stays_locked_is_an_error_and_not_a_hang(monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.05)
    with locks.folder_lock(Path()), pytest.raises(InputError, match="another run"):
        write_together({Path("a"): new})
    assert contents() == {}


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
def test_modes_and_links_are_kept():
    Path("store").mkdir()
    for path, mode in ((Path("a"), 0o600), (Path("store/b"), 0o664)):
        path.write_text("old")
        path.chmod(mode)
    Path("b").symlink_to("store/b")
    Path("c").symlink_to("store/not_yet")
    write_together({Path(name): new for name in "abc"})
    assert [Path(name).stat().st_mode & 0o777 for name in "ab"] == [0o600, 0o664]
    assert [Path(name).is_symlink() for name in "abc"] == [False, True, True]
    assert {p.name: p.read_text() for p in Path("store").iterdir()} == {
        "b": "new",
        "not_yet": "new",
    }
    with pytest.raises(InputError, match="same file as b"):
        write_together({Path("b"): new, Path("store/b"): new})


def test_every_file_is_synced_in_full_before_any_is_renamed(monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda f: synced.append((os.fstat(f).st_size, A.exists())))
    write_together({A: new, Path("b"): new})
    assert synced[:2] == [(3, False)] * 2


def test_a_killed_run_s_drafts_are_cleared_and_a_live_run_s_are_not():
    stall = (
        "from pathlib import Path; from otlsv_cli.io.results.atomic import write_together;"
        "write_together({Path('x'): lambda _: 0, Path('y'): lambda _: input('writing\\n')})"
    )
    Path(".otlsv-mine.tmp").write_text("the user's")
    with subprocess.Popen([sys.executable, "-c", stall], stdin=PIPE, stdout=PIPE) as other:
        other.stdout.readline()
        write_together({A: new})
        assert len(list(Path().glob("*.tmp"))) == 3
        other.kill()
        other.wait()
    write_together({A: new})
    assert contents() == {"a": "new", ".otlsv-mine.tmp": "the user's"}


def test_without_locks_only_age_marks_a_draft_as_stale(monkeypatch):
    for module in (locks, drafts):
        monkeypatch.setattr(module, "try_lock", lambda _: locks.Lock.UNSUPPORTED)
    Path(".otlsv-0123456789ab.tmp").touch()
    write_together({A: new})
    assert len(contents()) == 2
    monkeypatch.setattr(drafts, "_ABANDONED_SECONDS", -1)
    write_together({A: new})
    assert contents() == {"a": "new"}


def test_the_report_changes_with_the_three_outputs(
    otlsv, write_config, solver_returns, monkeypatch
):
    solver_returns()
    monkeypatch.setattr("otlsv_cli.app.cli.calibrate.build_page", lambda _: b"page")
    refuse(monkeypatch, lambda _, target: target.suffix == ".html")
    result = otlsv("calibrate", write_config(), "--report", "out.html")
    assert (result.exit_code, "out.html: cannot be replaced" in result.stderr) == (2, True)
    assert set(contents()) == {"config.yaml", "quotes.csv"}

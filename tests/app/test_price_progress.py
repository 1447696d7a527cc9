"""What `price` shows while it works, and how it ends on Ctrl-C."""

import io
import json
import signal
import subprocess
import sys
from pathlib import Path
from threading import Event

import pytest

from otlsv_cli.app.cli import progress as bar
from otlsv_cli.progress import stage

# The program, with a line of progress as soon as there is any. A shell starts a background job
# deaf to Ctrl-C, and children inherit that.
TALKATIVE = """
import signal
from otlsv_cli.__main__ import main
from otlsv_cli.app.cli import progress as bar
signal.signal(signal.SIGINT, signal.default_int_handler)
bar._SECONDS_TO_LINE = bar._SECONDS_PER_LINE = 0.05
main()
"""
TOUCH = "--product", "one_touch", "--upper", 1.3, "--maturity", 0.2
ASIAN = "--product", "asian", "--strike", 1.25, "--maturity", 1, "--fixings", 4
ENDLESS = {  # by the stage in which each is interrupted
    "Exotics by PDE": ("--trades", "book.csv", "--accuracy", 1e-8, "--totals", "totals.csv"),
    "Monte Carlo": (*ASIAN, "--paths", 10**10, "--totals", "totals.csv"),
    "Vegas by quote": ("--trades", "book.csv", "--quote-vegas", "vegas.csv"),
}


class Terminal(io.StringIO):
    def __init__(self, awaited):
        super().__init__()
        self._awaited, self.seen = awaited, Event()

    def isatty(self):
        return True

    def write(self, text):
        if self._awaited in str(text):
            self.seen.set()
        return super().write(text)


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal("25% after"))
    monkeypatch.setattr(bar, "_SECONDS_TO_BAR", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    with bar.pricing_progress(quiet=False), stage("Counting", 4) as tally:
        tally.add()
        assert terminal.seen.wait(60)
    assert "Counting" in terminal.getvalue()
    assert terminal.getvalue().endswith("\x1b[2K")  # which wipes its line


@pytest.mark.parametrize(("pause", "flags"), [(600.0, ()), (0.0, ("--quiet",)), (0.0, ())])
def test_a_log_gets_lines_unless_quick_or_quiet(otlsv, eurusd, monkeypatch, pause, flags):
    monkeypatch.setattr(bar, "_SECONDS_TO_LINE", pause)
    result = otlsv("price", "--surface", eurusd[0], *TOUCH, "--json", *flags)
    assert 0 < json.loads(result.stdout)[0]["price"] < 1
    assert ("% after" in result.stderr) == (not pause and not flags)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_ends_each_stage_and_leaves_no_file(eurusd, repository, monkeypatch, name):
    rows = (f"no_touch,1,{1.4 + n % 4 / 100}" for n in range(200))
    Path("book.csv").write_text("\n".join(["product,maturity,upper", *rows]))
    monkeypatch.setenv("PYTHONPATH", str(repository))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    words = sys.executable, "-c", TALKATIVE, "price", "--surface", eurusd[0], *ENDLESS[name]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, words)), **streams) as process:
        try:
            assert any(line.startswith(name) for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert process.stderr.read().endswith("Interrupted.\n")
        finally:
            process.kill()
    assert [path.name for path in Path().iterdir()] == ["book.csv"]

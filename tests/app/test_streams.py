"""The program itself, with standard streams that are closed, full or not Unicode."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="redirects with a shell")


def run(words, stdout=subprocess.PIPE, **variables):
    command = ["sh", "-c", f'exec "$0" -m otlsv_cli {words}', sys.executable]
    env = os.environ | variables
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=env, check=False)


@pytest.fixture
def unread():
    """A pipe whose reader has left."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize(
    ("redirection", "code"),
    [("2>&1", 0), (">&- 2>&-", 0), pytest.param(">/dev/full 2>&1", 2, marks=needs_full_device)],
)
def test_the_calibration_is_saved_whatever_becomes_of_the_streams(
    write_config, unread, redirection, code
):
    assert run(f"calibrate {write_config()} {redirection}", unread).returncode == code
    assert json.loads(Path("out.summary.json").read_text())["status"] == "calibrated"


@needs_full_device
@pytest.mark.parametrize("words", ["--help", "--version", "check config.yaml --json"])
def test_a_full_output_is_one_message_and_a_closed_one_is_none(write_config, unread, words):
    write_config()
    full, closed = run(f"{words} >/dev/full"), run(words, unread)
    assert full.returncode == 2
    assert full.stderr.startswith(b"error: standard output cannot be written (No space left")
    assert full.stderr.count(b"\n") == 1
    assert (closed.returncode, closed.stderr) == (0, b"")


def test_csv_is_utf8_on_any_console(heston_file):
    text = "id,product,type,strike,maturity\nné-円,european,call,100,1\n"
    Path("book.csv").write_text(text, encoding="utf-8")
    words = f"price --surface {heston_file()} --trades book.csv --csv"
    assert "\nné-円,".encode() in run(words, PYTHONIOENCODING="cp1252").stdout


@pytest.mark.parametrize("command", ["calibrate", "check", "batch", "price", "report", "export"])
def test_a_missing_argument_is_a_message(otlsv, command):
    result = otlsv(command)
    assert (result.exit_code, "Missing" in result.stderr) == (2, True)

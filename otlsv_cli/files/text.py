"""Reading a text file, and wording what is wrong with one."""

import codecs
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path

from otlsv_cli.errors import InputError

_PROBLEMS_SHOWN = 10


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.")


def all_problems(problems: Sequence[str]) -> InputError:
    """Return one error for many problems, so that a file is mended in one go."""
    lines = list(problems[:_PROBLEMS_SHOWN])
    if len(problems) > len(lines):
        lines.append(f"... and {len(problems) - len(lines)} more.")
    return InputError("\n".join(lines))


def nearest(word: str, known: Iterable[str]) -> str | None:
    matches = get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return matches[0] if matches else None

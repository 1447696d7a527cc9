"""Reading a text file, and wording what is wrong with one."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

from otlsv_cli.errors import InputError

# MERGED files.limits
# The largest inputs accepted: far above real use, and checked before memory is taken.

MEGABYTE = 2**20

LARGEST_CONFIG = 1 * MEGABYTE
DEEPEST_YAML = 20
MOST_YAML_ALIASES = 100
MOST_YAML_VALUES = 100_000  # with every alias written out

LARGEST_TABLE = 100 * MEGABYTE
LARGEST_UNPACKED_WORKBOOK = 300 * MEGABYTE
MOST_ROWS = 500_000
MOST_CELLS = 20_000_000
LARGEST_UNPACKED_PARQUET = 300 * MEGABYTE
DEEPEST_JSON = 20
MOST_JSON_CONTAINERS = 3_000_000  # objects and arrays

MOST_SLICE_NODES = 500_000  # x_nodes * v_nodes
LARGEST_UNPACKED_SURFACE = 2048 * MEGABYTE


# MERGED files.text

_PROBLEMS_SHOWN, _PLACES_SHOWN = 10, 3
_PLACED = re.compile(r"(?P<file>.*?), (?P<place>(?:line|record) \d+.*?): (?P<cause>.*)", re.DOTALL)
_VALUE = re.compile(r"'[^']*'|[-\d.]*\d")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark starts this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPES_TO_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_SUPPLIED: ContextVar[Mapping[str, bytes] | None] = ContextVar("supplied", default=None)


@contextmanager
def supplied(files: Mapping[str, bytes]) -> Iterator[None]:
    """Serve this thread's reads from these contents, by POSIX path, and never from the disk."""
    token = _SUPPLIED.set(files)
    try:
        yield
    finally:
        _SUPPLIED.reset(token)


def read_bytes(path: Path, limit: int) -> bytes:
    if (files := _SUPPLIED.get()) is not None:
        return files[path.as_posix()]
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            too_large = path.stat().st_size > limit or len(data := file.read(limit + 1)) > limit
    except OSError as error:
        raise unreadable(path, error) from None
    if too_large:
        raise InputError(
            f"{path}: the file is over the limit of {limit // MEGABYTE} MB. "
            "Check that it is the right one, and cut it to what is needed."
        )
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Return the text, with plain line ends and no code fence. Every line keeps its number.

    Bytes that are not UTF-8 are read as cp1252. Numbers, dates and separators are the same in
    every legacy code page, so a wrong one can garble only names.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(codec or "utf-8")
    except UnicodeError:
        if codec:
            raise InputError(f"{name}: not valid {codec} text. Save it as UTF-8.") from None
        text = data.decode("utf-8", "surrogateescape").translate(_ESCAPES_TO_CP1252)
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return _CODE_FENCE.sub("", text) if "```" in text else text


def is_legacy(data: bytes) -> bool:
    """Whether `decode`, given no encoding, has to fall back on cp1252."""
    if data.startswith(tuple(_MARKS)) or _unmarked_utf16(data):
        return False
    return data.decode("utf-8", "ignore").encode() != data


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:200]
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if len(start) >= 8 and high_bytes.count(0) > 0.8 * len(high_bytes):
            return codec
    return None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.")


def all_problems(problems: Sequence[str]) -> InputError:
    """Return one error for many problems, so that a file is mended in one go."""
    kinds: dict[object, list[str]] = {}
    for i, problem in enumerate(problems):
        found = _PLACED.fullmatch(problem)
        kind = (found["file"], _VALUE.sub("", found["cause"])) if found else i
        kinds.setdefault(kind, []).append(problem)
    reports = [report for alike in kinds.values() for report in _reports(alike)]
    lines = [text for text, _ in reports[:_PROBLEMS_SHOWN]]
    if others := sum(count for _, count in reports[_PROBLEMS_SHOWN:]):
        lines.append(f"... and {others} more.")
    return InputError("\n".join(lines))


def _reports(alike: Sequence[str]) -> list[tuple[str, int]]:
    """Word problems of one kind, each with how many it stands for. A few that differ stay apart."""
    parts = [found for problem in alike if (found := _PLACED.fullmatch(problem))]
    is_same = len({found["cause"] for found in parts}) == 1
    if len(alike) == 1 or (not is_same and len(alike) <= _PLACES_SHOWN):
        return [(problem, 1) for problem in alike]
    places = [found["place"] for found in parts[1 : 1 + _PLACES_SHOWN]]
    places += ["..."] if len(alike) > 1 + _PLACES_SHOWN else []
    again = f"{'The same' if is_same else 'The like'} at {'; '.join(places)}"
    return [(f"{alike[0]} {again} ({len(alike):,} in all).", len(alike))]


def nearest(word: str, known: Iterable[str]) -> str | None:
    matches = get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return matches[0] if matches else None


# MERGED files.doubt
# The error for what a file leaves open and one line of config settles.

_CHOICES_SHOWN = 6
_MOVE_THE_NAME = " The file's name then goes under `file:`."


class DoubtError(InputError):
    """Its parts stay apart, so that `otlsv init` can write them as commented lines."""

    def __init__(
        self, place: str, cause: str, key: str, choices: Sequence[str], is_bare: bool = False
    ) -> None:
        """`is_bare` if the config has only a file's name after `quotes:`."""
        self.is_bare = is_bare
        self.place, self.cause, self.key, self.choices = place, cause, key, tuple(choices)
        *_, section, name = key.split(".")
        super().__init__(
            f"{place}: {cause}. Set {key} in the config: under `{section}:` write "
            f"`{name}: {self.as_yaml(self.choices[0])}`"
            + (
                f", or else {listing([*map(self.as_yaml, self.choices[1:])])}."
                if self.choices[1:]
                else "."
            )
            + (_MOVE_THE_NAME if is_bare and section == "quotes" else "")
        )

    def as_yaml(self, choice: str) -> str:
        """A ticker may need quotation marks: YAML takes ON for true, and 0700 for octal."""
        return scalar(choice) if self.key == "quotes.underlying" else choice

    def __reduce__(self) -> tuple[type["DoubtError"], tuple[object, ...]]:
        """Survive the trip from a worker process."""
        return DoubtError, (self.place, self.cause, self.key, self.choices, self.is_bare)


def scalar(text: str) -> str:
    """Return text as YAML that reads back as the same text."""
    import yaml  # late: pricing has no other use for it

    is_plain = re.fullmatch(r"[A-Za-z_./][\w./-]*", text) and yaml.safe_load(text) == text
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def listing(items: Sequence[str]) -> str:
    if len(items) > _CHOICES_SHOWN:
        items = [*items[: _CHOICES_SHOWN - 2], "...", items[-1]]
    return ", ".join(items)

"""Reading and decoding a file, and the error for a file that can be read in several ways."""

import codecs
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import BinaryIO

from otlsv_cli.errors import InputError, listing

MEGABYTE = 2**20

_BYTE_ORDER_MARKS = {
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


class AmbiguousInputError(InputError):
    """The input can be read in several ways, and one key of the config would say which.

    The parts of the message are kept, so that `otlsv init` can write them as commented lines.
    """

    def __init__(
        self, place: str, cause: str, key: str, choices: Sequence[str], advice: str = ""
    ) -> None:
        self.place, self.cause, self.key, self.choices = place, cause, key, tuple(choices)
        self.advice = advice
        *_, section, name = key.split(".")
        first, *others = map(self.as_yaml, choices)
        or_else = f", or else {listing(others)}" if others else ""
        cure = f"Set {key} in the config: under `{section}:` write `{name}: {first}`{or_else}."
        super().__init__(f"{place}: {cause}. {cure} {advice}".rstrip())

    def as_yaml(self, choice: str) -> str:
        """Return a choice as it is written in a config. YAML takes the ticker ON for true."""
        return scalar(choice) if self.key == "quotes.underlying" else choice

    def __reduce__(self) -> tuple[type["AmbiguousInputError"], tuple[object, ...]]:
        """Let it be pickled by a worker process."""
        return type(self), (self.place, self.cause, self.key, self.choices, self.advice)


@contextmanager
def supplied(files: Mapping[str, bytes]) -> Iterator[None]:
    """Serve this thread's reads from these contents, by POSIX path, and never from the disk."""
    token = _SUPPLIED.set(files)
    try:
        yield
    finally:
        _SUPPLIED.reset(token)


def open_binary(path: Path) -> BinaryIO:
    if (files := _SUPPLIED.get()) is not None:
        return io.BytesIO(files[path.as_posix()])
    return path.open("rb")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open_binary(path) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > limit:
        raise InputError(
            f"{path}: the file is over the limit of {limit // MEGABYTE} MB. "
            "Check that it is the right one, and cut it to what is needed."
        )
    return data


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.")


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Return the text, with plain line ends and no code fence. Every line keeps its number.

    Bytes that are not UTF-8 are read as cp1252. Numbers, dates and separators are the same in
    every legacy code page, so a wrong one can garble only names.
    """
    marked = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    codec = next(marked, None) or encoding or _unmarked_utf16(data)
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
    if data.startswith(tuple(_BYTE_ORDER_MARKS)) or _unmarked_utf16(data):
        return False
    return data.decode("utf-8", "ignore").encode() != data


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:200]
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if len(start) >= 8 and high_bytes.count(0) > 0.8 * len(high_bytes):
            return codec
    return None


def nearest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that this one may be a misspelling of."""
    matches = get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return matches[0] if matches else None


def scalar(text: str) -> str:
    """Return text as a YAML scalar that reads back as the same text."""
    import yaml  # pricing has no other use for it

    is_plain = re.fullmatch(r"[A-Za-z_./][\w./-]*", text) and yaml.safe_load(text) == text
    return text if is_plain else json.dumps(text, ensure_ascii=False)

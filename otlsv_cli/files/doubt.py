"""The error for what a file leaves open and one line of config settles."""

import json
import re
from collections.abc import Sequence

from otlsv_cli.errors import InputError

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

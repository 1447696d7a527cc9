"""The error for what a file leaves open and one line of config settles."""

from collections.abc import Sequence

from otlsv_cli.errors import InputError

_CHOICES_SHOWN = 6


class DoubtError(InputError):
    """Its parts stay apart, so that `otlsv init` can write them as commented lines."""

    def __init__(self, place: str, cause: str, key: str, choices: Sequence[str]) -> None:
        self.place, self.cause, self.key, self.choices = place, cause, key, tuple(choices)
        section, name = key.split(".")
        super().__init__(
            f"{place}: {cause}. Set {key} in the config: under `{section}:` write "
            f"`{name}: {self.choices[0]}`"
            + (f", or else {listing(self.choices[1:])}." if self.choices[1:] else ".")
            + (" The file's name then goes under `file:`." if section == "quotes" else "")
        )

    def __reduce__(self) -> tuple[type["DoubtError"], tuple[object, ...]]:
        """Survive the trip from a worker process."""
        return DoubtError, (self.place, self.cause, self.key, self.choices)


def listing(items: Sequence[str]) -> str:
    if len(items) > _CHOICES_SHOWN:
        items = [*items[: _CHOICES_SHOWN - 2], "...", items[-1]]
    return ", ".join(items)

"""The exceptions that otlsv raises on purpose, and help in wording them."""

import re
from collections.abc import Sequence

_MAX_ITEMS_LISTED = 6
_MAX_PROBLEMS_SHOWN = 10
_MAX_PLACES_SHOWN = 3
_PROBLEM_IN_ROW = re.compile(
    r"(?P<table>.*?), (?P<place>(?:line|record|row) \d+.*?): (?P<cause>.*)", re.DOTALL
)
_VALUE = re.compile(r"'[^']*'|[-\d.]*\d")


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure."""


class SolverError(RuntimeError):
    """A numerical solve gave no number that can be trusted."""


class SurfaceError(SolverError):
    """An engine cannot solve this surface, whatever the trade."""


def listing(items: Sequence[str]) -> str:
    """Join the items with commas. Of a long list, show the first few and the last."""
    if len(items) > _MAX_ITEMS_LISTED:
        items = [*items[: _MAX_ITEMS_LISTED - 2], "...", items[-1]]
    return ", ".join(items)


def all_problems(problems: Sequence[str]) -> InputError:
    """Return one error for many problems, so that the user can correct them all in one go.

    Problems in one table that differ only in their rows and values are reported together.
    """
    groups: dict[object, list[str]] = {}
    for i, problem in enumerate(problems):
        found = _PROBLEM_IN_ROW.fullmatch(problem)
        kind = (found["table"], _VALUE.sub("", found["cause"])) if found else i
        groups.setdefault(kind, []).append(problem)
    reports = [report for group in groups.values() for report in _summarise(group)]
    lines = [text for text, _ in reports[:_MAX_PROBLEMS_SHOWN]]
    if others := sum(count for _, count in reports[_MAX_PROBLEMS_SHOWN:]):
        lines.append(f"... and {others} more.")
    return InputError("\n".join(lines))


def _summarise(group: Sequence[str]) -> list[tuple[str, int]]:
    """Return the messages for problems of one kind, each with the number that it covers."""
    parts = [found for problem in group if (found := _PROBLEM_IN_ROW.fullmatch(problem))]
    is_same = len({found["cause"] for found in parts}) == 1
    if len(group) == 1 or (not is_same and len(group) <= _MAX_PLACES_SHOWN):
        return [(problem, 1) for problem in group]
    places = [found["place"] for found in parts[1 : 1 + _MAX_PLACES_SHOWN]]
    places += ["..."] if len(group) > 1 + _MAX_PLACES_SHOWN else []
    again = f"{'The same' if is_same else 'Similar problems'} at {'; '.join(places)}"
    return [(f"{group[0]} {again} ({len(group):,} in all).", len(group))]

"""A flag for each term that a product declares."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any, TypeVar

import typer

from otlsv_cli.products.parts.terms import SHARED, Term, Terms
from otlsv_cli.products.table import PRODUCTS, TERMS

Command = TypeVar("Command", bound=Callable[..., None])

_NAMES = [name + " (the default)" * (name == Terms.product) for name in PRODUCTS]
PRODUCT_HELP = f"{', '.join(_NAMES[:-1])} or {_NAMES[-1]}."


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_term_flags(command: Command) -> Command:
    """Show Typer the command's `**terms` as one option each, after `--product`."""
    signature = inspect.signature(command)
    *own, _ = signature.parameters.values()
    place = list(signature.parameters).index("product") + 1
    own[place:place] = map(_parameter, TERMS.values())
    command.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return command


def _parameter(term: Term) -> inspect.Parameter:
    # Text is read as a cell is, since it may be a percentage, a date or a frequency.
    typed = None if term.words else float if term in SHARED and term.kind == "amount" else str
    kind: Any = typed or StrEnum(term.name, {word: word for word in term.words})
    option = typer.Option(
        flag_of(term.name), metavar=term.metavar, help=term.help, case_sensitive=False
    )
    return inspect.Parameter(
        term.name,
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
        default=None,
        annotation=Annotated[kind | None, option],
    )

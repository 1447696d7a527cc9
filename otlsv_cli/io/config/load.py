"""From a config file or mapping to checked market data and settings."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from difflib import get_close_matches
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from otlsv_cli.calibration.market.job import Settings
from otlsv_cli.calibration.settings import MAX_GRID_NODES, GridSettings, Reference, SolverSettings
from otlsv_cli.dates.calendars import FxPair
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.config.schema import (
    TAGS,
    CashDividendSection,
    ClockSection,
    ConfigSchema,
    CurveSection,
    EventSection,
    ExoticSection,
)
from otlsv_cli.io.config.sections import QuotesSection, Section
from otlsv_cli.io.config.yaml_file import Document, KeyPath, read_yaml
from otlsv_cli.io.tables.cells import is_number
from otlsv_cli.io.tables.in_memory import as_table, is_array, is_table
from otlsv_cli.io.tables.table import Table, TableSource
from otlsv_cli.io.text import nearest
from otlsv_cli.market.curves import Curve, PartialMarket

_RULES: ContextVar[type[PurePath]] = ContextVar("path_rules", default=PurePath)


_SYNONYMS: dict[KeyPath, str] = {("heston", "rho"): "eta_bar", ("heston", "sigma"): "xi"}
_NESTED_TABLES: tuple[tuple[str, str, type[Section]], ...] = (
    ("market", "cash_dividends", CashDividendSection),
    ("clock", "events", EventSection),
)

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
Listed = tuple[tuple[str, dict[str, str]], ...]  # the place of each item, and its keys as text


@dataclass(frozen=True, eq=False)
class Config:
    name: str  # what messages call it
    market: PartialMarket  # its cash is filled in later, since ex dates count from the valuation
    cash_dividends: TableSource | Listed
    valuation_date: date | None
    pair: FxPair | None
    quote_file: TableSource
    quotes: QuotesSection  # how to read that file
    has_quotes_section: bool  # and not only the file's name
    exotics: TableSource | Listed
    clock: ClockSection | None
    events: TableSource | Listed  # of that clock
    settings: Settings
    heston_file: Path | None  # an earlier surface, whose reference replaces that of the settings
    states_mixing: bool
    output: Path | None
    inputs: tuple[Path, ...]  # the files that no output may replace

    @property
    def as_of(self) -> ValuationTime | None:
        """The valuation as the config states it. A quote file may know more."""
        day = self.valuation_date
        return ValuationTime(day, self.quotes.time_of_day) if day else None


def load_config(source: ConfigSource) -> Config:
    """Paths in a file are relative to its folder; those in a mapping, to the current one."""
    tables: dict[str, Table] = {}
    if isinstance(source, Mapping):
        source, tables = _take_tables(source)
        document, path, files = Document("config", _plain(source)), Path(), []
    else:
        path = Path(source)
        document, files = read_yaml(path), [path]
    try:
        schema = ConfigSchema.model_validate(document.data)
    except ValidationError as error:
        # A misspelt key comes first, since it explains the missing one.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        raise all_problems([_describe(detail, document) for detail in details]) from None
    market, data = schema.market, document.data
    quote_file = tables.get("quotes") or beside(path, schema.quotes.file)
    exotics = tables.get("exotics") or _file_or_list(schema.exotics, ["exotics"], document, path)
    cash = tables.get("cash_dividends") or _file_or_list(
        market.cash_dividends, ["market", "cash_dividends"], document, path
    )
    events = tables.get("events") or _file_or_list(
        schema.clock.events, ["clock", "events"], document, path
    )
    files += [file for file in (quote_file, exotics, cash, events) if isinstance(file, Path)]
    return Config(
        name=document.name,
        market=PartialMarket(
            market.spot,
            _curve(market.rate),
            _curve(market.dividend),
            pays_no_cash=market.cash_dividends == [],
        ),
        cash_dividends=cash,
        valuation_date=market.valuation_date,
        pair=market.fx_pair(),
        quote_file=quote_file,
        quotes=schema.quotes,
        has_quotes_section=isinstance(data, Mapping) and isinstance(data["quotes"], Mapping),
        exotics=exotics,
        clock=schema.clock if "clock" in schema.model_fields_set else None,
        events=events,
        settings=_settings(schema),
        heston_file=beside(path, schema.heston) if isinstance(schema.heston, str) else None,
        states_mixing="mixing" in schema.model_fields_set,
        output=None if schema.output is None else beside(path, schema.output),
        inputs=tuple(file.absolute() for file in files),
    )


def beside(config: Path, name: str) -> Path:
    """Return the file that a config names. A relative name starts from the config's folder."""
    return Path((_RULES.get()(config.as_posix()).parent / name).as_posix())


@contextmanager
def paths_as_on(*, windows: bool) -> Iterator[None]:
    """Read this thread's configs as the machine that sent them does, drives and backslashes too."""
    token = _RULES.set(PureWindowsPath if windows else PurePosixPath)
    try:
        yield
    finally:
        _RULES.reset(token)


def _settings(schema: ConfigSchema) -> Settings:
    mixing = Reference.mixing if schema.mixing == "fit" else schema.mixing
    heston = {} if isinstance(schema.heston, str) else schema.heston.model_dump()
    return Settings(
        reference=Reference(**heston, mixing=mixing),
        grid=GridSettings(**schema.grid.model_dump()),
        solver=SolverSettings(model=schema.model, **schema.solver.model_dump()),
        fits_mixing=schema.mixing == "fit",
        matches_exotics=schema.match_exotics,
        horizon=schema.horizon,
        noise_bp=schema.quotes.noise_bp,
        checks_exercise="exercise" not in schema.quotes.model_fields_set,
        config=schema.model_dump(mode="json", exclude={"clock"} - schema.model_fields_set),
    )


def check_grid_size(config: Config, maturities: int) -> None:
    """Refuse a grid that is too large whatever is chosen for the sizes left out."""
    grid = config.settings.grid
    nodes = (grid.x_nodes or 1) * (grid.v_nodes or 1) * (grid.steps_per_maturity or 1) * maturities
    if nodes > MAX_GRID_NODES:
        raise InputError(
            f"{config.name}: grid: {maturities} maturities make {nodes:,} nodes, over the limit "
            f"of {MAX_GRID_NODES:,}. Lower x_nodes, v_nodes or steps_per_maturity."
        )


def _take_tables(config: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Table]]:
    """Return a copy of a caller's config with each table's name in its place, and the tables."""
    copy = {key: dict(item) if isinstance(item, Mapping) else item for key, item in config.items()}
    tables = {}

    def take(section: dict[str, Any], key: str, role: str) -> None:
        if is_table(section.get(key)):
            tables[role] = as_table(section[key], f"the {role.replace('_', ' ')} table")
            section[key] = tables[role].name
        elif is_array(given := section.get(key)) and not isinstance(given, list | tuple):
            raise InputError(
                f"config: {key}: a {type(given).__name__} is not a table, as it has no named "
                "columns. Pass a DataFrame, a mapping of columns or a list of dicts."
            )

    if _is_quotes_section(copy.get("quotes")):
        take(copy["quotes"], "file", "quotes")
    else:
        take(copy, "quotes", "quotes")
    if not _is_own_list(copy.get("exotics"), ExoticSection):
        take(copy, "exotics", "exotics")
    for name, key, kind in _NESTED_TABLES:
        section = copy.get(name)
        if isinstance(section, dict) and not _is_own_list(section.get(key), kind):
            take(section, key, key)
    return copy, tables


def _is_quotes_section(value: object) -> bool:
    """Tell the section, which names a file or holds a table, from a mapping of columns."""
    if not isinstance(value, dict):
        return False
    if "file" in value and (is_table(value["file"]) or not is_array(value["file"])):
        return True
    return not any(is_array(value[key]) for key in value.keys() - QuotesSection.model_fields.keys())


def _is_own_list(value: object, item: type[Section]) -> bool:
    """Whether a list is written as in a config file, whose own checks then apply.

    A list of dicts with other keys or other types of value is a table. But a key that looks
    misspelt keeps it a config's list, so that the key is refused and not just left unread.
    """
    if not isinstance(value, list | tuple):
        return False
    errors = []
    for keys in value:
        try:
            item.model_validate(_plain(keys))
        except ValidationError as error:
            errors += error.errors()
    unknown = {str(e["loc"][0]).lower() for e in errors if e["type"] == "extra_forbidden"}
    known = list(item.model_fields)
    if any(get_close_matches(key, known, cutoff=0.8) for key in unknown.difference(known)):
        return True
    return not unknown and not any(e["type"].endswith(("_type", "finite_number")) for e in errors)


def _plain(value: object) -> object:
    """Turn what Python callers hold into what YAML would have given."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.datetime64 | np.timedelta64) and isinstance(value.item(), int):
        return value  # as a bare count, it would lose its unit
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _file_or_list(
    given: str | Sequence[Section] | None, keys: list[str], document: Document, path: Path
) -> Path | Listed:
    if isinstance(given, str):
        return beside(path, given)
    return tuple(
        (
            f"{document.place((*keys, i))}: {'.'.join(keys)}[{i}]",
            {key: str(value) for key, value in item.model_dump(exclude_none=True).items()},
        )
        for i, item in enumerate(given or ())
    )


def _curve(section: CurveSection | None) -> Curve | None:
    if section is None:
        return None
    return Curve(np.array(section.tenors, float), np.array(section.values, float))


def _describe(detail: ErrorDetails, document: Document) -> str:
    keys, kind = [key for key in detail["loc"] if key not in TAGS], detail["type"]
    if kind in ("extra_forbidden", "invalid_key"):
        known = _keys_under(keys[:-1])
        guess = nearest(_SYNONYMS.get(tuple(keys), str(keys[-1])), known)
        cure = f"Did you mean {guess}?" if guess else f"The keys here are {', '.join(known)}."
        cause = f"unknown key. {cure}"
    elif kind == "missing":
        cause = "missing. Add it."
    elif kind == "model_type":
        cause = f"not a mapping. Write `key: value` with the keys {', '.join(_keys_under(keys))}."
    elif kind in ("float_type", "int_type") and _is_number_as_text(detail["input"]):
        cause = f"{detail['input']!r:.40} is text. Write a bare number like 1234.5, unquoted."
    elif kind == "value_error":
        cause = detail["msg"].removeprefix("Value error, ") + "."
    else:
        rule = detail["msg"].replace("Input should", "It should")
        cause = f"{detail['input']!r:.40} is not allowed. {rule}."
    name = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
    return ": ".join(filter(None, (document.place(keys), name, cause)))


def _is_number_as_text(value: object) -> bool:
    return isinstance(value, str) and is_number(value)


def _section_at(keys: KeyPath) -> type[Section] | None:
    section: type[Section] = ConfigSchema
    for i, key in enumerate(keys):
        # An item of a list, or a currency of `holidays`, has the section of the whole.
        if isinstance(key, int) or (i and keys[i - 1] == "holidays"):
            continue
        field = section.model_fields.get(key)
        inner = _sections_in(field.annotation) if field else []
        if not inner:
            return None
        section = inner[0]
    return section


def _sections_in(kind: object) -> list[type[Section]]:
    if isinstance(kind, type) and issubclass(kind, Section):
        return [kind]
    return [section for part in get_args(kind) for section in _sections_in(part)]


def _keys_under(keys: KeyPath) -> list[str]:
    section = _section_at(keys)
    return list(section.model_fields) if section else []

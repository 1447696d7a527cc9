"""Drafting a config from what a quote file shows."""

import os
import re
import textwrap
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from otlsv_cli.app.check import proposal_lines, propose_dividends
from otlsv_cli.cleaning.prepare import find_noise, inspect_quotes
from otlsv_cli.cleaning.price_checks import AMERICAN_SETTING
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.layout import Questions
from otlsv_cli.io.quotes.quote_file import questions_before_reading, read_quotes
from otlsv_cli.io.results.atomic import unwritable
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.text import AmbiguousInputError, scalar
from otlsv_cli.market.curves import PartialMarket
from otlsv_cli.market.quotes import Quotes

# Values with which reading can go on to the next doubt. They never reach the config.
_STAND_INS = {"YYYY-MM-DD": "2000-01-01", "NUMBER": "1"}
_ENDING = """
# The reference model is fitted to the quotes. Any parameter that you give is held fixed.
# heston: {kappa: 1.5, theta: 0.04, xi: 0.5, eta_bar: -0.5, v0: 0.04}
# mixing: 1.0                # scales xi and eta_bar; 0 is a local-volatility model
# exotics: touches.csv       # touch or barrier quotes, to which `mixing: fit` fits the mixing
# match_exotics: true        # then move the model until it matches each of them
# output: out.npz
"""


@dataclass
class Draft:
    path: Path
    open_points: list[str] = field(default_factory=list)  # what the user must still settle
    warnings: list[str] = field(default_factory=list)  # as `check` would give them


@dataclass
class _Survey:
    doubts: list[AmbiguousInputError] = field(default_factory=list)
    quotes: Quotes | None = None
    questions: Questions | None = None  # of a layout that cannot be read until they are answered
    failure: InputError | None = None


def write_example(out: Path | None) -> tuple[Path, Path]:
    """Write the example's config, and its quotes beside it."""
    config = out or Path("example.yaml")
    quotes = config.with_name(f"{config.stem}_quotes.csv")
    folder = files("otlsv_cli") / "example"
    text = (folder / "config.yaml").read_text(encoding="utf-8")
    _create(
        {
            config: text.replace("quotes.csv", scalar(quotes.name)),
            quotes: (folder / "quotes.csv").read_text(encoding="utf-8"),
        }
    )
    return config, quotes


def write_config(quote_file: Path, out: Path | None) -> Draft:
    read_tables(quote_file, has_comments=True)  # no config helps a file that cannot be opened
    draft = Draft(out or Path(f"{quote_file.stem}.yaml"))
    survey = _survey(quote_file)
    try:
        name = Path(os.path.relpath(quote_file.resolve(), draft.path.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        name = quote_file.resolve().as_posix()
    if quote_file.is_absolute() and name.startswith("../"):
        name = quote_file.as_posix()
    lines = [
        *_summary(survey),
        "quotes:",
        f"  file: {scalar(name)}",
        *_quote_lines(survey, draft),
        "",
        "market:",
        *_market_lines(survey, draft),
    ]
    _create({draft.path: "\n".join(lines) + "\n" + _ENDING})
    return draft


def _survey(quote_file: Path) -> _Survey:
    """Read the file again and again, taking the first choice at each doubt, to meet them all."""
    survey = _Survey()
    trial: dict[str, Any] = {"quotes": {"file": quote_file}, "market": {}}
    while True:
        try:
            config = load_config(trial)
            survey.questions = questions_before_reading(config)
            if survey.questions is None and isinstance(quotes := read_quotes(config), Quotes):
                survey.quotes = quotes
            return survey
        except AmbiguousInputError as doubt:
            section, key = doubt.key.split(".")
            if key in trial[section]:
                return survey
            survey.doubts.append(doubt)
            choice = _STAND_INS.get(doubt.choices[0], doubt.choices[0])
            trial[section][key] = yaml.safe_load(doubt.as_yaml(choice))
        except InputError as error:
            survey.failure = error
            return survey


def _summary(survey: _Survey) -> list[str]:
    if survey.questions is not None:
        return _comment(survey.questions.summary, "")
    if (quotes := survey.quotes) is None:
        return []
    found = [f"{len(quotes)} quotes; maturities: {len(np.unique(quotes.maturity))}."]
    if survey.doubts:
        found = [f"With the first choice in each open point below: {found[0]}"]
    else:
        found += [*quotes.notes, *quotes.warnings]
    return [line for text in found for line in _comment(text, "")]


def _quote_lines(survey: _Survey, draft: Draft) -> list[str]:
    lines = _doubt_lines(survey, "quotes", draft)
    if survey.questions is not None:
        draft.open_points.append(survey.questions.open_point)
        lines += survey.questions.lines
    doubt = inspect_quotes(survey.quotes).american if survey.quotes and not survey.doubts else None
    if survey.quotes and doubt and doubt.is_clear:
        # The checks below read the chain as European, so `check` is left to run them.
        text = "Early exercise shows in these prices, as it does on most stocks and ETFs."
        draft.warnings += survey.quotes.warnings
        lines += [*_comment(text, "  "), f"  {AMERICAN_SETTING}"]
        survey.quotes = replace(survey.quotes, american=True)  # as the rest of the draft reads them
    elif survey.quotes and not survey.doubts:  # or else the vols depend on a choice
        lines += _noise_lines(survey.quotes)
        contradictions = [
            *inspect_quotes(survey.quotes).contradictions,
            *([doubt.warning] if doubt else []),
        ]
        draft.warnings += [*survey.quotes.warnings, *contradictions]
        lines += [line for text in contradictions for line in _comment(f"To check: {text}", "  ")]
    if survey.failure:
        draft.open_points.append(str(survey.failure))
        lines += _comment(f"To settle: {survey.failure}", "  ")
        if advised := re.search(r"`(columns: \{[\w :,]+\})`\.$", str(survey.failure)):
            lines.append(f"  # {advised[1]}")
    return lines


def _noise_lines(quotes: Quotes) -> list[str]:
    if np.isfinite(quotes.bid + quotes.ask).all():
        return []
    # Roughness hardly depends on the forwards, so the middle strike may stand in for the spot.
    for spot in (None, float(np.median(quotes.strike))):
        try:
            noise = find_noise(quotes, PartialMarket(spot, None, None))
        except InputError:  # `check` tells of it, once the config is complete
            continue
        if not noise.is_noticeable:
            break
        text = (
            f"The quotes look noisy, by about {noise.estimate_bp:.1f} bp of vol. With this key "
            "each is an interval, so that the model does not follow the noise."
        )
        return [*_comment(text, "  "), "  noise_bp: auto"]
    return []


def _market_lines(survey: _Survey, draft: Draft) -> list[str]:
    lines, quotes = _doubt_lines(survey, "market", draft), survey.quotes
    lines += survey.questions.market_lines if survey.questions else ()
    if survey.questions and survey.questions.has_market:
        lines.append("  # Optional: what is left out comes from the file.")
    elif survey.questions is not None or (quotes and not _shows_forwards(quotes)):
        unread = quotes.unread_advice if quotes else ""
        unread = survey.questions.unread if survey.questions else unread
        point = "market: the spot and rates, which these quotes do not imply"
        draft.open_points.append(f"{point}.{unread}" if unread else point)
        lines.append("  # To settle: these quotes do not imply their forwards, so give these.")
        lines += _comment(unread.strip(), "  ")
    elif quotes:
        lines.append("  # Optional: what is left out comes from the file or from put-call parity.")
    if not any(doubt.key == "market.spot" for doubt in survey.doubts):
        spot = quotes.spot if quotes and not survey.doubts else None  # else it depends on a choice
        lines.append(f"  # spot: {spot:.10g}" if spot else "  # spot: NUMBER")
    return [
        *lines,
        "  # rate: 0.03               # a decimal, or {tenors: [6m, 2y], values: [0.03, 0.035]}",
        "  # dividend: 0.01           # likewise; in FX, the foreign rate",
        *(_dividend_lines(quotes, draft) if quotes and not survey.doubts else []),
    ]


def _dividend_lines(quotes: Quotes, draft: Draft) -> list[str]:
    if not (proposals := propose_dividends(inspect_quotes(quotes).implied_dividends, quotes.as_of)):
        return []
    draft.open_points.append("market.cash_dividends: the ex dates of those that parity shows")
    text = "To settle: parity shows these dividends. Give each its true ex date and amount."
    return [*_comment(text, "  "), *(f"  # {line}" for line in proposal_lines(proposals))]


def _shows_forwards(quotes: Quotes) -> bool:
    priced = (quotes.price > 0) | (quotes.ask > 0)
    calls, puts = (
        set(zip(quotes.maturity[side], quotes.strike[side], strict=True))
        for side in (priced & quotes.is_call, priced & ~quotes.is_call)
    )
    has_curves = quotes.spot is not None and quotes.rate is not None
    return bool(calls & puts) or quotes.forward is not None or has_curves


def _doubt_lines(survey: _Survey, section: str, draft: Draft) -> list[str]:
    lines = []
    for doubt in survey.doubts:
        if doubt.key.startswith(f"{section}."):
            draft.open_points.append(f"{doubt.key}: {doubt.cause}")
            first, *others = map(doubt.as_yaml, doubt.choices)
            lines += _comment(f"To settle: {doubt.cause}.", "  ")
            lines.append(f"  # {doubt.key.partition('.')[2]}: {first}")
            lines += _comment(f"  or {listing(others)}", "  ") if others else []
    return lines


def _comment(text: str, indent: str) -> list[str]:
    printable = "".join(char if char.isprintable() else " " for char in text)
    return textwrap.wrap(
        printable, 98, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}#   "
    )


def _create(texts: dict[Path, str]) -> None:
    for path in texts:
        if os.path.lexists(path):
            raise InputError(f"{path}: it exists, and init never overwrites. Choose an --out.")
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8", errors="surrogateescape") as file:
                file.write(text)
        except OSError as error:
            raise unwritable(path, error) from None

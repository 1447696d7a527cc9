"""`otlsv init`: drafting a config from what a quote file shows."""

import os
import re
import textwrap
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from otlsv_cli.app.check import dividend_yaml, propose_dividends
from otlsv_cli.app.tables import printable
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

# These let reading go on to the next ambiguity. They never reach the config.
_PLACEHOLDER_VALUES = {"YYYY-MM-DD": "2000-01-01", "NUMBER": "1"}
_CURVE_LINES = (
    "  # rate: 0.03               # a decimal, or {tenors: [6m, 2y], values: [0.03, 0.035]}",
    "  # dividend: 0.01           # likewise; in FX, the foreign rate",
)
_MONTH = 28 / 365  # years; the shortest
_CLOCK_LINES = (
    "# Some expiries are under a month away, so weekends and events matter. A clock weighs them.",
    "# clock:",
    "#   weekend: 0.1             # the variance of a Saturday or a Sunday, where a weekday has 1",
    "#   calendar: XNYS           # the exchange, for its holidays; leave it out with market.pair",
    "#   events: []               # as [{date: 2027-01-13}]; `otlsv check` shows where they may be",
)
_ENDING = """
# The reference model is fitted to the quotes. Any parameter that you give is held fixed.
# heston: {kappa: 1.5, theta: 0.04, xi: 0.5, eta_bar: -0.5, v0: 0.04}
# mixing: 1.0                # scales xi and eta_bar; 0 is a local-volatility model
# exotics: touches.csv       # touch or barrier quotes, to which `mixing: fit` fits the mixing
# match_exotics: true        # then move the model until it matches each of them
# output: out.npz
"""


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


def write_config(quote_file: Path, out: Path | None) -> "Draft":
    """Write a commented config for these quotes."""
    read_tables(quote_file, has_comments=True)  # no config helps a file that cannot be opened
    draft = Draft(quote_file, out or Path(f"{quote_file.stem}.yaml"))
    _create({draft.path: draft.text})
    return draft


class Draft:
    """The text of a config, with what the user must still settle in it."""

    def __init__(self, quote_file: Path, path: Path) -> None:
        self.path = path
        self.open_points: list[str] = []
        self.warnings: list[str] = []  # as `check` would give them
        self._ambiguities: list[AmbiguousInputError] = []
        self._quotes: Quotes | None = None  # read with the first choice at each ambiguity
        self._questions: Questions | None = None  # to be answered before the file can be read
        self._failure: InputError | None = None
        self._read(quote_file)
        lines = [
            *self._summary_lines(),
            "quotes:",
            f"  file: {scalar(_path_in_config(quote_file, path))}",
            *self._quote_lines(),
            "",
            "market:",
            *self._market_lines(),
            *self._clock_lines(),
        ]
        self.text = "\n".join(lines) + "\n" + _ENDING

    def _read(self, quote_file: Path) -> None:
        """Read the file repeatedly, taking the first choice at each ambiguity, to find them all."""
        trial: dict[str, Any] = {"quotes": {"file": quote_file}, "market": {}}
        while True:
            try:
                config = load_config(trial)
                self._questions = questions_before_reading(config)
                if self._questions is None:
                    read = read_quotes(config)
                    self._quotes = read if isinstance(read, Quotes) else read.options(config.market)
                return
            except AmbiguousInputError as error:
                section, key = error.key.split(".")
                if key in trial[section]:
                    return
                self._ambiguities.append(error)
                choice = _PLACEHOLDER_VALUES.get(error.choices[0], error.choices[0])
                trial[section][key] = yaml.safe_load(error.as_yaml(choice))
            except InputError as error:
                self._failure = error
                return

    def _summary_lines(self) -> list[str]:
        if self._questions:
            return _comment(self._questions.summary, "")
        if (quotes := self._quotes) is None:
            return []
        count = f"{len(quotes)} quotes; maturities: {len(np.unique(quotes.maturity))}."
        if self._ambiguities:
            return _comment(f"With the first choice in each open point below: {count}", "")
        texts = (count, *quotes.notes, *quotes.warnings)
        return [line for text in texts for line in _comment(text, "")]

    def _quote_lines(self) -> list[str]:
        lines = self._ambiguity_lines("quotes")
        if self._questions:
            self.open_points.append(self._questions.open_point)
            lines += self._questions.lines
        if self._quotes and not self._ambiguities:  # or else the vols depend on a choice
            lines += self._checked_quote_lines(self._quotes)
        if self._failure:
            self.open_points.append(str(self._failure))
            lines += _comment(f"To settle: {self._failure}")
            if advised := re.search(r"`(columns: \{[\w :,]+\})`\.$", str(self._failure)):
                lines.append(f"  # {advised[1]}")
        return lines

    def _checked_quote_lines(self, quotes: Quotes) -> list[str]:
        contradictions, _, american = inspect_quotes(quotes)
        self.warnings += quotes.warnings
        if american and american.is_clear:
            # The other findings took the chain for European, so they are left to `check`.
            self._quotes = replace(quotes, american=True)
            text = "Early exercise shows in these prices, as it does on most stocks and ETFs."
            return [*_comment(text), f"  {AMERICAN_SETTING}"]
        to_check = [*contradictions, *([american.warning] if american else [])]
        self.warnings += to_check
        comments = [line for text in to_check for line in _comment(f"To check: {text}")]
        return _noise_lines(quotes) + comments

    def _market_lines(self) -> list[str]:
        lines, quotes, questions = self._ambiguity_lines("market"), self._quotes, self._questions
        lines += questions.market_lines if questions else ()
        if questions and questions.has_market:
            lines += _comment("Optional: what is left out comes from the file.")
        elif questions:
            lines += self._missing_market_lines(questions.unread)
        elif quotes and not _implies_forwards(quotes):
            lines += self._missing_market_lines(quotes.unread_advice)
        elif quotes:
            text = "Optional: what is left out comes from the file or from put-call parity."
            lines += _comment(text)
        settled = None if self._ambiguities else quotes
        if not any(error.key == "market.spot" for error in self._ambiguities):
            spot = f"{settled.spot:.10g}" if settled and settled.spot else "NUMBER"
            lines.append(f"  # spot: {spot}")
        return [*lines, *_CURVE_LINES, *(self._dividend_lines(settled) if settled else [])]

    def _clock_lines(self) -> list[str]:
        quotes = self._quotes
        if not (
            quotes and quotes.as_of and np.any((quotes.maturity > 0) & (quotes.maturity < _MONTH))
        ):
            return []
        return ["", *_CLOCK_LINES]

    def _missing_market_lines(self, advice: str) -> list[str]:
        point = "market: the spot and rates, which these quotes do not imply"
        self.open_points.append(f"{point}.{advice}" if advice else point)
        text = "To settle: these quotes do not imply their forwards, so give these."
        return _comment(text) + _comment(advice.strip())

    def _dividend_lines(self, quotes: Quotes) -> list[str]:
        implied = inspect_quotes(quotes).implied_dividends
        if not (proposals := propose_dividends(implied, quotes.as_of)):
            return []
        self.open_points.append(
            "market.cash_dividends: the true ex dates of the dividends that the prices imply"
        )
        text = "To settle: the prices imply these dividends. Give each its true ex date and amount."
        return [*_comment(text), *(f"  # {line}" for line in dividend_yaml(proposals))]

    def _ambiguity_lines(self, section: str) -> list[str]:
        lines = []
        for error in self._ambiguities:
            if error.key.startswith(f"{section}."):
                self.open_points.append(f"{error.key}: {error.cause}")
                first, *others = map(error.as_yaml, error.choices)
                lines += _comment(f"To settle: {error.cause}.")
                lines.append(f"  # {error.key.partition('.')[2]}: {first}")
                lines += _comment(f"  or {listing(others)}") if others else []
        return lines


def _path_in_config(quote_file: Path, config: Path) -> str:
    """Return the path from the config to the quotes, unless an absolute one is more natural."""
    try:
        name = Path(os.path.relpath(quote_file.resolve(), config.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return quote_file.resolve().as_posix()
    return quote_file.as_posix() if quote_file.is_absolute() and name.startswith("../") else name


def _noise_lines(quotes: Quotes) -> list[str]:
    if np.isfinite(quotes.bid + quotes.ask).all():
        return []
    # Roughness hardly depends on the forwards, so the middle strike may stand in for the spot.
    for spot in (None, float(np.median(quotes.strike))):
        try:
            noise = find_noise(quotes, PartialMarket(spot))
        except InputError:  # `check` reports it, once the config is complete
            continue
        if not noise.is_noticeable:
            break
        text = (
            f"The quotes look noisy, by about {noise.estimate_bp:.1f} bp of vol. With this key "
            "each is an interval, so that the model does not follow the noise."
        )
        return [*_comment(text), "  noise_bp: auto"]
    return []


def _implies_forwards(quotes: Quotes) -> bool:
    priced = (quotes.price > 0) | (quotes.ask > 0)
    calls, puts = (
        set(zip(quotes.maturity[side], quotes.strike[side], strict=True))
        for side in (priced & quotes.is_call, priced & ~quotes.is_call)
    )
    has_curves = quotes.spot is not None and quotes.rate is not None
    return bool(calls & puts) or quotes.forward is not None or has_curves


def _comment(text: str, indent: str = "  ") -> list[str]:
    return textwrap.wrap(
        printable(text), 98, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}#   "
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

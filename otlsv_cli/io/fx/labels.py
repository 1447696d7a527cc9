"""What the names in an FX smile mean: `ATM`, `25D RR`, `bf10`, `25P`, `10 delta call ask`.

Any other name gets its meaning from the config's `quotes.fx.labels`.
"""

import json
import re
from collections.abc import Mapping, Sequence

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_number, plain
from otlsv_cli.market.fx_smiles import Kind, Label

Rows = Sequence[Sequence[str]]

IGNORE = "ignore"
MEANINGS = f"ATM, a delta such as 25RR, 25BF, 25C or 25P, bid, ask, mid, spread or {IGNORE}"
MAX_NAME_LENGTH = 60  # characters; anything longer is prose

_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
_KINDS = {
    Kind.ATM: "atm|atmf|atmdns|dns|atthemoney|(atm)?straddle",
    Kind.RISK_REVERSAL: "rr|r|riskreversals?|riskrev",
    Kind.BUTTERFLY: "bf|b|fly|bfly|butterfly|butterflies|str|strangle|ms|(market|broker)strangle",
    Kind.CALL: "c|calls?",
    Kind.PUT: "p|puts?",
}
_FILLER = "implied|volatility|vols?|iv|sigma|delta|pct|percent"
_NAMES = {
    kind: re.compile(f"(?:d|{_FILLER})*(?:{words})(?:d|{_FILLER})*")
    for kind, words in {**_KINDS, Kind.UNSIGNED: ""}.items()
}
_CURRENCIES = "usd|eur|jpy|gbp|chf|aud|nzd|cad|nok|sek|xau|xag"
_PAIR = re.compile(rf"\b(?:(?:{_CURRENCIES})(?:/?[a-z]{{3}})?)\b(?<!put)")  # as in `25D Call EUR`
_NUMBER = re.compile(r"\d*[.,]?\d+")
_UNKNOWN_LETTER = re.compile(r"[^\W\d_a-z\N{GREEK SMALL LETTER DELTA}]", re.IGNORECASE)
# Not inside a Latin word or a number. Other scripts may put no space between words.
_WORD_EDGE = r"(?!(?<=[a-z])[a-z]|(?<=\d)\d)"


def split_side(text: str) -> tuple[str, str]:
    """Return a name in lower case without its bid, ask, mid or spread, and which that was."""
    text = text.lower().replace("_", " ")
    if found := re.search(f"(?:{'|'.join(_SIDES)})", text):
        return text[: found.start()] + text[found.end() :], _SIDES[found[0]]
    return text, "mid"


def parse_label(text: str) -> Label | None:
    """Return what a name without its side stands for, or None. A bare `-25` is a put."""
    if len(text) > MAX_NAME_LENGTH:
        return None
    text = _PAIR.sub("", text.lower().replace("\N{GREEK SMALL LETTER DELTA}", "d")).strip()
    letters, numbers = re.sub(r"[^a-z]", "", text), _NUMBER.findall(text)
    kind = next((kind for kind, name in _NAMES.items() if name.fullmatch(letters)), None)
    if kind is Kind.ATM:
        return Label(kind) if numbers in ([], ["50"]) else None
    if kind is None or len(numbers) != 1:
        return None
    size = float(numbers[0].replace(",", "."))
    delta = round(size if size < 1 else size / 100, 10)
    if not 0 < delta < (0.5 if kind in (Kind.RISK_REVERSAL, Kind.BUTTERFLY) else 1):
        return None
    if kind is Kind.UNSIGNED and text.startswith(("-", "\N{MINUS SIGN}")):
        kind = Kind.PUT
    return Label(kind, delta)


def translated(rows: Rows, labels: Mapping[str, str]) -> Rows:
    """Replace each label by its meaning, where it is a cell or a word of one."""
    meanings = {plain(label).lower(): meaning for label, meaning in labels.items()}
    if not meanings:
        return rows
    labelled = "|".join(map(re.escape, sorted(meanings, key=len, reverse=True)))
    words = re.compile(f"{_WORD_EDGE}(?:{labelled}){_WORD_EDGE}")

    def translate(cell: str) -> str:
        text = plain(cell).lower()
        if text in meanings or is_number(cell):
            return meanings.get(text, cell)
        text, count = words.subn(lambda word: f" {meanings[word[0]]} ", text)
        return " ".join(text.split()) if count else cell

    return [[translate(cell) for cell in row] for row in rows]


def is_ignored(name: str) -> bool:
    return IGNORE in name.lower().split()


def has_unknown_letters(name: str) -> bool:
    """Whether a name has letters besides a to z, which `parse_label` would pass over."""
    return _UNKNOWN_LETTER.search(name) is not None


def ask_for_labels(place: str, unknown: Sequence[str]) -> InputError:
    first, *others = (repr(label[:40]) for label in unknown)
    nor = f", nor is {' or '.join(others)}" if others else ""
    return InputError(
        f"{place}: {first} is not a delta or any other known label{nor}. "
        f"Set quotes.fx.labels in the config, with {MEANINGS} for each: under `fx:` write "
        f"`{labels_line(unknown)}`."
    )


def labels_line(unknown: Sequence[str]) -> str:
    keys = (json.dumps(label, ensure_ascii=not label.isprintable()) for label in unknown)
    return f"labels: {{{', '.join(f'{key}: MEANING' for key in keys)}}}"

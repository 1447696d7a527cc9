"""Finding a table of trades: its header, and what each column holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from otlsv_cli.errors import InputError
from otlsv_cli.files.tables.cells import is_blank, is_failure, is_number, is_type
from otlsv_cli.files.tables.headings import NAMES, Heading, parse_heading
from otlsv_cli.files.tables.table import Row, Table
from otlsv_cli.files.trades.descriptions import describe
from otlsv_cli.files.trades.names import find_product
from otlsv_cli.files.trades.position import SIZES, is_scaled, is_side
from otlsv_cli.files.trades.variations import Variation, variation_of
from otlsv_cli.products.table import TERMS

# Names are as `parse_heading` gives them. Where a file has several for a role, the first wins.
_SPELLINGS = {
    "product": "product producttype instrumenttype tradetype payoff payofftype",
    "id": "id tradeid tradeno tradenumber traderef dealid ref reference trade deal name",
}
_ROLES = {role: tuple(names.split()) for role, names in _SPELLINGS.items()}
_ROLES |= {
    name: tuple(parse_heading(heading).name for heading in (name, *term.headings))
    for name, term in TERMS.items()
}
_ROLES |= {
    "type": NAMES["type"],
    "strike": tuple(name for name in NAMES["strike"] if name != "moneyness"),
    "maturity": (*NAMES["maturity"], *NAMES["term"]),
    **SIZES,
}
_QUOTE_ROLES = {role: NAMES[role] for role in ("price", "bid", "ask")} | {"weight": ("weight",)}
_ROWS_SEARCHED = 100  # for the header


@dataclass(frozen=True)
class TradeColumns:
    header: Row
    body: tuple[Row, ...]
    columns: dict[str, int]  # by role
    headings: dict[str, Heading]  # likewise
    others: dict[int, Variation | None]  # the columns of no role; None where a heading is unknown


def find_layout(table: Table, *, quoted: bool) -> TradeColumns | None:
    """Take for the header the row that names the most roles, a maturity among them."""
    roles = _ROLES | _QUOTE_ROLES if quoted else _ROLES
    candidates = [[parse_heading(c) for c in row.cells] for row in table.rows[:_ROWS_SEARCHED]]
    score = partial(_roles_named, roles)
    headings = max(candidates, key=score)
    if score(headings) < 2:
        return None
    index = candidates.index(headings)
    header = table.rows[index]
    body = tuple(row for row in table.rows[index + 1 :] if not _is_aside(row, header))
    columns: dict[str, int] = {}
    usable = {
        i: h
        for i, h in enumerate(headings)
        if not (h.side or is_failure(h.text) or _is_qualified(h))
    }
    for role, known in roles.items():
        free = {i: h for i, h in usable.items() if i not in columns.values()}
        free = {i: h for i, h in free.items() if _may_hold(role, h, body, i)}
        found = _column(table.place(header.line), free, known)
        if found is None and role == "product":
            # Missing it would price an American as a European, so its cells count too.
            found = next((i for i, h in free.items() if _holds_products(body, i, h)), None)
        if found is None and role == "side":
            found = next((i for i in free if _mostly(_is_spelt_side, body, i)), None)
        if found is not None:
            columns[role] = found
    others = {
        i: variation_of(heading.text)
        for i, heading in enumerate(headings)
        if i not in columns.values() and (heading.text or _filled(body, i))
    }
    return TradeColumns(header, body, columns, {r: headings[i] for r, i in columns.items()}, others)


def is_header(cells: Sequence[str]) -> bool:
    return _roles_named(_ROLES, [parse_heading(cell) for cell in cells]) >= 2


def _roles_named(roles: dict[str, tuple[str, ...]], headings: list[Heading]) -> int:
    names = {heading.name for heading in headings}
    found = [role for role, known in roles.items() if names.intersection(known)]
    return len(found) if "maturity" in found else 0


def _is_qualified(heading: Heading) -> bool:
    """Whether its brackets make a term another thing, as in `Fixings (past)` or `Notional (mm)`."""
    if heading.name in (*_ROLES["notional"], *_ROLES["quantity"]):
        return is_scaled(heading.text)
    roles = ("fixings", "lower", "upper", "payment", "rebate", "dates")
    is_term = any(heading.name in _ROLES[role] for role in roles)
    return is_term and variation_of(heading.text) is not variation_of(heading.name)


def _may_hold(role: str, heading: Heading, rows: Sequence[Row], column: int) -> bool:
    """Tell by their cells what `side`, `direction` and `position` mean in this book."""
    if heading.name not in ("side", "direction", "position"):
        return True
    cells = _filled(rows, column)
    if role == "type":
        return any(map(is_type, cells))
    if role == "side":
        return any(map(is_side, cells))
    return role != "quantity" or any(map(is_number, cells))


def _is_spelt_side(text: str) -> bool:
    return text.casefold() in ("buy", "sell", "bought", "sold")


def _column(place: str, headings: dict[int, Heading], known: Sequence[str]) -> int | None:
    for name in known:
        matches = [i for i, heading in headings.items() if heading.name == name]
        if len(matches) > 1:
            raise InputError(
                f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both headed "
                f"{headings[matches[0]].text!r}. Rename or remove one."
            )
        if matches:
            return matches[0]
    return None


def _holds_products(rows: Sequence[Row], column: int, heading: Heading) -> bool:
    styles = {"american", "bermudan", "european"}
    if variation_of(heading.text) and styles >= {c.casefold() for c in _filled(rows, column)}:
        return False  # they are of the exercise or the barrier
    if variation := variation_of(heading.text):
        # A barrier's kind is empty for a vanilla, and is read beside the product.
        return variation.name != "barrier" and _mostly(
            lambda c: bool(find_product(c)), rows, column
        )
    return _mostly(lambda cell: bool((d := describe(cell)) and d.product), rows, column)


def _mostly(fits: Callable[[str], bool], rows: Sequence[Row], column: int) -> bool:
    cells = _filled(rows, column)
    return 2 * sum(map(fits, cells)) > len(cells)


def _filled(rows: Sequence[Row], column: int) -> list[str]:
    cells = (row.cells[column] for row in rows if column < len(row.cells))
    return [cell for cell in cells if not is_blank(cell)]


def _is_aside(row: Row, header: Row) -> bool:
    """Whether a row is the header again, a comment, or a ruled line."""
    first = row.cells[0]
    is_comment = first.startswith("#") and not (is_failure(first) or any(row.cells[1:]))
    is_rule = not "".join(row.cells).strip("-=:+ ")
    return row.cells == header.cells or is_comment or is_rule

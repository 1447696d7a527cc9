"""Cutting a chain into sections at its headers and banners.

A banner is a row that says something of all the quotes under it, such as their expiry:

19 FEB 27  (45)  100 (Weeklys)                      thinkorswim
27-Jun-31 (24d); CSize 100; R 4.00; IFwd 502.00     Bloomberg's monitor
Expiry: 2027-02-19, Forward: 502, Rate: 4%
Puts
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise

from otlsv_cli.dates.maturities import parse_tenor
from otlsv_cli.dates.timestamps import find_dates, is_date
from otlsv_cli.io.tables.cells import is_number, is_type, plain
from otlsv_cli.io.tables.headings import VALUE_ROLES, parse_heading
from otlsv_cli.io.tables.table import Row, Table

_LABEL = re.compile(
    r"\b(?:exp(?:iry|iration|ires|iring)?|maturity|tenor)\b\.?(?: date| on)?[ :=,]*", re.IGNORECASE
)
_MONTH = re.compile(
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[-' ]{0,2}(?:\d{4}|\d\d)\b",
    re.IGNORECASE,
)
_DAYS = re.compile(
    # Screens in other languages count jours, Tage, giorni or días.
    r"[ ,;]*(?:\((?P<a>\d{1,5}) ?(?:[djtg][^\W\d]{0,5})?(?: (?P<day>[\d/]{6,10}))?\)"
    r"|(?:- )?(?P<b>\d{1,5}) ?(?:days|dte)\b)",
    re.IGNORECASE,
)
_NUMBER = r"[ :=]*(?:, )?([-+]?[\d.,]*\d ?%?)(?![\w/-])"
_FORWARD = re.compile(rf"(?<![\w.])(?:i?fwd|forward(?: price)?){_NUMBER}", re.IGNORECASE)
_RATE = re.compile(
    rf"(?:^|[;,|] *|(?<=[\d)]) +)(?:r|(?:interest |risk.free )?rate){_NUMBER}", re.IGNORECASE
)
_SIZE = re.compile(r"\b(?:csize|taillec)[ :]*([\d.]+)", re.IGNORECASE)
_STATED_FACT = re.compile(r"\b(?:csize|taillec|i?fwd|forward)[ :=]+\d", re.IGNORECASE)
_NAME = re.compile(
    rf"(?:{_LABEL.pattern}|i?fwd|forward(?: price)?|(?:interest )?rate|spot|days|dte)[ :=]*",
    re.IGNORECASE,
)
_DELIVERABLE = re.compile(r" +(\d+(?:/\d+)?(?: *\([^)]*\d[^)]*\))?)")  # 100, or 100 (US$ 12.50)
_TYPE = re.compile(r"\b(call|put)(?:s| options)\b", re.IGNORECASE)
_TICKER = re.compile(
    r"(?!(?:MON|TUE|WED|THU|FRI|SAT|SUN|EXP|EXPIRY|TENOR|DATE|AS|CALLS?|PUTS?) )"
    r"[\^$]?([A-Z][A-Z.]{0,9}) "
)
_JOINING_WORDS = re.compile(r"\b(for|and|options)\b|[-:,;/&=#*\[\]]", re.IGNORECASE)


@dataclass(frozen=True)
class Banner:
    """Each fact is as written, and empty if it is not given."""

    expiry: str = ""
    days: str = ""  # to the expiry
    size: str = ""  # of a contract
    forward: str = ""
    rate: str = ""
    type: str = ""
    underlying: str = ""
    is_date_alone: bool = False  # and so, above a table, it may be the valuation date

    def followed_by(self, later: "Banner") -> "Banner":
        """A new expiry replaces all that was said of the last one, but the type and underlying."""
        base = Banner(type=self.type, underlying=self.underlying) if later.expiry else self
        return base.with_facts_of(later)

    def with_facts_of(self, other: "Banner") -> "Banner":
        given = {f.name: value for f in fields(self) if (value := getattr(other, f.name))}
        return replace(self, **given)


@dataclass
class Section:
    """Rows that follow one another, with no header or text between them."""

    header: Row
    sides: Row | None  # the row of CALLS and PUTS above that header
    banner: Banner = field(default_factory=Banner)
    texts: list[Row] = field(default_factory=list)  # the banners and remarks just above
    remarks: list[Row] = field(default_factory=list)  # those that say nothing of the quotes
    rows: list[Row] = field(default_factory=list)


def first_header(table: Table, best: int) -> int:
    """Return the first header's index. It may have fewer known headings than the `best` one."""
    earlier = (
        i
        for i, row in enumerate(table.rows[:best])
        if _is_header(row) and any(_has_numbers(below) for below in table.rows[i + 1 : best])
    )
    return next(earlier, best)


def find_sections(table: Table, top: int) -> tuple[list[Row], list[Section]]:
    """Return the titles that are not banners, and the sections. The last may have no rows."""
    header = table.rows[top]
    above = table.rows[top - 1] if top else None
    sections = [Section(header, above if above and _names_sides(above) else None)]
    for i, row in enumerate(table.rows[top + 1 :], top + 1):
        last = sections[-1]
        if _is_clearly_data(row):
            last.rows.append(row)
            continue
        # A repeat of the last header is a header too, even if its names are not known.
        headers = [r.cells == last.header.cells or _is_header(r) for r in table.rows[i : i + 2]]
        is_header, is_sides = headers[0], any(headers[1:]) and _names_sides(row)
        if not (is_header or is_sides or _may_be_banner(row)):
            last.rows.append(row)
            continue
        if last.rows:
            sections.append(last := Section(last.header, last.sides))
        if is_header:
            last.header = row
            last.texts.append(row)
        elif is_sides:
            last.sides = row
        else:
            last.texts.append(row)
    return _assign_banners(table.rows[:top], sections), sections


def _assign_banners(titles: Sequence[Row], sections: list[Section]) -> list[Row]:
    """Give each section the facts that hold for it, and return the titles that are left."""
    own = []
    for section in sections:
        banner = Banner()
        for row in section.texts:
            found = _read_banner(row) if section.rows and row != section.header else None
            if found:  # a second expiry means that the first had no quotes
                banner = banner.followed_by(found) if banner.expiry else banner.with_facts_of(found)
            else:
                section.remarks.append(row)
        own.append(banner)
    later_blocks_dated = any(banner.expiry for banner in own[1:]) and not own[0].expiry
    current, others = _title_banner(titles, later_blocks_dated)
    if not any(banner.expiry for banner in own):  # one block, whose expiry may be a plain title
        current = current if current.days or current.size else replace(current, expiry="")
        others = others if current.expiry else list(titles)
    title_rate = "" if any(banner.rate for banner in own) else current.rate
    for i, (section, banner) in enumerate(zip(sections, own, strict=True)):
        current = current.followed_by(banner) if i else current.with_facts_of(banner)
        section.banner = replace(current, rate=current.rate or title_rate)
        if banner != Banner():  # a header under a banner is expected
            header = section.header.cells
            section.remarks = [row for row in section.remarks if row.cells != header]
    return others


def _title_banner(titles: Sequence[Row], later_blocks_dated: bool) -> tuple[Banner, list[Row]]:
    """Return what the titles say of the first block, and the titles that say something else.

    A date alone is that block's expiry only if the later blocks have theirs.
    """
    banner, others = Banner(), []
    for row in reversed(titles):
        found = None if _names_sides(row) else _read_banner(row)
        is_valuation_date = found and found.is_date_alone and not later_blocks_dated
        if found and found.expiry and (banner.expiry or is_valuation_date):
            found = Banner(type=found.type) if found.is_date_alone else None
        if found:
            banner = found.with_facts_of(banner)
        if found and found.expiry:  # what else the row says, such as the spot, stays a title
            row = Row(row.line, tuple(cell.replace(found.expiry, "") for cell in row.cells))
            if found.days or found.is_date_alone:
                continue
        others.append(row)
    return banner, others[::-1]


def _read_banner(row: Row) -> Banner | None:
    cells = [cell for cell in row.cells if cell]
    text = plain(cells[0] if len(set(cells)) == 1 else ", ".join(cells))[:300]  # it may be repeated
    types = {word.lower() for word in _TYPE.findall(text)}
    kind = text if is_type(text) and len(text) > 2 else types.pop() if len(types) == 1 else ""
    expiry, rest, is_labelled = _find_expiry(text)
    days, size = _DAYS.match(rest), _SIZE.search(text)
    deliverable = _DELIVERABLE.match(rest, days.end()) if days else None
    forward, rate = _FORWARD.search(text), _RATE.search(text)
    ticker = _TICKER.match(text) if expiry and not text.startswith(expiry) else None
    is_date_alone = bool(expiry) and not (is_labelled or days or size or forward or rate)
    if is_date_alone and not _is_alone(text[ticker.end() :] if ticker else text, expiry):
        expiry, is_date_alone, ticker = "", False, None
    if not expiry and len(text.split()) > 3:  # a sentence that only mentions calls
        kind = ""
    banner = Banner(
        expiry=(days and days["day"]) or expiry,  # a future's month may come first
        days=(days["a"] or days["b"]) if days else "",
        size=size[1] if size else deliverable[1] if deliverable else "",
        forward=forward[1].strip() if forward else "",
        # Bloomberg, known by its CSize, writes 0.5% as R .50.
        rate="" if not rate else rate[1].rstrip(" %") + "%" if size else rate[1].strip(),
        type=kind,
        underlying=ticker[1] if ticker else "",
        is_date_alone=is_date_alone,
    )
    return None if banner == Banner() else banner


def _may_be_banner(row: Row) -> bool:
    """Whether a row is text, unlike a quote: one cell, or names and their values."""
    cells = [plain(cell)[:300] for cell in row.cells if cell]
    if len(set(cells)) == 1 or is_number(cells[0]):
        return not is_number(cells[0])
    if len(cells) % 2 == 0 and all(map(_NAME.fullmatch, cells[::2])):
        return True
    if sum(map(is_number, cells)) > 1 and not any(" " in cell for cell in cells):
        return False
    if (len(cells) == 2 and _DAYS.fullmatch(cells[1])) or is_date(", ".join(cells)):
        return True
    # The file's separator may have cut a banner into pieces.
    is_labelled = any(":" in label[0] for cell in cells if (label := _LABEL.match(cell)))
    return bool(is_labelled or any(map(_STATED_FACT.search, cells)))


def _find_expiry(text: str) -> tuple[str, str, bool]:
    """Return the expiry, what follows it, and whether a label says that it is one."""
    label = _LABEL.search(text)
    start = text[label.end() :] if label else text
    first = start.split(" ")[0].rstrip(",;")
    month = _MONTH.match(start)
    dates = find_dates(start)[:1]
    if label:
        dates = [day for day in dates if start.startswith(day)]
    if month and not any(map(start.startswith, dates)):
        dates = [month[0]]
    tenors = [word for word in (start, first) if word[:1].isdigit() and parse_tenor(word)]
    expiry = next(iter(dates + tenors), "")
    return expiry, start.partition(expiry)[2] if expiry else "", bool(label and expiry)


def _is_alone(text: str, expiry: str) -> bool:
    """Whether only a type or a remark in brackets, such as (Weekly), goes with a date."""
    others = re.sub(r"\(.*?\)", "", _TYPE.sub("", text.replace(expiry, "")))
    return not _JOINING_WORDS.sub("", others).strip()


def _is_clearly_data(row: Row) -> bool:
    """A quick test, so that most rows of a long file skip the slower ones."""
    numbers = [cell.replace(".", "", 1).isdecimal() for cell in row.cells]
    # In a banner, a name stands before each number.
    return sum(numbers) > 3 or (True, True) in pairwise(numbers)


def _has_numbers(row: Row) -> bool:
    return sum(map(is_number, row.cells)) > 1


def _is_header(row: Row) -> bool:
    if any(cell[:1].isdigit() for cell in row.cells):
        return False
    headings = list(map(parse_heading, row.cells))
    has_values = any(heading.may_be(*VALUE_ROLES) for heading in headings)
    return has_values and any(heading.may_be("strike") for heading in headings)


def _names_sides(row: Row) -> bool:
    """Whether a row says CALLS and PUTS, as above the two halves of a header."""
    words = [cell.split()[0] for cell in row.cells if cell]
    return {word[0].lower() for word in words if len(word) > 2 and is_type(word)} == {"c", "p"}

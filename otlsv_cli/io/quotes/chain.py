"""The layout of an option chain: named columns, in one block or in several under banners."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from statistics import mode

from otlsv_cli.dates.maturities import parse_tenor
from otlsv_cli.dates.timestamps import ORDERS, find_dates, is_date, needs_order, parse_timestamp
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.banners import Banner, Section, find_sections, first_header
from otlsv_cli.io.quotes.columns import find_header, read_block
from otlsv_cli.io.quotes.halves import find_halves, read_halves
from otlsv_cli.io.quotes.layout import Column, Findings, QuoteLayout, Records, SheetContents, stack
from otlsv_cli.io.quotes.rows import interpret
from otlsv_cli.io.quotes.titles import parse_symbol, read_titles, underlying_of
from otlsv_cli.io.quotes.vendors import match_ticker, read_vendor_columns
from otlsv_cli.io.tables.cells import is_blank, is_number, plain
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.tables.table import Table, no_data
from otlsv_cli.market.quotes import Quotes

Banners = Mapping[int, Banner]  # by the line of a quote

_DAYS_TOLERANCE = 4  # over a long weekend, a screen may count from the next trading day


def _recognise(table: Table, options: QuotesSection) -> int | None:
    best = find_header(table, options.columns)
    return None if best is None else first_header(table, best)


def _read(table: Table, top: int, config: Config) -> Quotes:
    """Join the blocks first, so that units and dates are decided once for them all."""
    titles, sections = find_sections(table, top)
    remarks = [row for section in sections for row in section.remarks]
    if not (sections := [section for section in sections if section.rows]):
        raise no_data(table.name)
    banners = {row.line: section.banner for section in sections for row in section.rows}
    by_header: dict[object, list[Section]] = {}
    for section in sections:
        key = section.header.cells, section.sides and section.sides.cells
        by_header.setdefault(key, []).append(section)
    parts, findings = [], Findings()
    for group in by_header.values():
        rows = [group[0].header, *(row for section in group for row in section.rows)]
        block = read_block(table, titles, rows, config, findings)
        if halves := find_halves(block):
            parts.append(read_halves(halves, group[0].sides, banners))
        else:
            parts.append(read_vendor_columns(block))
    records = stack(parts)
    records.skipped = sorted({*records.skipped, *remarks})
    _apply_banners(records, sections, banners)
    _keep_usual_contract_size(records, banners)
    _date_from_day_counts(records, sections)
    return interpret(records)


def _contents(table: Table, top: int) -> SheetContents:
    titles, sections = find_sections(table, top)
    sections = [section for section in sections if section.rows]
    tickers = (match_ticker(cell) for section in sections for cell in section.rows[0].cells)
    underlyings = frozenset(underlying_of(ticker[1]) for ticker in tickers if ticker)
    expiries = {section.banner.expiry for section in sections} - {""}
    return SheetContents(frozenset(expiries or {read_titles(titles).expiry} - {""}), underlyings)


CHAIN = QuoteLayout(_recognise, _read, contents=_contents)


def _apply_banners(records: Records, sections: Sequence[Section], banners: Banners) -> None:
    """Make columns of what the banners say, unless the table's own columns say it."""
    above = [banners[line] for line in records.lines]
    has_expiries = _has_expiries(records, sections)

    def add(role: str, cells: list[str]) -> None:
        if any(cells):
            records.columns[role] = Column(Heading("(the banner)"), cells)

    if not has_expiries:
        add("maturity", [banner.expiry for banner in above])
    forwards = [banner.forward for banner in above]
    if not (records.has("forward") or (has_expiries and _spans_expiries(records, forwards))):
        add("forward", forwards)
    if not records.has("rate"):
        add("rate", [banner.rate for banner in above])
    types = [banner.type for banner in above]
    if not records.has_any("type", "symbol") and (len(set(types)) > 1 or not records.options.type):
        add("type", types)
    names = [banner.underlying for banner in above]
    if len(set(names) - {""}) > 1 and not records.has("underlying"):
        add("underlying", names)
    if not has_expiries:
        _check_each_block_has_an_expiry(records, sections)
    elif records.has("maturity"):
        _check_expiries_against_banners(records, banners)


def _has_expiries(records: Records, sections: Sequence[Section]) -> bool:
    """Whether the columns give each expiry in full, and not as a day and month alone."""
    if not records.has("maturity"):
        return records.has_any("symbol", "term")
    if not any(section.banner.expiry for section in sections):
        return True
    cells = map(plain, set(records.cells("maturity")))
    return any(is_date(cell) or parse_tenor(cell) or is_number(cell) for cell in cells)


def _spans_expiries(records: Records, forwards: Sequence[str]) -> bool:
    """Whether one forward stands over several expiries, so that it cannot be theirs."""
    if not any(forwards):
        return False
    expiries: Sequence[object]
    if role := records.first_of("maturity", "term"):
        expiries = records.cells(role)
    else:
        expiries = records.parse("symbol", lambda text: parse_symbol(text).expiry, report=False)
    pairs = {pair for pair in zip(forwards, expiries, strict=True) if pair[0]}
    return len(pairs) > len({forward for forward, _ in pairs})


def _check_expiries_against_banners(records: Records, banners: Banners) -> None:
    first_lines: dict[tuple[str, str], int] = {}
    for line, cell in zip(records.lines, records.cells("maturity"), strict=True):
        first_lines.setdefault((banners[line].expiry, cell), line)
    for texts, line in first_lines.items():
        above, own = (_day(plain(text), records.options.date_order) for text in texts)
        if above and own and above != own:
            records.findings.warnings.append(
                f"{records.table.place(line)}: the expiry {own} is used, but the banner above "
                f"says {above}. If the file holds the quotes of several days, keep one."
            )
            return


def _check_each_block_has_an_expiry(records: Records, sections: Sequence[Section]) -> None:
    """Under a banner that was not understood, quotes would take the expiry of the block above."""
    if len(sections) == 1 or not records.has("strike"):
        return
    section_of = {row.line: i for i, section in enumerate(sections) for row in section.rows}
    columns = map(records.cells, ("strike", "type", "maturity", "underlying", "date"))
    first_section: dict[tuple[str, ...], int] = {}
    any_has_expiry = any(section.banner.expiry for section in sections)
    for line, *terms in zip(records.lines, *columns, strict=True):
        section = sections[at := section_of[line]]
        is_repeat = not is_blank(terms[0]) and first_section.setdefault(tuple(terms), at) != at
        has_new_banner = at > 0 and section.banner != sections[at - 1].banner
        is_dated = at > 0 and any(find_dates(" ".join(row.cells)) for row in section.remarks)
        looks_new = is_dated or (is_repeat and section.remarks)
        if (looks_new and not has_new_banner) or (any_has_expiry and not section.banner.expiry):
            text = next((r for r in section.remarks if r.cells != section.header.cells), None)
            said = f" in {' '.join(text.cells).strip()[:40]!r}" if text else ""
            raise InputError(
                f"{records.table.place(text.line if text else line)}: a block of quotes starts "
                f"here, but no expiry of its own was found{said}. Write one above it, as in "
                "`Expiry: 2027-06-18`, or remove the block."
            )


def _keep_usual_contract_size(records: Records, banners: Banners) -> None:
    """Contracts adjusted for a split or a merger deliver something else than the usual ones."""
    sizes = Counter(size for line in records.lines if (size := banners[line].size))
    if len(sizes) < 2:
        return
    usual = max(sizes, key=lambda size: (is_number(size), sizes[size]))
    odd = [line for line in records.lines if banners[line].size not in (usual, "")]
    records.findings.warnings.append(
        f"{records.table.place(odd[0])}: left out {len(odd)} quotes from here on whose contracts "
        f"are for {listing([size for size in sizes if size != usual])}, and not the usual {usual}. "
        "To use them, save their blocks as a file of their own."
    )
    records.keep([i for i, line in enumerate(records.lines) if banners[line].size in (usual, "")])


def _date_from_day_counts(records: Records, sections: Sequence[Section]) -> None:
    """An expiry less its count of days is the valuation date, and shows how a title writes it."""
    config, order = records.config, records.options.date_order
    counted = {
        banner: expiry - timedelta(int(banner.days))
        for banner in (section.banner for section in sections)
        if banner.days and (expiry := _day(banner.expiry, order)) and expiry.year > 1900
    }
    if not counted or records.has("date"):
        return
    day, first, last = mode(counted.values()), min(counted.values()), max(counted.values())
    if not _is_near(first, last):
        records.warn(
            f"the banners count their days from different dates, {first} to {last}. "
            "Keep the blocks of one day."
        )
    if not (titled := read_titles(records.titles).dates):
        if not _is_near(config.valuation_date, day):
            records.set_constant("date", str(day), "(the banner's count of days)")
        return
    orders = [o for o in ([order] if order else ORDERS) if _is_near(_day(titled[0], o), day)]
    if not orders:
        records.warn(
            f"the title is dated {titled[0]}, but the banners count their days from {day}. "
            "Check market.valuation_date and quotes.date_order."
        )
    elif len(orders) == 1 and not order and needs_order(titled[0]):
        records.note(f"dates are in the order {orders[0]}, going by the banners' days")
        options = config.quotes.model_copy(update={"date_order": orders[0]})
        records.config = replace(config, quotes=options)


def _day(text: str, order: str | None) -> date | None:
    try:
        return parse_timestamp(text, order).day
    except ValueError:
        return None


def _is_near(one: date | None, other: date) -> bool:
    return one is not None and abs((one - other).days) <= _DAYS_TOLERANCE

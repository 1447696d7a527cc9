"""A chain, from its blocks to quotes. Units and dates are decided once, for all the blocks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta

from otlsv_cli.dates.maturities import parse_tenor
from otlsv_cli.dates.timestamps import ORDERS, find_dates, is_date, needs_order, parse_timestamp
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.banners import Banner, Section, find_sections, first_header
from otlsv_cli.io.quotes.halves import find_halves, read_halves
from otlsv_cli.io.quotes.header import find_header, read_block
from otlsv_cli.io.quotes.layout import Column, Findings, Part, QuoteLayout, Records, stack
from otlsv_cli.io.quotes.rows import interpret
from otlsv_cli.io.quotes.titles import is_symbol, parse_symbol, read_titles, underlying_of
from otlsv_cli.io.quotes.vendor_cells import read_vendor_columns, ticker_root
from otlsv_cli.io.tables.cells import is_blank, is_number, plain
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.tables.table import Row, Table, no_data
from otlsv_cli.market.quotes import Quotes

# MERGED files.quotes.layouts.chain.facts
# Applying what the banners say to the quotes under them.

Banners = Mapping[int, Banner]  # by the line of a quote

_SOURCE = "(the banner)"
_DAYS_OF_SLACK = 4  # over a long weekend, a screen may count from the next trading day


def with_banners(records: Records, sections: Sequence[Section], config: Config) -> Records:
    """A column comes first, since it speaks of each quote."""
    banners = {row.line: section.banner for section in sections for row in section.rows}
    columns = dict(records.columns)
    has_expiries = _has_expiries(records, sections)
    for role, fact in (("maturity", "expiry"), ("forward",) * 2, ("rate",) * 2, ("type",) * 2):
        cells = [getattr(banners[line], fact) for line in records.lines]
        is_given = has_expiries if role == "maturity" else role in columns
        if role == "type":
            is_given |= "symbol" in columns or (bool(config.quotes.type) and len(set(cells)) < 2)
        if role == "forward" and has_expiries and any(cells):
            is_given |= _spans_expiries(records, cells)
        if any(cells) and not is_given:
            columns[role] = Column(Heading(_SOURCE), cells)
    names = [banners[line].underlying for line in records.lines]
    if len(set(names) - {""}) > 1:
        columns.setdefault("underlying", Column(Heading(_SOURCE), names))
    records = replace(records, columns=columns)
    if not has_expiries:
        _check_each_block_is_named(records, sections)
    elif "maturity" in columns:
        records = records.with_findings(_contradictions(records, banners, config))
    return _of_one_size(records, banners)


def with_counted_date(
    records: Records, sections: Sequence[Section], config: Config
) -> tuple[Records, Config]:
    """An expiry less its count of days is the valuation date, and shows how a title writes it."""
    counted = {s.banner: day for s in sections if (day := _counted_date(s.banner, config))}
    if not counted or "date" in records.columns:
        return records, config
    day, findings = Counter(counted.values()).most_common(1)[0][0], Findings()
    if (max(counted.values()) - min(counted.values())).days > _DAYS_OF_SLACK:
        findings.warnings.append(
            f"{records.table.name}: the banners count their days from different dates, "
            f"{min(counted.values())} to {max(counted.values())}. Keep the blocks of one day."
        )
    titles = [fact.text for fact in read_titles(records.titles).dates]
    if not titles:
        if config.valuation_date is None or not _is_near(config.valuation_date, day):
            records = records.with_constant("date", str(day), "(the banner's count of days)")
        return records.with_findings(findings), config
    stated = config.quotes.date_order
    orders = [o for o in ([stated] if stated else ORDERS) if _is_near(_day(titles[0], o), day)]
    if not orders:
        findings.warnings.append(
            f"{records.table.name}: the title is dated {titles[0]}, but the banners count their "
            f"days from {day}. Check market.valuation_date and quotes.date_order."
        )
    elif len(orders) == 1 and not stated and needs_order(titles[0]):
        findings.notes.append(f"dates are in the order {orders[0]}, going by the banners' days")
        config = replace(config, quotes=config.quotes.model_copy(update={"date_order": orders[0]}))
    return records.with_findings(findings), config


def _has_expiries(records: Records, sections: Sequence[Section]) -> bool:
    """Whether the columns give each expiry in full, and not as a day and month alone."""
    if "maturity" not in records.columns:
        return bool(records.columns.keys() & {"symbol", "term"})
    if not any(section.banner.expiry for section in sections):
        return True
    cells = map(plain, set(records.columns["maturity"].cells))
    return any(is_date(cell) or parse_tenor(cell) or is_number(cell) for cell in cells)


def _spans_expiries(records: Records, forwards: Sequence[str]) -> bool:
    """Whether one forward stands over several expiries, so that it cannot be theirs."""
    role = next((role for role in ("maturity", "term") if role in records.columns), None)
    if role is None:
        cells = records.columns["symbol"].cells
        expiries = [str(parse_symbol(cell).expiry) if is_symbol(cell) else "" for cell in cells]
    else:
        expiries = list(records.columns[role].cells)
    pairs = {pair for pair in zip(forwards, expiries, strict=True) if pair[0]}
    return len(pairs) > len({forward for forward, _ in pairs})


def _contradictions(records: Records, banners: Banners, config: Config) -> Findings:
    order, seen = config.quotes.date_order, set()
    for line, cell in zip(records.lines, records.columns["maturity"].cells, strict=True):
        if (pair := (banners[line].expiry, cell)) not in seen:
            seen.add(pair)
            above, own = (_day(plain(text), order) for text in pair)
            if above and own and above != own:
                warning = (
                    f"{records.table.place(line)}: the expiry {own} is used, but the banner above "
                    f"says {above}. If the file holds the quotes of several days, keep one."
                )
                return Findings(warnings=[warning])
    return Findings()


def _check_each_block_is_named(records: Records, sections: Sequence[Section]) -> None:
    """Under a banner that was not understood, quotes would take the expiry of the block above."""
    if len(sections) == 1 or "strike" not in records.columns:
        return
    section_of = {row.line: i for i, section in enumerate(sections) for row in section.rows}
    roles = ("strike", "type", "maturity", "underlying", "date")
    columns = [records.columns[role].cells for role in roles if role in records.columns]
    first: dict[tuple[str, ...], int] = {}
    are_named = any(section.banner.expiry for section in sections)
    for line, *terms in zip(records.lines, *columns, strict=True):
        section = sections[at := section_of[line]]
        is_repeat = not is_blank(terms[0]) and first.setdefault(tuple(terms), at) != at
        is_new = at > 0 and section.banner != sections[at - 1].banner
        is_dated = at > 0 and any(find_dates(" ".join(row.cells)) for row in section.remarks)
        is_cut_off = (is_dated or (is_repeat and section.remarks)) and not is_new
        if is_cut_off or (are_named and not section.banner.expiry):
            text = next((r for r in section.remarks if r.cells != section.header.cells), None)
            said = f" in {' '.join(text.cells).strip()[:40]!r}" if text else ""
            raise InputError(
                f"{records.table.place(text.line if text else line)}: a block of quotes starts "
                f"here, but no expiry of its own was found{said}. Write one above it, as in "
                "`Expiry: 2027-06-18`, or remove the block."
            )


def _of_one_size(records: Records, banners: Banners) -> Records:
    """Contracts adjusted for a split or a merger deliver something else than the usual ones."""
    sizes = Counter(size for line in records.lines if (size := banners[line].size))
    if len(sizes) < 2:
        return records
    usual = max(sizes, key=lambda size: (is_number(size), sizes[size]))
    kept = [i for i, line in enumerate(records.lines) if banners[line].size in (usual, "")]
    odd = [line for line in records.lines if banners[line].size not in (usual, "")]
    warning = (
        f"{records.table.place(odd[0])}: left out {len(odd)} quotes from here on whose contracts "
        f"are for {listing([size for size in sizes if size != usual])}, and not the usual {usual}. "
        "To use them, save their blocks as a file of their own."
    )
    return records.take(kept).with_findings(Findings(warnings=[warning]))


def _counted_date(banner: Banner, config: Config) -> date | None:
    if not (banner.days and is_date(banner.expiry)):
        return None
    expiry = _day(banner.expiry, config.quotes.date_order)
    return expiry - timedelta(int(banner.days)) if expiry and expiry.year > 1900 else None


def _day(text: str, order: str | None) -> date | None:
    try:
        return parse_timestamp(text, order).day
    except ValueError:
        return None


def _is_near(one: date | None, other: date) -> bool:
    return one is not None and abs((one - other).days) <= _DAYS_OF_SLACK


# MERGED files.quotes.layouts.chain.reading


def _recognise(table: Table, options: QuotesSection) -> int | None:
    best = find_header(table, options.columns)
    return None if best is None else first_header(table, best)


def _read(table: Table, top: int, config: Config) -> Quotes:
    titles, sections = find_sections(table, top)
    remarks = [row for section in sections for row in section.remarks]
    if not (sections := [section for section in sections if section.rows]):
        raise no_data(table.name)
    alike: dict[object, list[Section]] = {}
    for section in sections:
        key = section.header.cells, section.sides and section.sides.cells
        alike.setdefault(key, []).append(section)
    records = stack([_read_alike(table, titles, group, config) for group in alike.values()])
    records = replace(records, skipped=sorted({*records.skipped, *remarks}))
    records = with_banners(records, sections, config)
    return interpret(*with_counted_date(records, sections, config))


def _read_alike(
    table: Table, titles: Sequence[Row], sections: Sequence[Section], config: Config
) -> Records:
    """Read the sections that have one header as a single block."""
    options, first = config.quotes, sections[0]
    rows = [row for section in sections for row in section.rows]
    block = read_block(replace(table, rows=(*titles, first.header, *rows)), len(titles))
    block = replace(block, table=table)
    if halves := find_halves(block, options.columns):
        banners = {row.line: section.banner for section in sections for row in section.rows}
        return read_halves(halves, first.sides, banners, options)
    return read_vendor_columns(block, options)


def _part(table: Table, top: int) -> Part:
    titles, sections = find_sections(table, top)
    sections = [section for section in sections if section.rows]
    roots = (ticker_root(cell) for section in sections for cell in section.rows[0].cells)
    expiries = {section.banner.expiry for section in sections} - {""}
    if not expiries and (titled := read_titles(titles).expiry):
        expiries = {titled.text}
    return Part(frozenset(expiries), frozenset(underlying_of(root) for root in roots if root))


CHAIN = QuoteLayout(_recognise, _read, part=_part)

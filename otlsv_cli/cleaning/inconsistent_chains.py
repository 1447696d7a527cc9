"""Refusing quotes that contradict each other too widely for any part of them to be believed."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.arbitrage import find_violations
from otlsv_cli.cleaning.outliers import OUT_OF_ORDER, credence
from otlsv_cli.cleaning.screen import Screen
from otlsv_cli.cleaning.values import (
    ContradictionError,
    QuoteValues,
    match_sides,
    premium,
    root_numbers,
)
from otlsv_cli.market.curves import PartialMarket
from otlsv_cli.market.quotes import Quotes

# MERGED preparing.hopeless

# Under a half, since even among random numbers a good part can be found that agree.
_MOST_AT_ODDS = 0.4
_FEWEST = 8  # rows at odds; fewer are quickly repaired, and each is named
_OTHER_VALUE = 0.1  # relative, beyond the spreads: more than two feeds of one contract differ by
_CONTRADICTED = ("outlier", "stale")


def refuse_rival_rows(quotes: Quotes, usable: Bools) -> None:
    """Refuse a file that gives many contracts two values, since nothing says which to keep."""
    value = np.where(np.isnan(price := premium(quotes)), quotes.vol, price)
    half = np.nan_to_num((quotes.ask - quotes.bid) / 2)
    keys = (np.isnan(price), quotes.is_call, quotes.strike, root_numbers(quotes), quotes.maturity)
    rows = np.flatnonzero(usable & (value > 0))
    rows = rows[np.lexsort([key[rows] for key in keys])]
    a, b = rows[:-1], rows[1:]
    gap = np.abs(value[a] - value[b]) - half[a] - half[b]
    rival = np.all([key[a] == key[b] for key in keys], axis=0)
    rival &= gap > _OTHER_VALUE * np.maximum(value[a], value[b])
    count = len(np.union1d(a[rival], b[rival]))
    if count >= _FEWEST and count > _MOST_AT_ODDS * len(rows):
        i, j = a[rival][0], b[rival][0]
        raise ContradictionError(
            f"{quotes.source}: {count} of {len(rows)} quotes share their contract with a row of "
            f"quite another value, as lines {quotes.line[i]} and {quotes.line[j]} do "
            f"({value[i]:.7g} and {value[j]:.7g}). The file may mix underlyings, dates, or calls "
            "and puts. Name the column that tells them apart in quotes.columns (underlying, date "
            "or type), or keep one set of rows."
        )


def refuse_contradictions(screen: Screen, values: QuoteValues, at_odds: Bools) -> None:
    """Refuse if too much of the weight near the money is on rows that the others contradict.

    Those are the rows dropped for it, and the kept ones that `at_odds` marks.
    """
    at_odds = at_odds | np.array([reason.startswith(_CONTRADICTED) for reason in screen.reasons])
    if at_odds.sum() < _FEWEST:
        return
    judged = at_odds | screen.kept
    weight = credence(values, judged)
    if weight[at_odds].sum() <= _MOST_AT_ODDS * weight[judged].sum() and screen.kept.any():
        return
    nearest = np.flatnonzero(at_odds)[np.argsort(-weight[at_odds], kind="stable")[:3]]
    raise ContradictionError(
        f"{values.quotes.source}: the quotes contradict each other too widely to repair: "
        f"{at_odds.sum()} of {judged.sum()} form a gross arbitrage with the rest, such as those "
        f"on lines {_lines(values, nearest)}. {_likely_cause(screen, values)}"
    )


def _likely_cause(screen: Screen, values: QuoteValues) -> str:
    quotes = values.quotes
    rows = np.isfinite(values.vol) & (values.vol > 0)
    times = np.unique(values.maturity[rows])
    smiles = [np.flatnonzero(rows & (values.maturity == time)) for time in times]
    if _is_cured_by_days(values, rows):
        return (
            f"The maturities were read as {times[0]:g} to {times[-1]:g} years, and as days they "
            "would agree. If they are days, set quotes.maturity_unit: days."
        )
    central = [smile[np.argsort(np.abs(values.k[smile]))[:5]] for smile in smiles]
    variance = times * np.array([np.median(values.vol[own]) for own in central]) ** 2
    is_smooth = {r for r in screen.reasons if r.startswith("outlier")} <= {OUT_OF_ORDER}
    if is_smooth and np.any(np.diff(variance) < 0):
        i = int(np.argmin(variance[1:] / variance[:-1]))
        return (
            f"Options of {times[i + 1]:.4g} years are worth less than those of {times[i]:.4g}. "
            "Check quotes.columns.maturity, quotes.maturity_unit and quotes.date_order."
        )
    priced = np.isfinite(premium(quotes))
    if _runs_backward(values, priced):
        return (
            "Calls get dearer with the strike, or puts cheaper, so the two may be swapped. "
            "Check quotes.type and quotes.columns."
        )
    if not priced.any():
        return (
            "The vols form no smiles. Check that quotes.columns names the vols and strikes, and "
            "that the rows are of one underlying and time. For noisy vols, set quotes.noise_bp."
        )
    return (
        "Check market.spot, market.rate and market.dividend, that quotes.columns names live "
        "prices and not last trades, and that the rows are of one underlying and time."
    )


def _is_cured_by_days(values: QuoteValues, rows: Bools) -> bool:
    """Only vols can be: prices hold the same arbitrage whenever they expire."""
    quotes = values.quotes
    rows = rows & np.isnan(premium(quotes))
    if not rows.any() or values.maturity[rows].min() < 1:
        return False
    k = np.log(quotes.strike / np.median(quotes.strike[rows]))  # days leave no time for carry
    contracts = np.unique([values.maturity[rows], k[rows]], axis=1, return_index=True)[1]
    once = np.isin(np.arange(len(rows)), np.flatnonzero(rows)[contracts])
    as_days = replace(values, maturity=values.maturity / 365, k=k)
    before, after = (len(list(find_violations(v.targets(once)))) for v in (values, as_days))
    return after < before / 2


def _runs_backward(values: QuoteValues, priced: Bools) -> bool:
    quotes, rows = values.quotes, np.flatnonzero(priced)
    rows = rows[np.lexsort((quotes.strike[rows], quotes.is_call[rows], values.maturity[rows]))]
    same = (np.diff(values.maturity[rows]) == 0) & ~np.diff(quotes.is_call[rows])
    rise = np.diff(values.price[rows]) * np.where(quotes.is_call[rows[1:]], 1, -1)
    return bool(np.count_nonzero(same & (rise > 0)) > 0.75 * same.sum())


def _lines(values: QuoteValues, rows: Ints) -> str:
    return ", ".join(map(str, np.unique(values.quotes.line[rows]).tolist()))


# MERGED preparing.underlyings
# Rows on another underlying, or on this one before a split, in a file that does not label them.
#
# A call and a put of one strike tell the level of what they are written on. Levels that agree make
# a group at each maturity, and groups that carry can join make a family: one underlying.

# How far a pair lies from its own money is |call - put| / (call + put), from 0 to 1.
_AT_THE_MONEY = 0.35
_NEAR_THE_MONEY = 0.85  # about one standard deviation; further out the discount blurs the level
_APART = 0.04  # in log level, between two groups of one maturity
_FEWEST_PAIRS = 3  # in a second group; fewer could be stale quotes
_JUMP = 0.3  # in log level: more than a dividend or a season puts between two forwards
_CARRY = 0.75  # a year, besides
_STRAY_SHARE = 0.1  # of the rows: so few need no choosing


@dataclass(frozen=True)
class _Group:
    time: float
    level: float  # the log of its forward
    size: int


_Family = list[_Group]  # earliest first


def widest_carry(years: float) -> float:
    """Return the most that the log forward of one underlying can change over this time."""
    return _JUMP + _CARRY * years


def drop_other_underlyings(
    screen: Screen, quotes: Quotes, maturity: Floats, given: PartialMarket
) -> tuple[Bools, list[str]]:
    """Return the rows that were dropped, and warnings. The config's spot chooses."""
    foreign = _is_adjusted(quotes, maturity)
    screen.drop(foreign, "adjusted: its root marks a contract changed by a split or the like")
    maturity = np.where(foreign, np.nan, maturity)
    level, distance = _levels(quotes, maturity)
    families = _families(level, distance, maturity)
    if len(families) < 2:
        return foreign, []
    if given.cash:  # a large dividend may be all that parts them
        paid = given.cash.gone_by(maturity, np.ones_like)
        if len(_families(np.log(np.exp(level) + paid), distance, maturity)) < 2:
            return foreign, []
    home = _choose(quotes, families, given.spot)
    others = [family for family in families if family is not home]
    rival = _rival_levels(home, others, level, np.log(quotes.strike), maturity)
    screen.drop(
        other := np.isfinite(rival),
        "other underlying: it is written on a price near {:,.6g}, as another asset or a contract "
        "from before a split would be",
        np.exp(rival),
    )
    warning = (
        f"{quotes.source}: it holds {_describe(families)}. The one near {_near(home)} is used, "
        f"and {other.sum()} quotes on the rest are dropped. Set market.spot to choose another."
    )
    return foreign | other, [warning]


def _is_adjusted(quotes: Quotes, maturity: Floats) -> Bools:
    """Mark roots such as XYZ1 beside XYZ. On other dates, a digit can number a weekly series."""
    adjusted, roots = np.zeros(len(quotes), bool), np.array(quotes.series or ())
    for root in set(quotes.series or ()):
        if root[-1:].isdigit() and root[:-1]:
            adjusted |= (roots == root) & np.isin(maturity, maturity[roots == root[:-1]])
    return adjusted


def _levels(quotes: Quotes, maturity: Floats) -> tuple[Floats, Floats]:
    """Return each row's log forward, and its pair's distance from the money; NaN if unknown."""
    mid = premium(quotes)
    put, call = match_sides(quotes, maturity, (mid > 0) & ~(quotes.bid > quotes.ask))
    strike, difference, straddle = quotes.strike[put], mid[call] - mid[put], mid[call] + mid[put]
    if quotes.in_coin:
        forward = strike / np.where(difference < 1, 1 - difference, np.nan)
    else:
        forward = strike + difference
    # A pair that is worth more than its strike is in other units, and tells of no underlying.
    is_sound = (forward > 0) & (straddle < (1 if quotes.in_coin else strike))
    is_sound &= ~(np.fmin(quotes.bid[put], quotes.bid[call]) <= 0)
    level, distance = np.full((2, len(quotes)), np.nan)
    level[put] = level[call] = np.log(np.where(forward > 0, forward, np.nan))
    distance[call] = np.where(is_sound, np.abs(difference) / straddle, np.nan)
    if not is_sound.any() and quotes.forward is not None:
        level = np.log(np.where(quotes.forward > 0, quotes.forward, np.nan))
        distance = 0 * level
    return level, distance


def _groups(time: float, level: Floats, distance: Floats) -> list[_Group]:
    """Return one maturity's groups. A block of stale pairs is none: it lacks a money of its own."""
    order = np.argsort(level)
    parts = np.split(order, np.flatnonzero(np.diff(level[order]) > _APART) + 1)
    whole = [p for p in parts if len(p) >= _FEWEST_PAIRS and distance[p].min() < _AT_THE_MONEY]
    parts = whole or [min(parts, key=lambda part: (-len(part), distance[part].min()))]
    return [_Group(time, float(np.median(level[part])), len(part)) for part in parts]


def _families(level: Floats, distance: Floats, maturity: Floats) -> list[_Family]:
    """Return the families, largest first."""
    families: list[_Family] = []
    near = (distance < _NEAR_THE_MONEY) & np.isfinite(maturity)
    for time in np.unique(maturity[near]).tolist():
        rows = near & (maturity == time)
        groups = _groups(time, level[rows], distance[rows])
        links = [(family, family[-1], group) for family in families for group in groups]
        links.sort(key=lambda link: (_surprise(*link[1:]), -_size(link[0]), -link[2].size))
        for family, last, group in links:
            is_free = family[-1] is last and group in groups
            if is_free and abs(group.level - last.level) <= widest_carry(time - last.time):
                family.append(group)
                groups.remove(group)
        families += [[group] for group in groups]
    return sorted(families, key=_size, reverse=True)


def _surprise(earlier: _Group, later: _Group) -> float:
    """Return how far two levels differ beyond what everyday carry would explain."""
    usual = _APART / 2 + 0.05 * (later.time - earlier.time)
    return max(abs(later.level - earlier.level) - usual, 0.0)


def _choose(quotes: Quotes, families: list[_Family], given: float | None) -> _Family:
    if spot := given or quotes.spot:
        today = _Group(0.0, float(np.log(spot)), 0)
        home = min(families, key=lambda f: max(abs(f[0].level - today.level), _APART / 2))
        # The file's spot may be the middle of a column that holds both, and so that of neither.
        if _surprise(today, home[0]) <= (widest_carry(home[0].time) if given else 0.0):
            return home
    if not given and _size(families[0]) >= (1 - _STRAY_SHARE) * sum(map(_size, families)):
        return families[0]
    neither = f", and market.spot, {given:,.7g}, is near none of them" if given else ""
    raise ContradictionError(
        f"{quotes.source}: it holds {_describe(families)}{neither}. They may be different assets, "
        "or one before and after a split. Set market.spot to the spot of the one to calibrate, "
        "and the other quotes are dropped."
    )


def _rival_levels(
    home: _Family, others: list[_Family], level: Floats, log_strike: Floats, maturity: Floats
) -> Floats:
    """Return the level of the other family that each row belongs to, or NaN."""
    times = [group.time for group in home]
    own = np.interp(maturity, times, [group.level for group in home])
    # Rows with no pair go by their strike, unless the home smile is there to judge them.
    level = np.where(np.isnan(level) & ~np.isin(maturity, times), log_strike, level)
    nearest, rival = np.abs(level - own), np.full(len(level), np.nan)
    for group in (group for family in others for group in family):
        nearer = (maturity == group.time) & (np.abs(level - group.level) < nearest)
        nearest[nearer], rival[nearer] = np.abs(level[nearer] - group.level), group.level
    return rival


def _size(family: _Family) -> int:
    return sum(group.size for group in family)


def _near(family: _Family) -> str:
    return f"{float(f'{np.exp(family[0].level):.4g}'):,.10g}"


def _describe(families: list[_Family]) -> str:
    *first, last = map(_near, sorted(families[:6], key=lambda family: -family[0].level))
    count = "two" if len(families) == 2 else len(families)
    return f"{count} underlyings, near {', '.join(first)} and {last}"

"""Files that mix several underlyings, or whose quotes contradict each other too widely to repair.

A call and a put of one strike imply the forward of what they are written on, even where no column
names it. Forwards that agree make a cluster at each maturity, and clusters that a plausible carry
can link make one underlying. Contracts from before a stock split count as another underlying.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.arbitrage import find_violations
from otlsv_cli.cleaning.outliers import OUT_OF_ORDER, quote_weights
from otlsv_cli.cleaning.screen import ContradictionError, Screen
from otlsv_cli.cleaning.values import (
    QuoteValues,
    half_spread,
    mid_price,
    pair_puts_with_calls,
    root_numbers,
)
from otlsv_cli.market.curves import PartialMarket
from otlsv_cli.market.quotes import Quotes

# A pair's distance from its own forward is |call - put| / (call + put), from 0 to 1.
_AT_THE_MONEY = 0.35
_NEAR_THE_MONEY = 0.85  # about one standard deviation; further out, discounting blurs the forward
_CLUSTER_GAP = 0.04  # in log forward, between two clusters of one maturity
_MIN_CLUSTER_PAIRS = 3  # for a second cluster; fewer could be stale quotes
# In log forward: more than a dividend or a season puts between two maturities, and more a year.
_MAX_JUMP, _MAX_CARRY = 0.3, 0.75
_MAIN_UNDERLYING_SHARE = 0.9  # of the pairs: an underlying with so many is chosen without a spot

_MAX_CONFLICT_SHARE = 0.4  # under a half, since even among random numbers a good part will agree
_MIN_CONFLICTS = 8  # fewer rows are easily repaired, and each is named
_REPEAT_TOLERANCE = 0.1  # relative, beyond the spreads: more than two feeds differ by


@dataclass(frozen=True)
class _Cluster:
    time: float
    log_forward: float
    size: int  # pairs


_Underlying = list[_Cluster]  # earliest first


def max_forward_change(years: float) -> float:
    """Return the most that the log forward of one underlying can change over this time."""
    return _MAX_JUMP + _MAX_CARRY * years


def drop_other_underlyings(
    screen: Screen, quotes: Quotes, maturity: Floats, given: PartialMarket
) -> tuple[Bools, list[str]]:
    """Keep one underlying, by the spot if there is one. Return the other rows, and warnings."""
    adjusted = _is_adjusted(quotes, maturity)
    screen.drop(adjusted, "adjusted: its root marks a contract changed by a split or the like")
    maturity = np.where(adjusted, np.nan, maturity)
    log_forward, distance = _pair_forwards(quotes, maturity)
    underlyings = _find_underlyings(log_forward, distance, maturity)
    if len(underlyings) < 2:
        return adjusted, []
    if given.cash:  # a large dividend may be all that separates them
        paid = given.cash.gone_by(maturity, np.ones_like)
        if len(_find_underlyings(np.log(np.exp(log_forward) + paid), distance, maturity)) < 2:
            return adjusted, []
    chosen = _choose(quotes, underlyings, given.spot)
    others = [cluster for each in underlyings if each is not chosen for cluster in each]
    other_forward = _other_forwards(chosen, others, log_forward, np.log(quotes.strike), maturity)
    dropped = np.isfinite(other_forward)
    reason = (
        "other underlying: it is written on a price near {:,.6g}, as another asset or a contract "
        "from before a split would be"
    )
    screen.drop(dropped, reason, np.exp(other_forward))
    warning = (
        f"{quotes.source}: it holds {_describe(underlyings)}. The one near {_price_of(chosen)} is "
        f"used, and {dropped.sum()} quotes on the rest are dropped. Set market.spot to choose "
        "another."
    )
    return adjusted | dropped, [warning]


def _is_adjusted(quotes: Quotes, maturity: Floats) -> Bools:
    """Mark roots such as XYZ1 beside XYZ. On other dates, a digit can number a weekly series."""
    adjusted, roots = np.zeros(len(quotes), bool), np.array(quotes.series or ())
    for root in set(quotes.series or ()):
        if root[-1:].isdigit() and root[:-1]:
            adjusted |= (roots == root) & np.isin(maturity, maturity[roots == root[:-1]])
    return adjusted


def _pair_forwards(quotes: Quotes, maturity: Floats) -> tuple[Floats, Floats]:
    """Return each row's log forward, and its pair's distance from the money; NaN if unknown."""
    mid = mid_price(quotes)
    put, call = pair_puts_with_calls(quotes, maturity, (mid > 0) & ~(quotes.bid > quotes.ask))
    strike, difference, straddle = quotes.strike[put], mid[call] - mid[put], mid[call] + mid[put]
    if quotes.in_coin:
        forward = strike / np.where(difference < 1, 1 - difference, np.nan)
    else:
        forward = strike + difference
    # A pair that is worth more than its strike is in other units, and shows no underlying.
    usable = (forward > 0) & (straddle < (1 if quotes.in_coin else strike))
    usable &= ~(np.fmin(quotes.bid[put], quotes.bid[call]) <= 0)
    log_forward, distance = np.full((2, len(quotes)), np.nan)
    log_forward[put] = log_forward[call] = np.log(np.where(forward > 0, forward, np.nan))
    distance[call] = np.where(usable, np.abs(difference) / straddle, np.nan)
    if not usable.any() and quotes.forward is not None:
        log_forward = np.log(np.where(quotes.forward > 0, quotes.forward, np.nan))
        distance = 0 * log_forward
    return log_forward, distance


def _find_underlyings(log_forward: Floats, distance: Floats, maturity: Floats) -> list[_Underlying]:
    """Link the clusters of successive maturities. Return the underlyings, largest first."""
    underlyings: list[_Underlying] = []
    near = (distance < _NEAR_THE_MONEY) & np.isfinite(maturity)
    for time in np.unique(maturity[near]).tolist():
        rows = near & (maturity == time)
        clusters = _clusters(time, log_forward[rows], distance[rows])
        links = [(each, each[-1], cluster) for each in underlyings for cluster in clusters]
        links.sort(key=lambda link: (_excess_change(*link[1:]), -_size(link[0]), -link[2].size))
        for underlying, last, cluster in links:
            is_free = underlying[-1] is last and cluster in clusters
            change = abs(cluster.log_forward - last.log_forward)
            if is_free and change <= max_forward_change(time - last.time):
                underlying.append(cluster)
                clusters.remove(cluster)
        underlyings += [[cluster] for cluster in clusters]
    return sorted(underlyings, key=_size, reverse=True)


def _clusters(time: float, log_forward: Floats, distance: Floats) -> list[_Cluster]:
    """Return one maturity's clusters. Stale pairs make none, having no pair at their own money."""
    order = np.argsort(log_forward)
    parts = np.split(order, np.flatnonzero(np.diff(log_forward[order]) > _CLUSTER_GAP) + 1)
    full = [p for p in parts if len(p) >= _MIN_CLUSTER_PAIRS and distance[p].min() < _AT_THE_MONEY]
    parts = full or [min(parts, key=lambda part: (-len(part), distance[part].min()))]
    return [_Cluster(time, float(np.median(log_forward[part])), len(part)) for part in parts]


def _excess_change(earlier: _Cluster, later: _Cluster) -> float:
    """Return how far two log forwards differ beyond what an everyday carry would explain."""
    usual = _CLUSTER_GAP / 2 + 0.05 * (later.time - earlier.time)
    return max(abs(later.log_forward - earlier.log_forward) - usual, 0.0)


def _choose(quotes: Quotes, underlyings: list[_Underlying], given: float | None) -> _Underlying:
    """Return the underlying at the config's spot, or else the file's, or else the dominant one."""
    if spot := given or quotes.spot:
        today = _Cluster(0.0, float(np.log(spot)), 0)
        gaps = np.abs([each[0].log_forward - today.log_forward for each in underlyings])
        nearest = underlyings[np.argmin(np.maximum(gaps, _CLUSTER_GAP / 2))]
        # The file's spot may be the median of a column that holds both, so it must match closely.
        allowed = max_forward_change(nearest[0].time) if given else 0.0
        if _excess_change(today, nearest[0]) <= allowed:
            return nearest
    if not given and _size(underlyings[0]) >= _MAIN_UNDERLYING_SHARE * sum(map(_size, underlyings)):
        return underlyings[0]
    neither = f", and market.spot, {given:,.7g}, is near none of them" if given else ""
    raise ContradictionError(
        f"{quotes.source}: it holds {_describe(underlyings)}{neither}. They may be different "
        "assets, or one before and after a split. Set market.spot to the spot of the one to "
        "calibrate, and the other quotes are dropped."
    )


def _other_forwards(
    chosen: _Underlying,
    others: list[_Cluster],
    log_forward: Floats,
    log_strike: Floats,
    maturity: Floats,
) -> Floats:
    """Return the log forward of the other cluster that each row belongs to, or else NaN."""
    times = [cluster.time for cluster in chosen]
    own = np.interp(maturity, times, [cluster.log_forward for cluster in chosen])
    # A row with no pair goes by its strike, unless the chosen smile can show it as an outlier.
    level = np.where(np.isnan(log_forward) & ~np.isin(maturity, times), log_strike, log_forward)
    nearest, found = np.abs(level - own), np.full(len(level), np.nan)
    for cluster in others:
        gap = np.abs(level - cluster.log_forward)
        nearer = (maturity == cluster.time) & (gap < nearest)
        nearest[nearer], found[nearer] = gap[nearer], cluster.log_forward
    return found


def _size(underlying: _Underlying) -> int:
    return sum(cluster.size for cluster in underlying)


def _price_of(underlying: _Underlying) -> str:
    rounded = float(f"{np.exp(underlying[0].log_forward):.4g}")
    return f"{rounded:,.10g}"


def _describe(underlyings: list[_Underlying]) -> str:
    *first, last = map(_price_of, sorted(underlyings[:6], key=lambda each: -each[0].log_forward))
    count = "two" if len(underlyings) == 2 else len(underlyings)
    return f"{count} underlyings, near {', '.join(first)} and {last}"


def refuse_conflicting_repeats(quotes: Quotes, usable: Bools) -> None:
    """Refuse a file that gives many contracts two values, since nothing says which to keep."""
    price, half = mid_price(quotes), half_spread(quotes)
    value = np.where(np.isnan(price), quotes.vol, price)
    keys = (np.isnan(price), quotes.is_call, quotes.strike, root_numbers(quotes), quotes.maturity)
    rows = np.flatnonzero(usable & (value > 0))
    rows = rows[np.lexsort([key[rows] for key in keys])]
    a, b = rows[:-1], rows[1:]
    gap = np.abs(value[a] - value[b]) - half[a] - half[b]
    conflict = np.all([key[a] == key[b] for key in keys], axis=0)
    conflict &= gap > _REPEAT_TOLERANCE * np.maximum(value[a], value[b])
    count = len(np.union1d(a[conflict], b[conflict]))
    if count >= _MIN_CONFLICTS and count > _MAX_CONFLICT_SHARE * len(rows):
        i, j = a[conflict][0], b[conflict][0]
        raise ContradictionError(
            f"{quotes.source}: {count} of {len(rows)} quotes share their contract with a row of "
            f"a very different value, as lines {quotes.line[i]} and {quotes.line[j]} do "
            f"({value[i]:.7g} and {value[j]:.7g}). The file may mix underlyings, dates, or calls "
            "and puts. Name the column that tells them apart in quotes.columns (underlying, date "
            "or type), or keep one set of rows."
        )


def refuse_widespread_arbitrage(screen: Screen, values: QuoteValues, suspect: Bools) -> None:
    """Refuse if too much of the quotes' weight is on outliers, stale rows and these suspects."""
    bad = suspect | np.array([reason.startswith(("outlier", "stale")) for reason in screen.reasons])
    if bad.sum() < _MIN_CONFLICTS:
        return
    rows = bad | screen.kept
    weight = quote_weights(values, rows)
    if weight[bad].sum() <= _MAX_CONFLICT_SHARE * weight[rows].sum() and screen.kept.any():
        return
    heaviest = np.flatnonzero(bad)[np.argsort(-weight[bad], kind="stable")[:3]]
    lines = ", ".join(map(str, np.unique(values.quotes.line[heaviest]).tolist()))
    raise ContradictionError(
        f"{values.quotes.source}: the quotes contradict each other too widely to repair: "
        f"{bad.sum()} of {rows.sum()} form a gross arbitrage with the rest, such as those "
        f"on lines {lines}. {_likely_cause(screen, values)}"
    )


def _likely_cause(screen: Screen, values: QuoteValues) -> str:
    rows = np.isfinite(values.vol) & (values.vol > 0)
    times = np.unique(values.maturity[rows])
    priced = np.isfinite(mid_price(values.quotes))
    # Only vols can be cured in this way: prices hold the same arbitrage whenever they expire.
    if _would_agree_in_days(values, rows & ~priced):
        return (
            f"The maturities were read as {times[0]:g} to {times[-1]:g} years, and as days they "
            "would agree. If they are days, set quotes.maturity_unit: days."
        )
    smiles = [np.flatnonzero(rows & (values.maturity == time)) for time in times]
    central = [smile[np.argsort(np.abs(values.k[smile]))[:5]] for smile in smiles]
    variance = times * np.array([np.median(values.vol[near]) for near in central]) ** 2
    smiles_are_smooth = {r for r in screen.reasons if r.startswith("outlier")} <= {OUT_OF_ORDER}
    if smiles_are_smooth and np.any(np.diff(variance) < 0):
        i = int(np.argmin(variance[1:] / variance[:-1]))
        return (
            f"Options of {times[i + 1]:.4g} years are worth less than those of {times[i]:.4g}. "
            "Check quotes.columns.maturity, quotes.maturity_unit and quotes.date_order."
        )
    if _types_look_swapped(values, priced):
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


def _would_agree_in_days(values: QuoteValues, rows: Bools) -> bool:
    """Say if reading the maturities as days, and not years, would cure most of the arbitrage."""
    if not rows.any() or values.maturity[rows].min() < 1:
        return False
    strike = values.quotes.strike
    k = np.log(strike / np.median(strike[rows]))  # days leave no time for carry
    contracts = np.unique([values.maturity[rows], k[rows]], axis=1, return_index=True)[1]
    distinct = np.isin(np.arange(len(rows)), np.flatnonzero(rows)[contracts])
    as_days = replace(values, maturity=values.maturity / 365, k=k)
    before, after = (len(find_violations(each.targets(distinct))) for each in (values, as_days))
    return after < before / 2


def _types_look_swapped(values: QuoteValues, priced: Bools) -> bool:
    quotes, rows = values.quotes, np.flatnonzero(priced)
    rows = rows[np.lexsort((quotes.strike[rows], quotes.is_call[rows], values.maturity[rows]))]
    adjacent = (np.diff(values.maturity[rows]) == 0) & ~np.diff(quotes.is_call[rows])
    rise = np.diff(values.price[rows]) * np.where(quotes.is_call[rows[1:]], 1, -1)
    return bool(np.count_nonzero(adjacent & (rise > 0)) > 0.75 * adjacent.sum())

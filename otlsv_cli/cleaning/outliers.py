"""The rows that the rest of their smile contradicts, found before the repair can heed them.

Each smile keeps the weightiest set of rows that agree. A row left out is dropped if it is far off,
and is otherwise a suspect, which the repair moves in preference to its neighbours.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.screen import GROSS, MAX_STRIKE_DEVIATIONS, STALE, Screen
from otlsv_cli.cleaning.values import QuoteValues, premium
from otlsv_cli.market import black

# MERGED preparing.convex
# The weightiest subset of one smile that is free of arbitrage, and the prices that it allows.
#
# Prices are undiscounted calls, and they and the strikes are over the forward. Two more points hold
# the bounds, as in `spreads.py`: the forward at strike 0, and a worthless call far away.

_FAR_CONVEX = 1e12
_ROUNDING = 1e-10  # in slope: calls that are all but intrinsic lie on a line


def heaviest_convex(strike: Floats, price: Floats, weight: Floats) -> Bools:
    """Mark the rows of most total weight whose prices are convex in strike.

    Strikes rise. Dynamic programming over the last two rows of a chain takes n^2 log n steps.
    """
    strike, price, _ = _with_ends(strike, price, price)
    weight, n = np.r_[0.0, weight, 0.0], len(strike)
    best = np.full((n, n), -np.inf)  # [j, i]: of the chains that end with j and then i
    before = np.zeros((n, n), np.int32)
    best[0] = weight
    for j in range(1, n - 1):
        into = (price[j] - price[:j]) / (strike[j] - strike[:j])
        out = (price[j + 1 :] - price[j]) / (strike[j + 1 :] - strike[j])
        order = np.argsort(into)
        most = np.maximum.accumulate(best[order, j])
        holder = np.maximum.accumulate(np.where(best[order, j] == most, np.arange(j), 0))
        last = np.searchsorted(into[order], out + _ROUNDING, side="right") - 1
        best[j, j + 1 :] = np.where(last >= 0, most[last] + weight[j + 1 :], -np.inf)
        before[j, j + 1 :] = order[holder[last]]
    chosen = np.zeros(n, bool)
    j, i = int(np.argmax(best[:-1, -1])), n - 1
    while j > 0:
        chosen[j] = True
        j, i = int(before[j, i]), j
    return chosen[1:-1]


def is_convex(strike: Floats, bid: Floats, ask: Floats) -> bool:
    """Say if some convex prices lie between all these bids and asks."""
    into, out = _slopes(strike, bid, ask)
    return bool(np.all(into <= out + _ROUNDING))


def allowed_prices(at: Floats, strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that a call may cost at other strikes than these quotes'."""
    into, out = _slopes(strike, bid, ask)
    step = at[:, None] - strike
    least = np.max(bid + step * np.where(step > 0, into, out), axis=1)
    strike, _, ask = _with_ends(strike, bid, ask)
    most = np.interp(at, strike, ask)
    return np.minimum(np.maximum(least, np.maximum(1 - at, 0.0)), most), most


def _slopes(strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Return the greatest slope into each bid from an ask below, and the least to one above."""
    wing, _, ask = _with_ends(strike, bid, ask)
    step = wing - strike[:, None]
    slope = (ask - bid[:, None]) / np.where(step == 0, 1.0, step)
    return slope.max(1, where=step < 0, initial=-np.inf), slope.min(1, where=step > 0, initial=0.0)


def _with_ends(strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats, Floats]:
    return np.r_[0.0, strike, _FAR_CONVEX], np.r_[1.0, bid, 0.0], np.r_[1.0, ask, 0.0]


# MERGED preparing.credence
# How much each row deserves to be believed, where rows contradict each other.

_NEIGHBOURS = 6
_STRIDES = 12  # across a smile: a dense one's neighbours are spread out, to see past a bad block
_ODD = 0.05  # in log vol; a smile's own curvature seldom leaves as much


def credence(values: QuoteValues, usable: Bools) -> Floats:
    """Return the usable rows' weights: greatest at the money and at the file's usual vol.

    Close strikes share their weight, so that dead rows cannot win by their number.
    """
    distance = values.k / np.sqrt(values.maturity)
    usual, weight = usual_vol(values, usable), np.zeros(len(usable))
    for rows in smile_rows(values, usable):
        z, doublings = distance[rows] / usual, np.log2(values.vol[rows] / usual)
        crowd = np.maximum(1 - np.abs(z[:, None] - z), 0.0).sum(axis=1)
        weight[rows] = 1 / ((1 + z**2 / 4) ** 2 * (1 + doublings**2) * crowd)
    return weight


def usual_vol(values: QuoteValues, usable: Bools) -> float:
    """Return one vol to measure distances by: a dead row's own would put it near the money."""
    distance = np.abs(values.k) / np.sqrt(values.maturity)
    smiles = smile_rows(values, usable)
    central = np.concatenate([rows[np.argsort(distance[rows])[:3]] for rows in smiles])
    return float(np.median(values.vol[central[distance[central] <= np.median(distance[central])]]))


def smile_rows(values: QuoteValues, usable: Bools) -> list[Ints]:
    """Return the usable rows of each maturity, earliest first, each in order of strike."""
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((values.k[rows], values.maturity[rows]))]
    smiles = np.split(rows, np.flatnonzero(np.diff(values.maturity[rows])) + 1)
    return smiles if len(rows) else []


def oddness(values: QuoteValues, usable: Bools) -> Floats:
    """Return how far each usable vol lies off its smile's line; above 1 it stands out."""
    odd = np.zeros(len(usable))
    for own in smile_rows(values, usable):
        if len(own) <= _NEIGHBOURS:
            continue
        k, level, stride = values.k[own], np.log(values.vol[own]), max(len(own) // _STRIDES, 1)
        for part in (slice(start, None, stride) for start in range(stride)):
            odd[own[part]] = _off_the_line(k[part], level[part])
        # A sharp bend is off the line too, but only bad rows are reached by a step.
        odd[own] = np.minimum(odd[own], _largest_step(k, level, stride))
    return odd / _ODD


def _largest_step(x: Floats, y: Floats, reach: int) -> Floats:
    """Return the largest change within `reach` points that the slopes around it do not explain."""
    slope = np.diff(y) / np.diff(x)
    usual = np.median(sliding_window_view(np.pad(slope, 2, mode="reflect"), 5), axis=1)
    step = np.pad(np.abs(slope - usual) * np.diff(x), reach)
    largest: Floats = sliding_window_view(step, 2 * reach).max(axis=1)
    return largest


def _off_the_line(x: Floats, y: Floats) -> Floats:
    """Return each point's distance from the median of the lines through pairs of its neighbours.

    Where the lines fan out, as at a bend or beyond the last strike, their scatter is allowed for.
    """
    own = np.arange(len(x))[:, None]
    others = np.clip(own - _NEIGHBOURS // 2, 0, len(x) - _NEIGHBOURS - 1) + np.arange(_NEIGHBOURS)
    others += others >= own
    a, b = (others[:, side] for side in np.triu_indices(_NEIGHBOURS, 1))
    lines = y[a] + (y[b] - y[a]) * (x[own] - x[a]) / (x[b] - x[a])
    middle = np.median(lines, axis=1)
    doubt = np.median(np.abs(lines - middle[:, None]), axis=1)
    distance: Floats = np.maximum(np.abs(y - middle) - 2 * doubt, 0.0)
    return distance


# MERGED preparing.outliers

OUT_OF_ORDER = "outlier: this whole maturity is far from what the others allow"

_SLACK = 0.025  # of each vol: arbitrage that this much would cure singles out no row
_FAR = 0.25  # of the vol that the neighbours allow: beyond it a quote is no version of theirs
_WITNESSES = 5  # the agreeing rows that it takes to overrule another
_RUN = 2  # so many outliers in one wing have a common cause
_LEAP = 1.5  # the ratio of two neighbouring vols that no wing shows
_DEEP = 3.0  # at-the-money standard deviations from the forward


def drop_outliers(screen: Screen, values: QuoteValues) -> Bools:
    """Drop the rows that are far from what their smile allows, and return the suspects."""
    dear = _drop_islands(screen, values)
    _drop_stranded(screen, values)
    suspect = np.zeros_like(screen.kept)
    weight = credence(values, screen.kept)
    # Of a butterfly's three legs any could go. The one that breaks the smile's line weighs least.
    vote = weight * (0.2 + 1 / (1 + oddness(values, screen.kept) ** 2))
    for own in smile_rows(values, screen.kept):
        if len(own) <= _WITNESSES:
            continue
        agrees = _consensus(values, own, vote[own])
        if agrees.all():
            continue
        if weight[own[agrees]].sum() < weight[own].sum() / 2:
            reason = "outlier: most quotes of this maturity contradict each other or the forward"
            screen.drop(_mark(screen, own), reason)
            continue
        suspect[own[~agrees]] = True
        if agrees.sum() >= _WITNESSES:
            dear[own[~agrees]] = _drop_far(screen, values, own[~agrees], own[agrees])
            _drop_tails(screen, values, own, dear[own])
    _drop_as_stale(screen, values, dear)
    _drop_out_of_order(screen, values, weight)
    return suspect & screen.kept


def _drop_islands(screen: Screen, values: QuoteValues) -> Bools:
    """Drop and mark deep in-the-money prices whose vols leap from those nearer the money.

    They need form no arbitrage, and their inflated vols hide how far out they lie.
    """
    priced = _is_priced_in_the_money(values)
    stale, k, vol = np.zeros_like(priced), values.k, values.vol
    for own in smile_rows(values, screen.kept):
        for sign in (-1, 1):
            outward = own[::sign]
            if not np.any(priced[outward] & (sign * k[outward] > 0)):
                continue
            live: list[int] = []
            for row in outward.tolist():
                if priced[row] and sign * k[row] > 0 and len(live) >= _WITNESSES:
                    a, b = live[-3], live[-1]
                    line = vol[b] + (vol[b] - vol[a]) * (k[row] - k[b]) / (k[b] - k[a])
                    is_deep = (
                        abs(k[row]) > MAX_STRIKE_DEVIATIONS * vol[b] * values.maturity[row] ** 0.5
                    )
                    stale[row] = is_deep and vol[row] > max(_LEAP * vol[b], (1 + _FAR) * line)
                if not stale[row]:
                    live.append(row)
    screen.drop(stale, "stale: deep in the money, with a time value that its smile cannot explain")
    return stale


def _drop_stranded(screen: Screen, values: QuoteValues) -> None:
    """Drop the maturities that hold only a smile about some other money than the forward.

    Seen from the forward, its vols start huge and fall outward, where those of a true wing rise.
    """
    usual, stranded = usual_vol(values, screen.kept), np.zeros_like(screen.kept)
    for own in smile_rows(values, screen.kept):
        inner = own[np.argmin(np.abs(values.k[own]))]
        is_far = abs(values.k[inner]) > usual * values.maturity[inner] ** 0.5
        is_huge = values.vol[inner] > max(2 * usual, (1 + _FAR) * values.vol[own].min())
        stranded[own] = is_far and is_huge
    if np.any(screen.kept & ~stranded):
        screen.drop(stranded, "outlier: no quote of this maturity is near the money or its vol")


def _drop_out_of_order(screen: Screen, values: QuoteValues, weight: Floats) -> None:
    """Drop whole maturities that are far dearer than later ones, or cheaper than earlier ones."""
    smiles, deviation = [], []
    for own in smile_rows(values, screen.kept):
        level = np.interp(0.0, values.k[own], values.vol[own]) * values.maturity[own[0]] ** 0.5
        if len(own) >= _WITNESSES and np.abs(values.k[own]).min() < level / 2:
            smiles.append(own)
            deviation.append(level)
    chains: list[tuple[float, list[int]]] = []  # the weightiest that ends at each smile
    for i, own in enumerate(smiles):
        allowed = [c for j, c in enumerate(chains) if deviation[j] <= (1 + _FAR) * deviation[i]]
        total, chain = max(allowed, default=(0.0, []))
        chains.append((total + weight[own].sum(), [*chain, i]))
    _, best = max(chains, default=(0.0, []))
    if len(best) >= 2:  # one maturity against another is the repair's to settle
        for i in set(range(len(smiles))) - set(best):
            screen.drop(_mark(screen, smiles[i]), OUT_OF_ORDER)


def _consensus(values: QuoteValues, rows: Ints, weight: Floats) -> Bools:
    """Mark the rows of one smile, in order of strike, that agree with each other."""
    strike = np.exp(values.k[rows])
    bid = _calls(values, rows, values.low[rows] * (1 - _SLACK))
    ask = _calls(values, rows, values.high[rows] * (1 + _SLACK))
    if is_convex(strike, bid, ask):
        return np.ones(len(rows), bool)
    mid = _calls(values, rows, values.vol[rows])
    core = heaviest_convex(strike, mid, weight)
    if not core.any():
        return core
    # Noise keeps many good mids out of the core, but not out of its reach.
    least, most = allowed_prices(strike, strike[core], bid[core], ask[core])
    return core | ((bid <= most) & (ask >= least))


def _drop_far(screen: Screen, values: QuoteValues, odd: Ints, good: Ints) -> Bools:
    """Drop the odd rows that are far off, and mark those of them that are too dear."""
    bid, ask = (_calls(values, good, vol[good]) for vol in (values.low, values.high))
    least, most = allowed_prices(np.exp(values.k[odd]), np.exp(values.k[good]), bid, ask)
    low, high = values.low[odd], values.high[odd]
    # A small error in an in-the-money price is a large one in its vol, and says nothing of vol.
    in_the_money = _is_priced_in_the_money(values)[odd]
    reach = np.maximum(high - low, GROSS)
    lowered = np.where(in_the_money, low - reach, np.minimum(low - reach, low / (1 + _FAR)))
    raised = np.where(in_the_money, high + reach, np.maximum(high + reach, high / (1 - _FAR)))
    dear = _calls(values, odd, np.maximum(lowered, 1e-6)) > most
    far = dear | (_calls(values, odd, raised) < least)
    screen.drop(_mark(screen, odd[far & in_the_money]), STALE)
    screen.drop(
        _mark(screen, odd[far]),
        "outlier: its vol of {:.1%} is far from any that the rest of its smile allows",
        values.quoted.vol,
    )
    return dear


def _drop_tails(screen: Screen, values: QuoteValues, rows: Ints, dear: Bools) -> None:
    """Drop the rows that carry on from a run of outliers, as those from before a split do.

    Far enough out, such a row is cheap enough to form no arbitrage with the live ones.
    """
    for sign in (-1, 1):
        outward, is_dear = rows[::sign], dear[::sign] & (sign * values.k[rows[::sign]] > 0)
        if is_dear.sum() < _RUN:
            continue
        live = dead = np.nan
        for row, outlier, seen in zip(outward, is_dear, np.cumsum(is_dear), strict=True):
            level = np.log(values.vol[row])
            if outlier or (seen >= _RUN and level > live + _FAR and level > (live + dead) / 2):
                dead = level
                reason = "outlier: it carries on from a run of outliers, not from the live quotes"
                screen.drop(_mark(screen, row), reason)
            elif screen.kept[row]:
                live = level


def _drop_as_stale(screen: Screen, values: QuoteValues, dear: Bools) -> None:
    """Where deep prices prove stale, drop the others whose time value may be the same error."""
    priced = _is_priced_in_the_money(values)
    if not np.any(priced & dear):
        return
    deep = np.zeros_like(priced)
    for own in smile_rows(values, screen.kept):
        time, vol = values.maturity[own[0]], np.interp(0.0, values.k[own], values.vol[own])
        deep |= priced & (values.maturity == time) & (np.abs(values.k) > _DEEP * vol * time**0.5)
    time_value = (values.price - values.intrinsic) / values.scale
    for side in (deep & values.quotes.is_call, deep & ~values.quotes.is_call):
        if np.count_nonzero(proven := side & dear) < 2:
            continue
        alike = side & screen.kept & (time_value < 2 * np.median(time_value[proven]))
        if alike.sum() <= 2 * proven.sum():
            reason = "stale: as deep in the money as other stale rows, and their error swamps it"
            screen.drop(alike, reason)


def _is_priced_in_the_money(values: QuoteValues) -> Bools:
    return (values.intrinsic > 0) & np.isfinite(premium(values.quotes))


def _calls(values: QuoteValues, rows: Ints, vol: Floats) -> Floats:
    k = values.k[rows]
    return black.otm_price(k, values.maturity[rows], vol) + np.maximum(-np.expm1(k), 0.0)


def _mark(screen: Screen, rows: Ints) -> Bools:
    marked = np.zeros_like(screen.kept)
    marked[rows] = True
    return marked

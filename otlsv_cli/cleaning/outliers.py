"""Rows that the rest of their smile contradicts. They are found before they can distort the repair.

Each smile keeps the heaviest set of rows that is free of arbitrage. A row outside that set is
dropped if it is far off. Otherwise it is a suspect, which the repair moves before its neighbours.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.screen import GROSS_VOL_ERROR, MAX_STRIKE_DEVIATIONS, STALE, Screen
from otlsv_cli.cleaning.values import QuoteValues
from otlsv_cli.market import black

OUT_OF_ORDER = "outlier: this whole maturity is far from what the others allow"

_VOL_SLACK = 0.025  # relative: an arbitrage that this much would cure singles out no row
_OUTLIER_DISTANCE = 0.25  # relative, from the nearest vol that the other rows allow
_MIN_AGREEING_ROWS = 5  # to overrule another row
_MIN_OUTLIER_RUN = 2  # so many outliers in one wing have a common cause
_MAX_VOL_RATIO = 1.5  # between neighbouring strikes of a real wing
_DEEP_DEVIATIONS = 3.0  # from the forward, at the at-the-money vol

# For `outlier_scores`:
_NEIGHBOURS = 6
_SAMPLES_PER_SMILE = 12  # neighbours are spread out on a dense smile, to see past a bad block
_SCORE_UNIT = 0.05  # in log vol; a smile's own curvature seldom gives as much

_INFINITE_STRIKE = 1e12
_SLOPE_ROUNDING = 1e-10  # calls with next to no time value lie on a line


def drop_outliers(screen: Screen, values: QuoteValues) -> Bools:
    """Drop the rows that are far from what their smile allows, and return the suspects."""
    overpriced = _drop_deep_vol_jumps(screen, values)
    _drop_off_centre_smiles(screen, values)
    suspect = np.zeros_like(screen.kept)
    weight = quote_weights(values, screen.kept)
    # Any of a butterfly's three legs could be at fault, so the one off the smile weighs least.
    adjusted = weight * (0.2 + 1 / (1 + outlier_scores(values, screen.kept) ** 2))
    for smile in values.smiles(screen.kept):
        if len(smile) <= _MIN_AGREEING_ROWS:
            continue
        agrees = _consistent_rows(values, smile, adjusted[smile])
        good, others = smile[agrees], smile[~agrees]
        if len(others) == 0:
            continue
        if weight[good].sum() < weight[smile].sum() / 2:
            reason = "outlier: most quotes of this maturity contradict each other or the forward"
            screen.drop(smile, reason)
            continue
        suspect[others] = True
        if len(good) >= _MIN_AGREEING_ROWS:
            overpriced[others] = _drop_far_rows(screen, values, others, good)
            _drop_beyond_outliers(screen, values, smile, overpriced[smile])
    _drop_near_stale_rows(screen, values, overpriced)
    _drop_out_of_order(screen, values, weight)
    return suspect & screen.kept


def quote_weights(values: QuoteValues, rows: Bools) -> Floats:
    """Return how much these rows count in a conflict: most at the money and at the typical vol.

    Close strikes share their weight, so that stale rows cannot win by their number.
    """
    distance = values.k / np.sqrt(values.maturity)
    typical, weight = _typical_vol(values, rows), np.zeros(len(rows))
    for smile in values.smiles(rows):
        z, doublings = distance[smile] / typical, np.log2(values.vol[smile] / typical)
        density = np.maximum(1 - np.abs(z[:, None] - z), 0.0).sum(axis=1)
        weight[smile] = 1 / ((1 + z**2 / 4) ** 2 * (1 + doublings**2) * density)
    return weight


def outlier_scores(values: QuoteValues, rows: Bools) -> Floats:
    """Return how far each of these vols lies off the line of its smile. Above 1, it stands out."""
    distance = np.zeros(len(rows))
    for smile in values.smiles(rows):
        if len(smile) <= _NEIGHBOURS:
            continue
        k, log_vol = values.k[smile], np.log(values.vol[smile])
        stride = max(len(smile) // _SAMPLES_PER_SMILE, 1)
        for part in (slice(start, None, stride) for start in range(stride)):
            distance[smile[part]] = _distance_from_lines(k[part], log_vol[part])
        # A sharp bend is off the line too, but only a bad row has a jump beside it.
        distance[smile] = np.minimum(distance[smile], _largest_jump(k, log_vol, stride))
    return distance / _SCORE_UNIT


def _typical_vol(values: QuoteValues, rows: Bools) -> float:
    """Return one vol to measure distances by. A stale row's own would put it near the money."""
    distance = np.abs(values.k) / np.sqrt(values.maturity)
    central = np.concatenate([s[np.argsort(distance[s])[:3]] for s in values.smiles(rows)])
    return float(np.median(values.vol[central[distance[central] <= np.median(distance[central])]]))


def _largest_jump(x: Floats, y: Floats, points: int) -> Floats:
    """Return the largest change within so many points that the slopes around it do not explain."""
    slope = np.diff(y) / np.diff(x)
    local_slope = np.median(sliding_window_view(np.pad(slope, 2, mode="reflect"), 5), axis=1)
    jump = np.pad(np.abs(slope - local_slope) * np.diff(x), points)
    largest: Floats = sliding_window_view(jump, 2 * points).max(axis=1)
    return largest


def _distance_from_lines(x: Floats, y: Floats) -> Floats:
    """Return each point's distance from the median of the lines through pairs of its neighbours.

    Where the lines fan out, as at a bend or beyond the last strike, their scatter is allowed for.
    """
    own = np.arange(len(x))[:, None]
    others = np.clip(own - _NEIGHBOURS // 2, 0, len(x) - _NEIGHBOURS - 1) + np.arange(_NEIGHBOURS)
    others += others >= own
    a, b = (others[:, side] for side in np.triu_indices(_NEIGHBOURS, 1))
    lines = y[a] + (y[b] - y[a]) * (x[own] - x[a]) / (x[b] - x[a])
    median = np.median(lines, axis=1)
    scatter = np.median(np.abs(lines - median[:, None]), axis=1)
    distance: Floats = np.maximum(np.abs(y - median) - 2 * scatter, 0.0)
    return distance


def _drop_deep_vol_jumps(screen: Screen, values: QuoteValues) -> Bools:
    """Drop and mark the deep in-the-money prices whose vols jump above those nearer the money.

    They need not form an arbitrage, and their inflated vols hide how far out they lie.
    """
    priced, k, vol = values.is_priced_in_the_money, values.k, values.vol
    stale = np.zeros_like(priced)
    for smile in values.smiles(screen.kept):
        max_distance = MAX_STRIKE_DEVIATIONS * values.maturity[smile[0]] ** 0.5  # per unit of vol
        for sign in (-1, 1):
            if not np.any(priced[smile] & (sign * k[smile] > 0)):
                continue
            live: list[int] = []
            for row in smile[::sign].tolist():
                if priced[row] and sign * k[row] > 0 and len(live) >= _MIN_AGREEING_ROWS:
                    a, b = live[-3], live[-1]
                    line = vol[b] + (vol[b] - vol[a]) * (k[row] - k[b]) / (k[b] - k[a])
                    limit = max(_MAX_VOL_RATIO * vol[b], (1 + _OUTLIER_DISTANCE) * line)
                    stale[row] = abs(k[row]) > max_distance * vol[b] and vol[row] > limit
                if not stale[row]:
                    live.append(row)
    screen.drop(stale, "stale: deep in the money, with a time value that its smile cannot explain")
    return stale


def _drop_off_centre_smiles(screen: Screen, values: QuoteValues) -> None:
    """Drop the maturities whose quotes are all centred on some other price than the forward.

    Seen from the forward, their vols start huge and fall outward, where those of a real wing rise.
    """
    typical, off_centre = _typical_vol(values, screen.kept), np.zeros_like(screen.kept)
    for smile in values.smiles(screen.kept):
        inner = smile[np.argmin(np.abs(values.k[smile]))]
        is_far = abs(values.k[inner]) > typical * values.maturity[inner] ** 0.5
        limit = max(2 * typical, (1 + _OUTLIER_DISTANCE) * values.vol[smile].min())
        off_centre[smile] = is_far and values.vol[inner] > limit
    if np.any(screen.kept & ~off_centre):
        screen.drop(off_centre, "outlier: no quote of this maturity is near the money or its vol")


def _drop_far_rows(screen: Screen, values: QuoteValues, rows: Ints, good: Ints) -> Bools:
    """Drop those of `rows` that are far from what the `good` rows allow. Mark the overpriced."""
    bid, ask = (_call_prices(values, good, vol[good]) for vol in (values.low, values.high))
    lower, upper = _allowed_prices(np.exp(values.k[rows]), np.exp(values.k[good]), bid, ask)
    low, high = values.low[rows], values.high[rows]
    margin = np.maximum(high - low, GROSS_VOL_ERROR)
    lowered, raised = low - margin, high + margin
    # An in-the-money price that is off by that margin is stale. Other rows must be much further.
    in_the_money = values.is_priced_in_the_money[rows]
    lowered = np.where(in_the_money, lowered, np.minimum(lowered, low / (1 + _OUTLIER_DISTANCE)))
    raised = np.where(in_the_money, raised, np.maximum(raised, high / (1 - _OUTLIER_DISTANCE)))
    overpriced = _call_prices(values, rows, np.maximum(lowered, 1e-6)) > upper
    far = overpriced | (_call_prices(values, rows, raised) < lower)
    screen.drop(rows[far & in_the_money], STALE)
    reason = "outlier: its vol of {:.1%} is far from any that the rest of its smile allows"
    screen.drop(rows[far], reason, values.quoted.vol)
    return overpriced


def _drop_beyond_outliers(
    screen: Screen, values: QuoteValues, smile: Ints, overpriced: Bools
) -> None:
    """Drop the rows that continue a run of outliers, as those from before a stock split do.

    Far enough out, such a row is cheap enough to form no arbitrage with the live ones.
    """
    reason = "outlier: it carries on from a run of outliers, not from the live quotes"
    for sign in (-1, 1):
        outward = smile[::sign]
        outliers = overpriced[::sign] & (sign * values.k[outward] > 0)
        if outliers.sum() < _MIN_OUTLIER_RUN:
            continue
        last_good = last_bad = np.nan  # log vols
        for row, is_outlier, count in zip(outward, outliers, np.cumsum(outliers), strict=True):
            level = np.log(values.vol[row])
            is_high = level > last_good + _OUTLIER_DISTANCE and level > (last_good + last_bad) / 2
            if is_outlier or (count >= _MIN_OUTLIER_RUN and is_high):
                last_bad = level
                screen.drop(row, reason)
            elif screen.kept[row]:
                last_good = level


def _drop_near_stale_rows(screen: Screen, values: QuoteValues, overpriced: Bools) -> None:
    """Where deep prices prove stale, drop the others whose time value may be the same error."""
    priced = values.is_priced_in_the_money
    if not np.any(priced & overpriced):
        return
    deep = np.zeros_like(priced)
    for smile in values.smiles(screen.kept):
        is_far = np.abs(values.k) > _DEEP_DEVIATIONS * _atm_deviation(values, smile)
        deep |= priced & is_far & (values.maturity == values.maturity[smile[0]])
    time_value = (values.price - values.intrinsic) / values.scale
    for side in (deep & values.quotes.is_call, deep & ~values.quotes.is_call):
        if np.count_nonzero(stale := side & overpriced) < 2:
            continue
        alike = side & screen.kept & (time_value < 2 * np.median(time_value[stale]))
        if alike.sum() <= 2 * stale.sum():
            reason = "stale: as deep in the money as other stale rows, and their error swamps it"
            screen.drop(alike, reason)


def _drop_out_of_order(screen: Screen, values: QuoteValues, weight: Floats) -> None:
    """Drop whole maturities that are far dearer than later ones, or cheaper than earlier ones."""
    smiles, deviations = [], []
    for smile in values.smiles(screen.kept):
        deviation = _atm_deviation(values, smile)
        if len(smile) >= _MIN_AGREEING_ROWS and np.abs(values.k[smile]).min() < deviation / 2:
            smiles.append(smile)
            deviations.append(deviation)
    chains: list[tuple[float, list[int]]] = []  # the heaviest rising chain that ends at each smile
    for i, smile in enumerate(smiles):
        limit = (1 + _OUTLIER_DISTANCE) * deviations[i]
        allowed = [chain for j, chain in enumerate(chains) if deviations[j] <= limit]
        total, chain = max(allowed, default=(0.0, []))
        chains.append((total + weight[smile].sum(), [*chain, i]))
    _, best = max(chains, default=(0.0, []))
    if len(best) >= 2:  # a conflict between just two maturities is left to the repair
        for i in set(range(len(smiles))) - set(best):
            screen.drop(smiles[i], OUT_OF_ORDER)


def _atm_deviation(values: QuoteValues, smile: Ints) -> float:
    vol = np.interp(0.0, values.k[smile], values.vol[smile])
    return float(vol * values.maturity[smile[0]] ** 0.5)


def _call_prices(values: QuoteValues, rows: Ints, vol: Floats) -> Floats:
    """Return undiscounted calls over the forward, as the functions below take them."""
    k = values.k[rows]
    return black.otm_price(k, values.maturity[rows], vol) + np.maximum(-np.expm1(k), 0.0)


def _consistent_rows(values: QuoteValues, smile: Ints, weight: Floats) -> Bools:
    """Mark the rows of one smile that agree with each other."""
    strike = np.exp(values.k[smile])
    bid = _call_prices(values, smile, values.low[smile] * (1 - _VOL_SLACK))
    ask = _call_prices(values, smile, values.high[smile] * (1 + _VOL_SLACK))
    left, right = _slope_bounds(strike, bid, ask)
    if np.all(left <= right + _SLOPE_ROUNDING):  # a convex curve passes through all the spreads
        return np.ones(len(smile), bool)
    core = _heaviest_convex_subset(strike, _call_prices(values, smile, values.vol[smile]), weight)
    if not core.any():
        return core
    # Noise keeps many good mids out of that subset, but their spreads still agree with it.
    lower, upper = _allowed_prices(strike, strike[core], bid[core], ask[core])
    return core | ((bid <= upper) & (ask >= lower))


def _heaviest_convex_subset(strike: Floats, price: Floats, weight: Floats) -> Bools:
    """Mark the rows of most total weight whose prices are convex in the rising strikes.

    Dynamic programming over the last two rows of a chain takes n^2 log n steps.
    """
    strike, price = _with_bounds(strike, price)
    weight, n = np.r_[0.0, weight, 0.0], len(strike)
    best = np.full((n, n), -np.inf)  # [j, i]: of the chains that end with j and then i
    previous = np.zeros((n, n), np.int32)
    best[0] = weight
    for j in range(1, n - 1):
        left = (price[j] - price[:j]) / (strike[j] - strike[:j])
        right = (price[j + 1 :] - price[j]) / (strike[j + 1 :] - strike[j])
        order = np.argsort(left)
        running_max = np.maximum.accumulate(best[order, j])
        argmax = np.maximum.accumulate(np.where(best[order, j] == running_max, np.arange(j), 0))
        last = np.searchsorted(left[order], right + _SLOPE_ROUNDING, side="right") - 1
        best[j, j + 1 :] = np.where(last >= 0, running_max[last] + weight[j + 1 :], -np.inf)
        previous[j, j + 1 :] = order[argmax[last]]
    chosen = np.zeros(n, bool)
    j, i = int(np.argmax(best[:-1, -1])), n - 1
    while j > 0:
        chosen[j] = True
        j, i = int(previous[j, i]), j
    return chosen[1:-1]


def _allowed_prices(at: Floats, strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds that these quotes put on calls at the strikes `at`."""
    left, right = _slope_bounds(strike, bid, ask)
    step = at[:, None] - strike
    lower = np.max(bid + step * np.where(step > 0, left, right), axis=1)
    upper = np.interp(at, *_with_bounds(strike, ask))
    return np.minimum(np.maximum(lower, np.maximum(1 - at, 0.0)), upper), upper


def _slope_bounds(strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Return the greatest slope to each bid from an ask on its left, and the least to the right."""
    wing, ask = _with_bounds(strike, ask)
    step = wing - strike[:, None]
    slope = (ask - bid[:, None]) / np.where(step == 0, 1.0, step)
    return slope.max(1, where=step < 0, initial=-np.inf), slope.min(1, where=step > 0, initial=0.0)


def _with_bounds(strike: Floats, price: Floats) -> tuple[Floats, Floats]:
    """Add the forward, as a call of strike 0, and a worthless call at an infinite strike."""
    return np.r_[0.0, strike, _INFINITE_STRIKE], np.r_[1.0, price, 0.0]

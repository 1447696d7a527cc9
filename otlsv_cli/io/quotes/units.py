"""Columns of numbers, in otlsv's own units. A unit is inferred only where the numbers show it."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import HIGHEST_RATE, LOWEST_RATE
from otlsv_cli.io.quotes.layout import Records
from otlsv_cli.io.tables.cells import cell_times

# These bound a file's median vol, so that junk in single rows decides nothing.
_MAX_DECIMAL_VOL, _MIN_PERCENT_VOL = 1.5, 5.0
_TYPICAL_CRYPTO_VOL = 0.6
_MAX_STRIKE_RATIO = 20  # to the spot, for the nearest quarter of the strikes
# A bare rate up to the first is a decimal, and up to the second it probably is.
_MAX_COMMON_RATE, _MAX_LIKELY_RATE = 0.08, 0.2
# Spans of a smile's strikes, in standard deviations. Days read as years shrink one 19 times,
# and vols in percent read as decimals shrink it 100 times.
_NARROW_SMILE, _VERY_NARROW_SMILE, _NARROWEST_SMILE = 0.4, 0.2, 0.05
_MAX_USUAL_YEARS = 5


def read_prices(records: Records, role: str) -> Floats:
    prices = records.values(role)
    if (marked := records.has_percent_sign(role)).any():
        raise InputError(
            f"{records.place(role, int(marked.argmax()))}: a price in percent. Give it in "
            "currency; if the column holds vols, name it under quotes.columns.implied_vol."
        )
    return prices * (records.options.price_scale or 1.0)


def read_last_trades(records: Records) -> Floats | None:
    """Return the last trades of a file that is otherwise quoted in vols alone."""
    if not records.has("last") or records.has_any("bid", "price"):
        return None
    return records.values_or_nan("last") * (records.options.price_scale or 1.0)


def is_in_coin(
    records: Records,
    price: Floats,
    strike: Floats,
    level: Floats,
    maturity: Floats,
    is_crypto: bool,
) -> bool:
    """Whether premiums are in units of the underlying. `level` is near each row's forward."""
    role, known = records.first_of("ask", "price"), (price > 0) & (maturity > 0)
    if records.options.premium or role is None or not known.any():
        return records.options.premium == "coin"
    distance = np.abs(np.log(strike / level))
    near = known & (distance <= np.median(distance[known]))
    # At the money an option is worth 0.4 vol sqrt(T) coins, so each unit suggests a vol.
    vol_if_coin = price[near] / (0.4 * np.sqrt(maturity[near]))
    coin_misfit, currency_misfit = (
        abs(np.median(np.log(vol / _TYPICAL_CRYPTO_VOL)))
        for vol in (vol_if_coin, vol_if_coin / level[near])
    )
    fits_coin = np.median(price[near]) < 1 and coin_misfit < currency_misfit
    if records.columns[role].heading.unit == "coin" or (is_crypto and fits_coin):
        records.note("premiums are in coin")
        return True
    is_tiny = np.quantile(price[known] / level[known], 0.75) < 5e-5
    if known.sum() > 2 and fits_coin and is_tiny and np.median(level) > 500:
        cause = "the prices are tiny beside the strikes, as premiums in coin are"
        raise records.ambiguous(cause, "quotes.premium", ["coin", "currency"], role)
    return False


def read_strikes(records: Records, spot: float | None) -> Floats:
    def positive(text: str) -> float:
        if (strike := records.numbers.parse(text)) <= 0:
            raise ValueError(f"{text} is not above 0. Give it in the currency of the spot")
        return strike

    if not records.has("strike"):
        return np.array([contract and contract.strike for contract in records.contracts], float)
    strike = np.array(records.parse("strike", positive), float)
    if np.isnan(strike).any():
        return strike
    unit = records.options.strike_unit or _strike_unit(records, strike, spot)
    if unit in ("currency", "thousandths"):
        return strike / 1000 if unit == "thousandths" else strike
    if spot is None:
        cause = "the strikes are relative to a spot that the file does not give"
        raise records.ambiguous(cause, "market.spot", ["NUMBER"], "strike")
    hundredths = ~records.has_percent_sign("strike") & (unit == "percent")
    return np.asarray(spot * np.where(hundredths, strike / 100, strike))


def _strike_unit(records: Records, strike: Floats, spot: float | None) -> str:
    heading, median = records.columns["strike"].heading, float(np.median(strike))
    in_percent = heading.unit == "percent" or records.has_percent_sign("strike").any()
    distance = np.quantile(np.abs(np.log(strike / (spot or median))), 0.25, method="lower")
    is_far = distance > np.log(_MAX_STRIKE_RATIO)
    # OptionMetrics' strike_price is in thousandths, unless somebody has divided it.
    names = {column.heading.name for column in records.columns.values()}
    is_round = np.median(strike % 10) == 0
    may_be_thousandths = {"strikeprice", "cpflag"} <= names and is_round and median > 1000
    if in_percent or heading.name == "moneyness":
        cause = "the strikes are relative, and otlsv can take them only as shares of the spot"
        units = ["percent", "moneyness"] if in_percent or median > 10 else ["moneyness", "percent"]
    elif may_be_thousandths and spot and is_far and 300 < median / spot < 3000:
        records.note("strikes are in thousandths, going by the spot")
        return "thousandths"
    elif may_be_thousandths and spot is None:
        cause = f"strikes such as {median:g} may be in thousandths"
        units = ["thousandths", "currency"]
    elif spot and is_far and len(set(strike)) > 2:
        cause = f"no strike is near the spot, {spot:g}: either that or their unit is wrong"
        likely = "thousandths" if median > 300 * spot else "percent" if median > 10 else "moneyness"
        units = [likely, "currency"]
    else:
        return "currency"
    raise records.ambiguous(cause, "quotes.strike_unit", units, "strike")


def read_vols(records: Records, role: str, strike: Floats, maturity: Floats) -> Floats:
    vol, bare = records.values(role), ~records.has_percent_sign(role)
    if not (known := vol[bare & (vol > 0)]).size:
        return vol
    unit: str | None = records.options.vol_unit
    if unit is None:
        unit = _vol_unit(records, role, float(np.median(known)), strike, maturity)
        if unit == "percent":
            records.note("vols are in percent")
    return np.where(bare, vol / 100, vol) if unit == "percent" else vol


def _vol_unit(records: Records, role: str, median: float, strike: Floats, maturity: Floats) -> str:
    heading = records.columns[role].heading
    if heading.unit == "decimal":
        return "decimal"
    if median > _MIN_PERCENT_VOL or (heading.unit == "percent" and median > _MAX_DECIMAL_VOL):
        return "percent"
    # A pegged pair's 0.3 means 0.3%, and only the closeness of its strikes shows that.
    deviation = median * np.sqrt(max(np.quantile(maturity, 0.75, method="nearest"), 0))
    span = np.ptp(np.quantile(np.log(np.unique(strike)), [0.1, 0.9], method="nearest"))
    is_narrow = len(set(strike)) > 2 and span < _NARROWEST_SMILE * deviation
    if heading.unit == "percent" and is_narrow:
        return "percent"
    cause = f"vols near {median:g} may mean {median:g}% or {100 * median:g}%"
    if heading.text.lower() == "implied_vol":  # decimals, by definition
        if is_narrow or median > 2 * _MAX_DECIMAL_VOL:
            _warn_of_decimals(records, role, cause, "quotes.vol_unit")
    elif is_narrow or median > _MAX_DECIMAL_VOL or heading.unit == "percent":
        raise records.ambiguous(cause, "quotes.vol_unit", ["percent", "decimal"], role)
    return "decimal"


def _warn_of_decimals(records: Records, role: str, cause: str, key: str) -> None:
    cure = f"Set {key} to percent if that is wrong, or to decimal if it is right."
    records.warn(f"{cause}, and the latter is assumed. {cure}", role)


def read_rates(records: Records, maturity: Floats) -> tuple[Floats | None, Floats | None]:
    """Return the file's rates and dividend yields, unless the config overrides them.

    The two share one unit, unless their headings differ.
    """
    roles = [role for role in ("rate", "dividend") if getattr(records.config.market, role) is None]
    found = {role: records.values(role) for role in roles if records.has(role)}
    bare = {role: ~records.has_percent_sign(role) & ~np.isnan(found[role]) for role in found}
    for role in found:
        if records.columns[role].heading.says("basis_points"):
            found[role][bare[role]] /= 10_000
            bare[role][:] = False
    sizes = {role: _rate_size(found[role][bare[role]], maturity[bare[role]]) for role in found}
    size = max(sizes.values(), default=0.0)
    cause = f"a rate of {size:g} may mean {size:g}% or {100 * size:g}%"
    for role, rate in found.items():
        unit = records.options.rate_unit or records.columns[role].heading.unit
        if unit is None and _MAX_LIKELY_RATE < size < 2 * HIGHEST_RATE:
            raise records.ambiguous(cause, "quotes.rate_unit", ["percent", "decimal"], role)
        if unit == "percent" or (unit is None and size > _MAX_LIKELY_RATE):
            records.note(f"the {role} is in percent")
            rate[bare[role]] /= 100
        elif unit is None and sizes[role] == size > _MAX_COMMON_RATE:
            _warn_of_decimals(records, role, cause, "quotes.rate_unit")
        if (out_of_range := (rate <= LOWEST_RATE) | (rate >= HIGHEST_RATE)).any():
            records.findings.problems.append(
                f"{records.place(role, int(out_of_range.argmax()))}: would be "
                f"{rate[out_of_range][0]:.0%} a year. Check quotes.rate_unit, or set market.{role}."
            )
    return found.get("rate"), found.get("dividend")


def _rate_size(rate: Floats, maturity: Floats) -> float:
    """Return the size that decides the unit. One odd expiry can make it ambiguous, but no more."""
    given = (rate != 0) & np.isfinite(maturity)
    if not given.any():
        return 0.0
    rate, maturity = np.abs(rate[given]), maturity[given]
    typical = float(np.quantile(rate, 0.75, method="lower"))
    # A curve in percent may start near 0, and show its unit only at the long end.
    highest = max(float(np.median(rate[maturity == time])) for time in np.unique(maturity))
    is_outlier = highest >= 2 * HIGHEST_RATE and typical <= _MAX_LIKELY_RATE
    return typical if is_outlier or typical >= 2 * HIGHEST_RATE else max(typical, highest)


def check_smile_widths(records: Records, maturity: Floats, strike: Floats, vol: Floats) -> None:
    """Question whole numbers that were taken for years, if the smiles are then very narrow."""
    column, key = records.columns.get("maturity"), "quotes.maturity_unit"
    if column is None or column.heading.unit or records.options.maturity_unit:
        return
    counts = set(cell_times(records.numbers).counts(column.cells).values())
    if not all(count.is_integer() for count in counts):
        return
    smiles = {t: (maturity == t) & (vol > 0) & (strike > 0) for t in counts if t > 0}
    widths = [
        np.ptp(np.log(strike[rows])) / (np.median(vol[rows]) * time**0.5)
        for time, rows in smiles.items()
        if len(np.unique(strike[rows])) > 2
    ]
    if not widths:
        return
    width, is_long = float(np.median(widths)), max(counts) > _MAX_USUAL_YEARS
    cause = (
        f"if {min(counts):g} to {max(counts):g} are years, the strikes span only {width:.2g} "
        "standard deviations"
    )
    if is_long and width < _VERY_NARROW_SMILE:
        raise records.ambiguous(cause, key, ["days", "trading_days", "years"], "maturity")
    if width < (_NARROW_SMILE if is_long else _VERY_NARROW_SMILE):
        cure = f"set {key} to days if that is wrong, or to years if it is right"
        records.warn(f"{cause}. They are read as years: {cure}.", "maturity")

"""FX date rules, against a reference table and against QuantLib's calendars."""

import csv
import random
from datetime import date, timedelta
from pathlib import Path

import pytest
import QuantLib as ql

from otlsv_cli.dates.calendars import SOURCES, FxPair
from otlsv_cli.dates.maturities import ValuationTime, parse_maturity

TABLE = list(csv.DictReader(Path(__file__).with_name("fx_dates.csv").read_text().splitlines()))
CALENDARS = {
    "USD": ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "EUR": ql.TARGET(),
    "GBP": ql.UnitedKingdom(),
    "JPY": ql.Japan(),
    "CAD": ql.Canada(),
    "CHF": ql.Switzerland(),
    "SEK": ql.Sweden(),
    "NOK": ql.Norway(),
    "MXN": ql.Mexico(),
    "BRL": ql.Brazil(),
}


def dates_of(pair, trade, tenor):
    origin = ValuationTime(trade, pair=FxPair(pair))
    years = parse_maturity(tenor, origin)
    return origin.pair.spot_date(trade), origin.expiry_day(years), origin.delivery(years), years


@pytest.mark.parametrize("row", TABLE, ids=lambda row: f"{row['pair']}-{row['tenor']}")
def test_the_reference_dates(row):
    *days, years = dates_of(row["pair"], date.fromisoformat(row["trade_date"]), row["tenor"])
    assert list(map(str, days)) == [row["spot_date"], row["expiry"], row["delivery"]]
    assert years == int(row["days_to_expiry"]) / 365


@pytest.mark.parametrize(
    "pair",
    ["EURUSD", "USDJPY", "USDCAD", "EURGBP", "CADJPY", "USDCHF", "NOKSEK", "EURMXN", "USDBRL"],
)
def test_random_dates_agree_with_quantlib(pair):
    own = [c for c in (pair[:3], pair[3:]) if c != "USD"]
    counted = [*own, "USD"] if {"MXN", "BRL"} & set(own) else own
    joint = ql.JointCalendar(*(CALENDARS[c] for c in (*own, "USD")))

    def spot_of(day):
        lag = 1 if pair == "USDCAD" else 2
        return joint.adjust(max(CALENDARS[c].advance(day, lag, ql.Days) for c in counted))

    chance = random.Random(pair)
    for _ in range(300):
        trade = date(2024, 1, 1) + timedelta(7 * chance.randrange(300) + chance.randrange(5))
        tenor = chance.choice(["1D", "1W", "3W", "1M", "2M", "3M", "6M", "18M", "1Y", "5Y"])
        spot, expiry, delivery = map(ql.Date.from_date, dates_of(pair, trade, tenor)[:3])
        start, period = ql.Date.from_date(trade), ql.Period(tenor)
        assert (spot, delivery) == (spot_of(start), spot_of(expiry)), (trade, tenor)
        if tenor[-1] in "MY":
            wanted = joint.advance(spot, period, ql.ModifiedFollowing, True)
            assert delivery == wanted, (trade, tenor)
        else:
            assert start + period <= expiry <= start + period + 3, (trade, tenor)


def test_a_us_holiday_counts_only_against_latin_america():
    friday = date(2026, 1, 16)  # Monday is closed in New York alone
    assert FxPair("USDCHF").spot_date(friday) == date(2026, 1, 20)
    assert FxPair("USDMXN").spot_date(friday) == date(2026, 1, 21)


def test_of_several_expiries_the_last_open_one_is_taken():
    # Thursday, Good Friday and Easter Monday all deliver on Wednesday.
    _, expiry, delivery, _ = dates_of("EURUSD", date(2026, 1, 6), "3m")
    assert (expiry, delivery) == (date(2026, 4, 2), date(2026, 4, 8))


def test_no_option_expires_on_new_years_day():
    assert dates_of("EURUSD", date(2026, 12, 31), "ON")[1] == date(2027, 1, 4)


def test_labels_that_mean_one_tenor_share_a_date():
    origin = ValuationTime(date(2026, 6, 17), pair=FxPair("EURUSD"))
    assert len({parse_maturity(text, origin) for text in ("18M", "1y6m", "1.5 years")}) == 1
    assert parse_maturity("1", origin) == 1
    with pytest.raises(ValueError, match="1m1w has no date in EURUSD"):
        parse_maturity("1m1w", origin)


@pytest.mark.parametrize("currency", sorted(SOURCES.keys() - {"USD"}))
def test_every_known_currency_has_a_plausible_calendar(currency):
    pair, year = FxPair(f"USD{currency}"), [date(2026, 1, 1) + timedelta(n) for n in range(365)]
    assert 235 <= sum(pair.is_open(currency, day) for day in year) <= 256

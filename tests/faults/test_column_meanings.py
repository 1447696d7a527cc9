"""Columns that were taken for what they are not, and the headings of the common vendors."""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.check import findings
from otlsv_cli.market import black

HERE = Path(__file__).parent
TODAY = date(2027, 1, 5)
DATED = {"valuation_date": str(TODAY)}
CLOSE = int(datetime(2027, 1, 5, 21, tzinfo=UTC).timestamp())


def check(config):
    return findings(load_job(config))


def check_text(text, market=None, **options):
    Path("q.csv").write_text(text, encoding="utf-8")
    return check({"quotes": {"file": "q.csv", **options}, "market": market})


def vols(report):
    return [smile["atm_vol"] for smile in report["maturities"]]


def remarks(report):
    return [w for w in report["warnings"] if "dropped" not in w and "nothing" not in w]


def table(header, row, spot=100.0, carry=0.0, days=(45, 136), strikes=(90, 95, 100, 105, 110)):
    """A chain at a vol of 25%. A row with {t} is written for the call and for the put."""
    lines = [header]
    for count in days:
        expiry, forward = TODAY + timedelta(count), spot * np.exp(carry * count / 365)
        for strike in np.multiply(strikes, spot / 100):
            value = forward * float(black.otm_price(np.log(strike / forward), count / 365, 0.25))
            facts = {"k": f"{strike:g}", "e": expiry, "d": count, "y": count / 365, "f": forward}
            facts |= {"unix": CLOSE + 86400 * count, "now": CLOSE, "n": len(lines)}
            sides = {}
            for t, word, payoff in (
                ("C", "Call", forward - strike),
                ("P", "Put", strike - forward),
            ):
                mid = value + max(payoff, 0)
                prices = {"b": 0.995 * mid, "a": 1.005 * mid, "m": mid, "old": mid + 1}
                sides[t] = {"t": t, "word": word, "coin": mid / forward, **prices}
                facts |= {t.lower() + name: price for name, price in prices.items()}
            own = sides.values() if "{t}" in row or "{word}" in row else [{}]
            lines += [row.format(**facts, **side) for side in own]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("name", "vol", "spot"),
    [
        ("last_trade", 0.25, 100),
        ("coin_low_strike", 0.7, 1650),
        ("short_headings", 0.25, 100),
        ("stock_price_column", 0.25, 100),
    ],
)
def test_files_that_were_misread(name, vol, spot):
    report = check(HERE / f"{name}.yaml")
    assert np.array(vols(report)) == pytest.approx(vol, abs=1e-3)
    assert (report["spot"], remarks(report)) == (pytest.approx(spot), [])


def test_a_listing_time_is_not_the_valuation():
    with pytest.raises(InputError, match=r"Set market\.valuation_date"):
        check(HERE / "listing_time.yaml")
    report = check_text((HERE / "listing_time.csv").read_text(), {"valuation_date": "2031-05-10"})
    assert (vols(report), remarks(report)) == (pytest.approx([0.6], abs=5e-3), [])


def test_a_rate_that_may_be_in_percent(otlsv):
    (warning,) = remarks(check(HERE / "rate_in_percent.yaml"))
    assert "quotes.rate_unit" in warning
    assert "quotes.rate_unit" in otlsv("init", HERE / "rate_in_percent.csv").stderr
    text = (HERE / "rate_in_percent.csv").read_text()
    report = check_text(text, {"dividend": 0.014}, rate_unit="percent")
    assert (report["maturities"][0]["rate"], remarks(report)) == (pytest.approx(0.0012), [])


VENDORS = {
    "Cboe DataShop": (
        "underlying_symbol,quote_date,root,expiration,strike,option_type,open,high,low,close,"
        "trade_volume,bid_size_1545,bid_1545,ask_size_1545,ask_1545,underlying_bid_1545,"
        "underlying_ask_1545,active_underlying_price_1545,implied_volatility_1545,bid_size_eod,"
        "bid_eod,ask_size_eod,ask_eod,underlying_bid_eod,underlying_ask_eod,vwap,open_interest",
        "ZRB,2027-01-05,ZRB,{e},{k},{t},1,1,1,{old},3,9,{old},9,{old},101,101.1,101,0.3,9,{b},9,"
        "{a},99.99,100.01,1,7",
    ),
    "ORATS files": (
        "ticker,stkPx,expirDate,yte,strike,cVolu,cOi,cBidPx,cValue,cAskPx,pBidPx,pValue,pAskPx,"
        "cBidIv,cMidIv,cAskIv,smoothSmvVol,pBidIv,pMidIv,pAskIv,iRate,divRate,spot_px,trade_date",
        "ZRB,100,{e:%m/%d/%Y},{y:.5f},{k},1,2,{cb},1,{ca},{pb},1,{pa},.24,.25,.26,.25,.24,.25,.26,"
        "0,0,,1/5/2027",
    ),
    "ORATS API": (
        "ticker,tradeDate,expirDate,dte,strike,stockPrice,callVolume,callBidSize,callBidPrice,"
        "callValue,callAskPrice,putBidPrice,putValue,putAskPrice,callMidIv,smvVol,putMidIv,"
        "spotPrice,updatedAt",
        "ZRB,2027-01-05,{e},{d},{k},100,1,2,{cb},1,{ca},{pb},1,{pa},.25,.25,.25,100,"
        "2027-01-06T01:00:00Z",
    ),
    "OptionsDX": (
        "[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [QUOTE_TIME_HOURS], [UNDERLYING_LAST], "
        "[EXPIRE_DATE], [EXPIRE_UNIX], [DTE], [C_IV], [C_VOLUME], [C_LAST], [C_SIZE], [C_BID], "
        "[C_ASK], [STRIKE], [P_BID], [P_ASK], [P_SIZE], [P_LAST], [P_IV], [STRIKE_DISTANCE_PCT]",
        "{now}, 2027-01-05 16:00, 2027-01-05, 16.0, 100.0, {e}, {unix}, {d}.0, 0.25, , {cold}, "
        "1 x 1, {cb}, {ca}, {k}, {pb}, {pa}, 1 x 1, {pold}, 0.25, 0.1",
    ),
    "Nasdaq": (
        "expiryDate,c_Last,c_Change,c_Bid,c_Ask,c_Volume,c_Openinterest,strike,p_Last,p_Change,"
        "p_Bid,p_Ask,p_Volume,p_Openinterest",
        "{e},{cold},--,{cb},{ca},--,4,{k},{pold},--,{pb},{pa},--,4",
    ),
    "Barchart": (
        'Symbol,Price~,Type,Strike,Moneyness,"Exp Date",Bid,Mid,Ask,Latest,%Change,Volume,IV,Time',
        "ZRB,100.00,{word},{k},+5.00%,{e},{b},{m},{a},{old},unch,3,25.00%,12/{n}/26",
    ),
    "thinkorswim": (
        ",,Impl Vol,Open.Int,LAST,LX,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Impl Vol,Open.Int,"
        "LAST,LX,,",
        ",,25.00%,4,<empty>,C,{cb},C,{ca},C,{e:%d %b %y},{k},{pb},C,{pa},C,--,4,{pold},C,,",
    ),
    "Interactive Brokers": (
        "symbol,lastTradeDateOrContractMonth,strike,right,multiplier,time,bid,bidSize,ask,last,"
        "close,modelGreeks.impliedVol,modelGreeks.optPrice,modelGreeks.undPrice",
        "ZRB,{e:%Y%m%d},{k},{t},100,2027-01-05 20:00:{n:02}+00:00,{b},2,{a},{old},1,.25,1,100",
    ),
    "NSE chain": (
        "CALLS,,PUTS\n,OI,CHNG IN OI,VOLUME,IV,LTP,CHNG,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,"
        "ASK,ASK QTY,CHNG,LTP,IV,VOLUME,CHNG IN OI,OI,",
        ",9,-,-,25.00,{cold},-,50,{cb},{ca},50,{k},50,{pb},{pa},50,-,{pold},25.00,-,-,9,",
    ),
    "NSE bhavcopy": (
        "TradDt,BizDt,FinInstrmTp,TckrSymb,XpryDt,FininstrmActlXpryDt,StrkPric,OptnTp,FinInstrmNm,"
        "ClsPric,LastPric,PrvsClsgPric,UndrlygPric,SttlmPric",
        "2027-01-05,2027-01-05,STO,ZRB,{e},{e},{k},{t}E,ZRB27FEB{k}{t}E,{old},{old},1,100,{m}",
    ),
    "NSE bhavcopy, old": (
        "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN,CLOSE,SETTLE_PR,TIMESTAMP,",
        "OPTSTK,ZRB,{e:%d-%b-%Y},{k},{t}E,0,{old},{m},05-JAN-2027,",
    ),
    "Bloomberg monitor": (
        "Strike,Ticker,Bid,Ask,Last,IVM,Volm,Strike,Ticker,Bid,Ask,Last,IVM,Volm",
        "{k},ZRB 2/27 C{k},{cb},{ca},{cold},25,3,{k},ZRB 2/27 P{k},{pb},{pa},{pold},25,3",
    ),
    "Bloomberg fields": (
        "OPT_EXPIRE_DT,OPT_STRIKE_PX,OPT_PUT_CALL,PX_LAST,PX_BID,PX_ASK,IVOL_MID,OPT_UNDL_PX",
        "{e},{k},{word},{old},{b},{a},25,100",
    ),
    "Deribit": (
        "instrument_name,creation_timestamp,bid_price,ask_price,mark_price,last,mark_iv,"
        "interest_rate,underlying_price,underlying_index,estimated_delivery_price",
        "ETH-{e:%d%b%y}-{k}-{t},17991360001{n:02},{coin},{coin},{coin},0.5,25,0.0,100,ETH-X,100",
    ),
}


@pytest.mark.parametrize("vendor", VENDORS)
def test_vendors(vendor):
    has_expiry = "{e" in VENDORS[vendor][1]
    text = table(*VENDORS[vendor], days=(45, 136) if has_expiry else (45,))
    is_dated = vendor.startswith(("Cboe", "ORATS", "Options", "Inter", "NSE bhav", "Deribit"))
    options = {} if has_expiry else {"expiry": "2027-02-19"}
    report = check_text(text, None if is_dated else DATED, **options)
    assert np.array(vols(report)) == pytest.approx(0.25, abs=1e-3)
    assert (report["spot"], report["valuation_date"]) == (pytest.approx(100), str(TODAY))
    assert remarks(report) == []


def test_an_exchanges_futures_are_left_out():
    text = (
        table(*VENDORS["NSE bhavcopy, old"]) + "FUTSTK,ZRB,19-Feb-2027,0,XX,1,100,100,05-JAN-2027,"
    )
    report = check_text(text)
    assert report["quotes_read"] == 20
    assert "neither a strike nor a type" in report["warnings"][0]


def test_the_config_chooses_the_snapshot():
    text = table(
        "T,K,cp,bid_1545,ask_1545,und_px_1545,bid_eod,ask_eod,und_px_eod",
        "{y},{k},{t},{b},{a},100,{old},{old},101",
    )
    report = check_text(text, columns={"bid": "bid_1545"})
    assert (vols(report), report["spot"]) == (pytest.approx([0.25] * 2, abs=1e-4), 100)


@pytest.mark.parametrize(
    "names",
    ["Closing Bid,Closing Ask", "top_bid_price,top_ask_price", "bid1,ask1", "BidPr,OfferPr"],
)
def test_bids_and_asks_win_over_a_last_trade(names):
    report = check_text(table(f"T,K,cp,close,{names}", "{y},{k},{t},{old},{b},{a}"))
    assert vols(report) == pytest.approx([0.25] * 2, abs=1e-4)


def test_bids_and_asks_under_strange_headings_are_pointed_out():
    text = table("T,K,cp,close,xBidZ,xAskZ", "{y},{k},{t},{old},{b},{a}")
    assert "xBidZ and xAskZ look like bids" in remarks(check_text(text))[0]
    assert remarks(check_text(text, columns={"bid": "xBidZ", "ask": "xAskZ"})) == []


@pytest.mark.parametrize("heading", ["underlying_price", "stkPx", "spot"])
def test_an_underlying_that_changes_with_the_expiry_is_a_forward(heading):
    text = table(f"T,K,cp,price,{heading}", "{y},{k},C,{cm},{f}", carry=0.08)
    report = check_text(text, {"rate": 0})
    assert report["sources"]["forwards"] == "the file"
    assert vols(report) == pytest.approx([0.25] * 2)
    assert report["spot"] == pytest.approx(100)


def test_a_spot_that_drifts_during_a_download_leaves_the_forwards_to_parity():
    text = table("T,K,cp,price,underlying_price", "{y},{k},{t},{m},100.{d}", carry=0.03)
    assert check_text(text)["sources"]["forwards"] == "put-call parity"


@pytest.mark.parametrize("heading", ["Price", "Close"])
def test_the_stocks_price_gives_way_to_the_options(heading):
    report = check_text(table(f"T,K,cp,{heading},IV", "{y},{k},{t},100.0,0.25"))
    assert (vols(report), report["spot"]) == ([0.25] * 2, 100)
    with pytest.raises(InputError, match=r"underlying's price.*quotes\.columns\.price"):
        check_text(table(f"T,K,cp,{heading}", "{y},{k},{t},100.0"))


@pytest.mark.parametrize(
    ("root", "price", "spot"), [("SOL", "coin", 20), ("SOL_USDC", "m", 20), ("ETH", "coin", 200)]
)
def test_coins_or_currency_at_a_low_price(root, price, spot):
    row = f"{root}-{{e:%d%b%y}}-{{k}}-{{t}},{{{price}}},{spot}"
    report = check_text(table("instrument_name,mark_price,underlying_price", row, spot), DATED)
    assert vols(report) == pytest.approx([0.25] * 2, abs=2e-3)


def test_one_row_decides_no_unit():
    rates = table("T,K,cp,iv,r", "{y},{k},{t},0.25,0.05")
    with pytest.raises(InputError, match=r"line 2, column r: would be 500%"):
        check_text(rates.replace("0.05", "5", 1), {"spot": 100})
    strikes = table("T,K,cp,iv", "{y},{k}000,{t},0.25") + "0.5,100,C,0.25"
    with pytest.raises(InputError, match=r"quotes\.strike_unit"):
        check_text(strikes, {"spot": 100})
    pegged = table("T,K,cp,iv", "{y},7.80{n:02},{t},0.5") + "0.5,12,C,0.5"
    with pytest.raises(InputError, match=r"quotes\.vol_unit"):
        check_text(pegged, {"spot": 7.8})


def test_a_count_of_days_that_belies_the_date():
    text = table("expiry,DTE,K,cp,price", "{e},{d},{k},{t},{m}")
    assert remarks(check_text(text, DATED)) == []
    (warning,) = remarks(check_text(text, {"valuation_date": "2026-12-05"}))
    assert "31 days shorter" in warning
    assert "market.valuation_date" in warning


def test_nasdaqs_expiries_take_their_year_from_the_group():
    header, row = VENDORS["Nasdaq"]
    lines = [f"expirygroup,{header}"]
    for days in (45, 136):
        lines.append(f'"{TODAY + timedelta(days):%B %d, %Y}"' + "," * 14)
        lines += table("", "," + row.replace("{e}", "{e:%b %d}"), days=(days,)).split("\n")[1:-1]
    assert vols(check_text("\n".join(lines), DATED)) == pytest.approx([0.25] * 2, abs=1e-4)

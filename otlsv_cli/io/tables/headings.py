"""What the heading of a column says: its name, its unit, and calls or puts.

Every reader parses its headings here. A role is what a column holds, such as the strike or the bid.

A heading is read whole: a name, then any qualifiers, then whatever else its brackets hold. A reader
tells `Heading.left_over` which qualifiers it honours, and refuses the filled cells if any is left.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

from otlsv_cli.io.tables.cells import plain


def _qualified(before: str, words: str, after: str) -> str:
    """Return each word, alone and with one qualifier on either side or on both."""
    parts = product(["", *before.split()], words.split(), ["", *after.split()])
    return " ".join(map("".join, parts))


def _each(form: str, words: str) -> str:
    return " ".join(map(form.format, words.split()))


_QUOTE = "best top nbbo option opt market mkt quote closing close last final px"
_PRICE = "price px pr prc pric quote premium close 1 price1"
_VOL = "iv ivol vol impliedvol impliedvolatility implvol impvol volatility"
_UNDERLYING = "underlying underlier under undl und stock stk spot index"

# Names lose case, spaces and punctuation. Where a file has several for a role, the first wins.
_NAMES = {
    "maturity": "maturity expirydatetime expirationdatetime expirationtimestamp expireunix expiry "
    "expiration expirydate expirationdate maturitydate expiredate exdate expdate expirydt expir "
    "expires exp expiries maturities tenor tenors term expirdate xprydt optexpiredt "
    "lasttradedateorcontractmonth expirygroup",
    # The time to expiry, which may stand beside a date.
    "term": "timetomaturity timetoexpiry timetoexpiration ttm tte tau t yearfraction yearfrac "
    "yearstoexpiry yearstomaturity years yte daystoexpiration daystoexpiry daystomaturity dte dtm "
    "days months",
    "strike": "strike k strikeprice strikes exerciseprice strikepr strikepx strkpric optstrikepx "
    "moneyness",
    "type": "type optiontype cpflag callput putcall cp pc right opttype optiontyp optntp "
    "optputcall callorput putorcall cporflag kind flag side option",
    "implied_vol": "impliedvol impliedvolatility implvolatility implvol impvol iv ivol markiv "
    "midiv ivmid midvol volmid ivm vim ivolmid modelgreeksimpliedvol modelimpliedvol modeliv "
    "blackvol marketvol volatility sigma vol vols",
    "bid_vol": f"bidiv ivbid {_each('bid{}', _VOL)} ivolbid ivb bidgreeksimpliedvol",
    "ask_vol": f"askiv ivask {_each('ask{}', _VOL)} ivolask iva askgreeksimpliedvol",
    "price": "price optionprice premium mid midprice midpoint mark markprice marketprice pxmid "
    "settle settlement settlementprice settleprice settlepr sttlmpric pxsettle",
    "last": "last lastprice lastsale lasttrade ltp pxlast latest lasttradeprice lasttradedprice "
    "close closeprice closingprice clspric lastpric dern",
    "bid": "bid bidprice bestbid bestbidprice "
    f"{_qualified(_QUOTE, 'bid', _PRICE)} buyprice buyprice1",
    "ask": "ask askprice bestask bestaskprice offer bestoffer "
    f"{_qualified(_QUOTE, 'ask offer', _PRICE)} sellprice sellprice1",
    "symbol": "contractsymbol optionsymbol instrumentname contractname occsymbol localsymbol "
    "instrument contract symbol ticker option name description id",
    "underlying": "underlyingsymbol underlyingticker ticker underlying actsymbol symbol tckrsymb",
    "date": "valuationdate quotedatetime quoteunixtime quotedate quotereadtime asofdate asof "
    "pricingdate datadate date tradedate traddt snapshottime timestamp",
    # The time of the quote in some files, and of a listing or a last trade in others.
    "stamp": "quotetime datetime updatedat time creationtimestamp",
    "root": "root optionroot rootsymbol tradingclass",
    "am_settled": "amsettlement amsetflag amsettled expirytod",
    "spot": "spot spotprice spotpx indexprice estimateddeliveryprice s s0 spindx",
    "underlying_price": "stockprice underlyingprice underlyinglast underlyingclose underlying "
    f"activeunderlyingprice {_qualified('', 'underlying undl und stock stk', 'price px last mid')} "
    "underlyingvalue underlyinglastprice undrlygpric optundlpx modelgreeksundprice modelundprice",
    "underlying_bid": _qualified("", _each("{}bid", _UNDERLYING), "price px"),
    "underlying_ask": _qualified("", _each("{}ask", _UNDERLYING), "price px"),
    "forward": "forward forwardprice fwd futuresprice futureprice ifwd f",
    "rate": "rate riskfreerate riskfreeinterestrate riskfree rfrate interestrate zerorate "
    "domesticrate irate r",
    "dividend": "dividendyield divyield foreignrate q",
}
NAMES = {role: tuple(dict.fromkeys(names.split())) for role, names in _NAMES.items()}
VALUE_ROLES = ("implied_vol", "bid_vol", "ask_vol", "price", "last", "bid", "ask")
SIDED = (*VALUE_ROLES, "symbol")  # the roles that may have a column for calls and one for puts
SIDES = ("call", "put")

_KNOWN = {name for names in NAMES.values() for name in names}
_SIDED_NAMES = {name for role in SIDED for name in NAMES[role]}
_UNITS = {
    "percent": r"%|pct|percent",
    "decimal": r"decimal",
    "trading_days": r"(trading|business) ?days",
    "days": r"days|\bdte\b|^dtm$",
    "weeks": r"weeks|wks",
    "months": r"months",
    "years": r"years|yrs|yearfrac|^yte$",
    "coin": r"btc|eth\b",
}
TIME_UNITS = ("trading_days", "days", "weeks", "months", "years")
_CURRENCIES = (
    "usd eur jpy gbp chf aud nzd cad sek nok dkk cny cnh hkd sgd krw inr twd thb idr myr php try "
    "zar mxn brl clp cop pen pln czk huf ron ils rub sar aed"
)
# Patterns of whole words, in lower case. Each takes its words from those after it.
_QUALIFIERS = {
    "date_format": r"(yyyy|yy|mmm?|dd)([-/. ]?(yyyy|yy|mmm?|dd)){2}|iso( ?8601)?|date",
    "per_annum": r"p\.? ?a|per (annum|year)|annuali[sz]ed|annual|ann|/ ?(year|yr|y)",
    "per_unit": r"per (unit|share)|/ ?(unit|share)",
    "per_period": r"per (period|fixing|observation)",
    "of_strike": r"of (the )?(strike|initial( level)?)",
    "percent": r"%|pct|per ?cent(age)?",
    "decimal": r"decimals?|fraction",
    "basis_points": r"bps?|basis points?",
    "pips": r"pips?",
    "big_figures": r"(big )?fig(ure)?s?",
    "trading_days": r"(trading|business|working|bus\.?) ?days?|bd",
    "days": r"(calendar )?days?|dte|d",
    "weeks": r"weeks?|wks?|w",
    "months": r"months?|mths?|mos?",
    "years": r"years?( ?frac(tion)?)?|yrs?|y|act ?/ ?365f?",
    "thousands": r"thousands?|'?000s?",
    "millions": r"millions?|mm|mn|mio|mln",
    "count": r"count|number|no|n|#",
    "level": r"level|absolute|abs",
    "coin": r"btc|eth",
    "currency": f"[$€£¥]|{'|'.join(_CURRENCIES.split())}",
}
_QUALIFIER = re.compile(
    "|".join(
        rf"(?P<{name}>(?:(?<![^\W_])|(?=\W))(?:{words})(?:(?![^\W_])|(?<=\W)))"
        for name, words in _QUALIFIERS.items()
    )
)
_BRACKETS = re.compile(r"(?<=.)[(\[].*?[)\]]")
_LAST_WORDS = re.compile(
    r"(?<=.)\b(in )?(p\.? ?a|per annum|annuali[sz]ed|pips|big fig(ure)?s?|bps?)\W*$"
)
_UNIT_SUFFIX = re.compile(
    r"(?<=.)(?:in)?(pct|percent|decimal|days|weeks|months|years|yrs|btc|eth|usd)$"
)
_INITIAL = re.compile(r"\W*((?i:[cp]e?(?=[\W_]))|[cp](?=[A-Z]))")  # C_BID, CE LTP, cBidPx
_SNAPSHOT = re.compile(r"(.+?)(eod|[012]\d[0-5]\d)")  # as in bid_1545


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    name: str = ""  # as in NAMES; empty under a bare `Calls` or `Puts`
    unit: str | None = None
    side: str | None = None
    snapshot: str | None = None  # where a file gives its quotes at several times of the day
    qualifiers: tuple[tuple[str, str], ...] = ()  # each a key of _QUALIFIERS, with its words
    rest: str = ""  # the words in its brackets that are no qualifier

    def says(self, qualifier: str) -> str | None:
        """Return the words in which it gives this qualifier, if it does."""
        return dict(self.qualifiers).get(qualifier)

    @property
    def date_order(self) -> str | None:
        """The order of day and month in a format such as `dd/mm/yyyy`."""
        order = "".join(dict.fromkeys(re.findall("[dmy]", self.says("date_format") or "")))
        return order if order in ("dmy", "mdy") else None

    def left_over(self, *honoured: str) -> str:
        """Return the words that a reader would ignore, if it honours only these qualifiers."""
        ignored = [words for qualifier, words in self.qualifiers if qualifier not in honoured]
        return " ".join([*ignored, self.rest]).strip()

    def may_be(self, *roles: str) -> bool:
        """Whether its name is one of those of these roles."""
        return any(self.name in NAMES[role] for role in roles)

    @property
    def is_known(self) -> bool:
        return self.name in _KNOWN or self.side is not None

    @property
    def is_side_alone(self) -> bool:
        """Whether it says only `Calls` or `Puts`."""
        return self.side is not None and not self.name


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    words = plain(text[:100]).strip().casefold().replace("_", " ")
    bare = _BRACKETS.sub(" ", words)
    notes = [*_BRACKETS.findall(words), *re.findall("[%$€£¥]", bare), text[100:]]
    if last := _LAST_WORDS.search(bare):
        bare, notes = bare[: last.start()], [*notes, last[0]]
    name, snapshot = _letters(bare), None
    if (timed := _SNAPSHOT.fullmatch(name)) and _split_side(timed[1], text)[0] in _KNOWN:
        name, snapshot = timed[1], timed[2]
    if name not in _KNOWN and (suffix := _UNIT_SUFFIX.search(name)):
        name, notes = name[: suffix.start()], [*notes, suffix[1]]
    name, side = _split_side(name, text)
    # A second name for the same role, as in `Strike (K)`, says nothing more.
    synonyms = {other for names in NAMES.values() if name in names for other in names}
    note = " ".join(n for n in notes if _letters(n) not in synonyms or _QUALIFIER.search(n))
    qualifiers = tuple((str(found.lastgroup), found[0]) for found in _QUALIFIER.finditer(note))
    rest = " ".join(word for word in re.findall(r"\w+", _QUALIFIER.sub(" ", note)) if word != "in")
    unit = next((unit for unit in _UNITS if unit in dict(qualifiers)), None) or unit_in(bare)
    return Heading(text, name, unit, side, snapshot, qualifiers, rest)


def has_role(text: str, *roles: str) -> bool:
    return parse_heading(text).may_be(*roles)


def unit_in(text: str) -> str | None:
    text = text.casefold().replace("_", " ")
    return next((unit for unit, words in _UNITS.items() if re.search(words, text)), None)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def _split_side(name: str, text: str) -> tuple[str, str | None]:
    if name in _KNOWN:
        return name, None
    for side in SIDES:
        for mark in (f"{side}s", side):
            for rest in (name.removeprefix(mark), name.removesuffix(mark)):
                if rest != name and (not rest or rest in _SIDED_NAMES):
                    return rest, side
    if (initial := _INITIAL.match(plain(text))) and name[len(initial[1]) :] in _SIDED_NAMES:
        return name[len(initial[1]) :], "call" if name[0] == "c" else "put"
    return name, None

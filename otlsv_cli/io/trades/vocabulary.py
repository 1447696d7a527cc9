"""The words of a book's headings, beyond the names of the terms that are priced."""

import re

from otlsv_cli.io.tables.headings import parse_heading
from otlsv_cli.io.trades.names import letters

# Who holds a trade, what was paid for it and what it was last worth: none changes its payoff.
_BOOKKEEPING = re.compile(
    "(trade|deal|client|internal|external|order)?"
    "(id|no|number|ref(erence)?|name|label|tags?|comments?|notes?|remarks?|description)"
    "|(trader|sales(person)?|book|desk|portfolio|folder|account|fund|strategy|(legal)?entity|owner"
    "|counterparty|cpty|client|customer|broker|dealer|venue|exchange|source|nettingset|user)"
    "(id|name|code|ref)?"
    "|isin|cusip|sedol|figi|uti|usi|upi|lei|csa|row|line|version|assetclass"
    "|(trade|deal|booking|entry|execution)(date|time)|(created|updated|modified|booked)(at|on|by)?"
    "|(premium|fees?|commission|brokerage)(amount|paid|(pay(ment)?)?date|ccy|currency)?"
    "|(trade|entry|market|model)?(price|value|vol)|cost|bid|ask|mid|mark|mtm|n?pv|pn?l"
    "|method|errorestimate|stderr|errorinstderr|impliedvol"
    "|(delta|gamma|theta|vega|rho|v0sensitivity)(error)?"
)

# Payoff terms that are not priced, or only under their own headings. They follow the trade types of
# ORE and FpML and the term sheets of notes. The pattern is searched for in a heading's letters.
UNPRICED = (
    # Target forwards and accumulators
    "^er?k[io]|kiko|pivot|guarantee|(knockout|target|gain)count|payoffregion|rangebound"
    "|fixing(cap|floor|amount)|strike(adjust|factor|reset|step)|reset(strike|minimum)"
    # Notes
    "|coupon(barrier|trigger)|memory|phoenix|snowball|non?call|firstcall|lock(out|in)|step(down|up)"
    "|airbag|buffer|bonus|twinwin|earlyredemption|redemption(amount|level|type)|conversionratio"
    "|cancell?able|extend[ai]ble|puttable"
    # Variance swaps and range accruals
    "|squaredpayoff|countboth|(accrual|dividend|mean)adjust|annuali[sz]ation|variancereference"
    "|range(accrual|low|high|upper|lower)"
    # Several assets or currencies, and other options
    "|basket|(worst|best)of|rainbow|outperform|^underlyings$|underlying[2-9]|^compo(site|und)?$"
    "|ladder|shout|chooser|instal+ment|contingent|^power$|exponent|strictcomparison"
)

# Headings that are one product's term, though they mean something else for another product. Each
# pattern is of a heading's letters and digits.
_LEVEL = "(barrier)?(level|rate|price)?"
_KNOCK_IN, _KNOCK_OUT = f"(ki|knockin){_LEVEL}", f"(ko|knockout){_LEVEL}"
_EUROPEAN_KNOCK_IN = f"(eki|european(ki|knockin)){_LEVEL}"
_SWAP = {"strike": "vol(atility)?strike|strikevol(atility)?"}
OWN_HEADINGS = {
    "tarf": {
        "knock_in": f"{_KNOCK_IN}|{_EUROPEAN_KNOCK_IN}",
        "knock_out": _KNOCK_OUT,
        "target_count": "target(count|number|no|n)",
        "strike": "(low|lower)strike|strike(low|1)",
    },
    "accumulator": {"knock_out": _KNOCK_OUT},
    "kiko": {"knock_in": _KNOCK_IN, "knock_out": _KNOCK_OUT},
    "autocall": {"protection": _KNOCK_IN},
    "variance_swap": _SWAP,
    "volatility_swap": _SWAP,
}
# Patterns of the cells that say what a tarf pays of the gain that reaches its target.
LAST_PAYMENTS = {
    "capped": "(exact|capped|part(ial)?)(gain|pay(ment|out)?)?",
    "full": "full(gain|pay(ment|out)?)?",
    "none": "none|no(gain|pay(ment|out)?)",
}

# The words in which books state or deny the terms of `variations`. A heading with any other word
# may mean something else, even if its cell agrees with the trade.
_WORDS = """
    accrued accumulated amount american asian at autocall average averaging avg barrier begin
    bermudan bought breached buy call callable cap capped cash ccy close continuous contract
    contracts corridor cost count coupon currency current date dates day days deferred delay
    delivery digital binary direction discrete done down dt dte dtm elapsed end ex exer exercise
    exercised expiration expiry extreme face far final first fixing fixings floor floored freq
    frequency from gearing geometric global has high hit in is ki knock knocked ko lag last level
    leverage local long lookback lot lots low lower maturity max mean min monitoring multiplier no
    nominal notional num number obs observation observations observed of offset on opt option out
    paid pair parisian partial participation past pay payment payoff payout position previous price
    prior protection put qty quantity quanto rate ratio realised realized rebate reset running
    sampling schedule seasoned sell settle settlement short side size so sold start state status
    strike style sum target time timing to touch touched trade trigger triggered type underlying
    units until up upper value var variance vol when window
"""
_WORD = re.compile("|".join([UNPRICED, *sorted(_WORDS.split(), key=len, reverse=True)]))


def is_bookkeeping(heading: str) -> bool:
    parsed = parse_heading(heading)
    return bool(_BOOKKEEPING.fullmatch(parsed.name)) and not parsed.rest


def is_understood(heading: str) -> bool:
    """Whether every word of a heading is known."""
    is_plain = len(heading) <= 100 and not parse_heading(heading).says("currency")
    return is_plain and not _WORD.sub("", letters(heading))

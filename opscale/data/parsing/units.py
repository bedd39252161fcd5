"""Currencies and multiples, as headers and cells write them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from opscale.data.parsing.raw import tidy

# ISO 4217 codes that are known inside a header or an amount. A currency column may hold any.
_CODES = (
    "usd eur gbp jpy chf cad aud nzd cny hkd sgd twd krw inr idr myr thb php vnd pkr bdt lkr "
    "sek nok dkk isk pln czk huf ron bgn hrk rsd rub uah kzt try ils aed sar qar kwd bhd omr "
    "egp zar ngn kes ghs bwp brl mxn ars clp dem frf itl nlg"
)
_SIGNS = {
    **{"us$": "USD", "c$": "CAD", "ca$": "CAD", "a$": "AUD", "au$": "AUD", "nz$": "NZD"},
    **{"hk$": "HKD", "s$": "SGD", "nt$": "TWD", "r$": "BRL", "rmb": "CNY", "sfr": "CHF"},
    **{"€": "EUR", "£": "GBP", "₹": "INR", "₩": "KRW", "₽": "RUB", "₺": "TRY", "₪": "ILS"},
    **{"₦": "NGN", "฿": "THB", "zł": "PLN", "kč": "CZK", "euro": "EUR", "euros": "EUR"},
    **{"$": "$", "dollar": "$", "dollars": "$", "¥": "¥", "￥": "¥", "kr": "kr", "rs": "Rs"},
}
CURRENCIES = {code: code.upper() for code in _CODES.split()} | _SIGNS
# Signs that several currencies share. The first is meant unless the file names another.
_SHARED = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", "ARS", "CLP", "COP"),
    "¥": ("JPY", "CNY"),
    "kr": ("KR", "SEK", "NOK", "DKK", "ISK"),
    "Rs": ("INR", "PKR", "LKR", "NPR", "MUR"),
}
POWERS = {
    word: power
    for power, words in {
        3: "k thousand thousands ths thou tsd tausend",
        5: "lakh lakhs",
        6: "m mm mn mln mio million millions millionen millones",
        7: "crore crores",
        9: "b bn bil bln mrd mld billion billions milliard milliards milliarden",
        12: "tn trn tril trill trillion trillions",
    }.items()
    for word in words.split()
}
# Multiples that differ between languages, or that leave the currency's main unit.
_UNCLEAR = frozenset({"mil", "mill", "bio", "cr", "cents", "pence", "hundreds"})
_CURRENCY = "|".join(map(re.escape, sorted(CURRENCIES, key=len, reverse=True)))
_GLUED = re.compile(rf"([kmt]|bn|mn)?({_CURRENCY})(k|m|mm|mn|mio|bn|b)?")
_LONG_ENDING = re.compile(r"(\w{3,}?)(?:in)?(thousands?|millions?|billions?|usd|gbp)")
_TOKEN = re.compile(
    r"\b[a-z]{1,2}\$|\d+(?:[,.' ]\d{3})*(?:'?s\b)?|[^\W\d_]+|[$€£¥₹₩₽₺₪₦฿<>≥()\[\]%]"
)
_ZEROS = re.compile(r"1?((?:000)+)s?")
_BOUNDS = frozenset({"over", "above", "exceeding", "than", "least", "from", "threshold", *"<>≥"})
_FILLERS = frozenset({"in", "of", "x", "en"})


@dataclass(frozen=True)
class Header:
    """A header taken apart: its words, run together, and its unit."""

    words: str
    power: int | None = None
    currency: str | None = None
    unclear: str | None = None


def split_header(text: object) -> Header:
    """Find the multiple and the currency in a header such as ``Loss Amount ($M)``."""
    tokens = _tokens(tidy(text))
    words, powers, currencies, unclear, depth = [], [], [], None, 0
    for i, token in enumerate(tokens):
        if token in "([" or token in ")]":
            depth = depth + 1 if token in "([" else max(depth - 1, 0)
        elif token in CURRENCIES:
            currencies.append(CURRENCIES[token])
        elif (power := _power(tokens, i, depth > 0)) is not None:
            powers.append(power)
        elif token in _UNCLEAR:
            unclear = token
        elif token not in _FILLERS:
            words.append(token)
    if len(powers) > 1:
        powers, unclear = [], tidy(text)
    currencies.sort(key=_SHARED.__contains__)
    return Header(
        "".join(words),
        next(iter(powers), None),
        next(iter(currencies), None),
        unclear,
    )


def _tokens(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).replace("\u2019", "'")
    tokens: list[str] = []
    for token in _TOKEN.findall(text.casefold().replace("_", " ").replace("u.s.", "us")):
        if token in CURRENCIES or token in POWERS:
            tokens.append(token)
        elif glued := _GLUED.fullmatch(token):
            parts = ["k" if part == "t" else part for part in glued.groups() if part]
            # "mrs" is a word, and "keur" is not.
            tokens += parts if len(glued[2]) > 2 or "$" in token else [token]
        elif glued := _LONG_ENDING.fullmatch(token):
            tokens += glued.groups()
        elif token.endswith("$"):
            tokens += [token[:-1], "$"]
        else:
            tokens.append(token)
    return tokens


def _power(tokens: list[str], i: int, bracketed: bool) -> int | None:
    token, before = tokens[i], [word for word in tokens[max(i - 2, 0) : i] if word != "("]
    if zeros := _ZEROS.fullmatch(re.sub("[,.' ]", "", token)):
        # "Losses over $1,000" and "Top 1000 losses" state no unit, and "(x 1,000)" does.
        placed = bracketed or i == len(tokens) - 1 or {"in", "x"} & {*before}
        return len(zeros[1]) if (placed or token[0] == "0") and not _BOUNDS & {*before} else None
    if token not in POWERS or (before and re.fullmatch(r"\d{1,3}|one|a", before[-1])):
        return None
    beside_currency = any(word in CURRENCIES for word in tokens[max(i - 1, 0) : i + 2])
    ending = i == len(tokens) - 1 and i > 0 and token != "b"
    return POWERS[token] if len(token) > 2 or bracketed or beside_currency or ending else None


def currency_code(cell: object) -> str:
    """A currency column's cell, or an option, as a code or a shared sign."""
    text = tidy(cell)
    key = text.casefold().replace(".", "")
    return "USD" if key in {"us dollar", "us dollars"} else CURRENCIES.get(key, text.upper())


def settle_sign(sign: str, stated: str | None = None) -> str:
    """The code that a sign stands for, given the currency that the file states elsewhere."""
    shared = _SHARED.get(sign, (sign,))
    return stated if stated is not None and stated in shared else shared[0]

"""Which of a file's headers is which of our columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from opscale.data.parsing.raw import tidy
from opscale.data.parsing.units import Header, split_header
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn

# Each column's usual headers, without spaces, "of" and units. Those after the bar are vaguer,
# and count only if the file has none of the others.
_BANK = (
    "(bank|firm|institution|company|organi[sz]ation|bhc)(name)?|name(bank|firm|institution)"
    " | (bank|firm|institution)(id|code)|(legal)?entity(name)?|parent(name|company)?|rssdid"
)
_EVENT = "(loss|event|lossevent|occurr?ence|incident|accounting|booking|discovery|settlement)"
_PERIODS = {
    "date": f"{_EVENT}?date|date{_EVENT}|date(occurred|discovered)|datum"
    " | (report|reporting|as)date|period|yearquarter|monthyear(settlement)?|timestamp|datetime",
    "year": f"{_EVENT}?year|year{_EVENT} | (fiscal|financial|calendar|reporting)year|yr|fy",
    "quarter": "quarter | qtr",
}
_SHARED = {
    **_PERIODS,
    "assets": "(total)?(consolidated)?assets?|assets?(total|size)",
    "currency": "(loss|amount)?(currency|ccy)(code)? | curr",
}
_LEVEL = "((level|lvl|l)(1|i))?"
_LINE = f"(basel(ii|2)?)?(businessline|linebusiness|bl|lob){_LEVEL}"
_TYPE = f"(basel(ii|2)?)?((loss|risk)?event((type|risk)?category|type)|et){_LEVEL}"
LOSS_NAMES = {
    "amount": "(total)?(gross|net)?(operational)?(loss(es)?(amount|amt|value)?|amount|amt)"
    "|(loss|amount|lossamount)(gross|net)|(amount|value)loss"
    " | value|severity|(fine|penalty|claim|settlement)(amount)?|gross|net",
    "threshold": "(loss|reporting|(data)?collection|recording)?threshold(amount)?|truncationpoint",
    "weight": "(sampling|sample)?weight",
    "bank": _BANK,
    "business_line": f"{_LINE}(name)? | {_LINE}code",
    "event_type": f"{_TYPE}(name)? | {_TYPE}code|(basel)?(risk|loss)(type|category){_LEVEL}",
    **_SHARED,
}
BANK_NAMES = {"bank": _BANK + "|name", **_SHARED}
# Sizes that are money. They take our name only if their header states a unit.
SIZES = {
    "revenue": "(total)?revenues? | (total)?(annual|net|gross|operating)revenues?",
    "gross_income": "grossincome | (total|annual)grossincome",
    "net_income": "netincome | (total|annual)netincome",
    "equity": "(total)?(shareholders)?equity"
    " | (total)?((share|stock)holders?|owners?|book|common)?equity(capital)?"
    "|(total)?(share|stock)holders?funds",
    "deposits": "(total)?deposits | (total)?(customer)?deposits?",
}
# A ledger may have no better date or amount than its postings'.
LEDGER_NAMES = LOSS_NAMES | {
    "date": LOSS_NAMES["date"]
    + "|(posting|transaction|entry|value|gl|recognition)date|posted(on)?",
    "amount": "post(ing|ed)(amount|amt|value)|"
    + LOSS_NAMES["amount"]
    + "|(transaction|booked|entry)(amount|amt|value)|debits?(amount|amt)?",
}
# Of several dates, the earliest in an event's life is its date.
_DATE_ORDER = ("occurr", "event|incident|loss", "discover", "accounting|booking", "settlement")
_AMOUNT_LIKE = re.compile(
    r"(total|gross|net|direct|actual|estimated|financial|current|nominal|original|real|adjusted"
    r"|inflation|operational|local)*((cost|damage|loss|amount|amt|value|fine|penalty|paid|payment"
    r"|impact|writeoff|charge|expense|claim|settlement)(e?s)?)+(gross|net|total|local|nominal|real)?"
    r"|gross|net"
)
_PERIOD = re.compile(
    r"(?<![^\W_])(?:(?:q[1-4]|[1-4]q|\d\d?[./]\d\d?[./]|(?:\d\d?[ -])?(?:mar|jun|sep|dec)[a-z]*)"
    r"[ -]?|[fc]y ?)?(?:19|20)\d\d(?:[ -]?q[1-4]|-\d\d(?:-\d\d)?|a)?(?: 00:00:00)?(?![^\W_])"
    r"|(?<![^\W_])(?:fy ?|(?:mar|jun|sep|dec)-|[1-4]q)\d\d(?![^\W_])|(?<=[a-z])(?:19|20)\d\d$",
    re.I,
)
MONEY = ("amount", "threshold", "assets", *SIZES)
_DATE_FORMAT = re.compile(r"\b(dd?|mm?)[-/.](?:mm?|dd?)[-/.]yy(?:yy)?|yyyy[-/.]?mm[-/.]?dd", re.I)


@lru_cache(maxsize=4096)
def _split(header: str) -> Header:
    return split_header(_DATE_FORMAT.sub("", header))


def stated_order(header: str) -> bool | None:
    """Whether a header such as ``Date (dd/mm/yyyy)`` puts the day first."""
    match = _DATE_FORMAT.search(header)
    return match[1][0] in "dD" if match and match[1] else None


def size_name(header: object) -> str | None:
    """Our name for a size that is money, whatever its unit."""
    return _ranked(words_of(header), SIZES)[0]


def _ranked(words: str, usual: Mapping[str, str]) -> tuple[str | None, int]:
    """The name that has these words among its headers, and 1 if they are a vague one."""
    for rank in (0, 1):
        for name, patterns in usual.items():
            if re.fullmatch([*patterns.split(" | "), "(?!)"][rank], words):
                return name, rank
    return None, 0


def words_of(header: object) -> str:
    """A header's words in lower case, run together, without its unit."""
    return _split(tidy(header)).words


def is_amount_like(header: object) -> bool:
    """Whether a header could be that of the money lost."""
    words = words_of(header)
    return len(words) < 60 and bool(_AMOUNT_LIKE.fullmatch(words))


def split_period(header: str) -> tuple[str, str] | None:
    """The period in a header such as ``Assets 2023 ($M)``, and the rest of the header."""
    found = list(_PERIOD.finditer(header))
    if len(found) != 1:
        return None
    rest = f"{header[: found[0].start()]} {header[found[0].end() :]}"
    period = re.sub(r"(?i)^fy ?(?=\d\d$)", "20", found[0][0]).removesuffix(" 00:00:00")
    period = re.sub(r"(?i)(?<=\d)a$", "", period)  # analysts mark a year's actual figures
    return period, tidy(re.sub(r"\(\s*\)", "", rest)).strip(" _-,.:")


@dataclass(frozen=True)
class Vocabulary:
    """The columns to look for in a file.

    ``given`` holds the user's headers, which must be there, and ``shared`` those that apply
    only if they are. A table has one column from each group of ``required``.
    """

    usual: Mapping[str, str]
    required: tuple[tuple[str, ...], ...]
    given: Mapping[str, str] = field(default_factory=dict)
    shared: Mapping[str, Sequence[str]] = field(default_factory=dict)
    identifiers: Sequence[str] = ()  # headers whose cells stay text, so that 1.10 is not 1.1
    wide: bool = False  # whether there may be a column for each year

    def is_identifier(self, header: str) -> bool:
        """Whether a column must not be read as numbers."""
        return any(matching(wanted, [header]) for wanted in self.identifiers)

    def is_wide(self, headers: Sequence[str]) -> bool:
        """Whether the headers are a bank's, or an empty corner, and some periods."""
        if not self.wide or not any(map(split_period, headers)):
            return False
        if any(self.name_of(header) == "bank" for header in headers):
            return True
        return len(headers) > 2 and not headers[0] and all(map(split_period, headers[1:]))

    def name_of(self, header: object) -> str | None:
        """The column that a cell would be, if it were a header."""
        if not isinstance(header, str) or len(header) > 200:
            return None
        chosen = [*self.given.items(), *((n, h) for n, hs in self.shared.items() for h in hs)]
        named = (name for name, other in chosen if matching(other, [header]))
        return next(named, None) or self._usual(header)[0]

    def suits(self, headers: Sequence[object]) -> bool:
        """Whether the headers include every required column."""
        names = {self.name_of(header) for header in headers}
        return all(names.intersection(group) for group in self.required)

    def _usual(self, header: str) -> tuple[str | None, int]:
        parts = _split(tidy(header))
        stated = parts.power is not None or parts.currency is not None
        if not stated:
            return _ranked(parts.words, self.usual)
        money = {name: usual for name, usual in self.usual.items() if name in MONEY}
        return _ranked(parts.words, money | (SIZES if "assets" in money else {}))

    def assign(self, headers: Sequence[str], filled: Sequence[bool], source: str) -> dict[str, str]:
        """Our name for each header that has one. Two candidates for a column are an error."""
        names: dict[str, str] = {}
        for name, header in self._chosen(headers, source).items():
            if header in names:
                raise InputError(
                    f"Column {header!r} is given as both {names[header]!r} and {name!r}. Give it "
                    "one name in columns= (--column)."
                )
            names[header] = name
        found: dict[str, list[tuple[bool, int, str]]] = {}
        for header, has_values in zip(headers, filled, strict=True):
            usual, rank = self._usual(header)
            if usual and header not in names and usual not in names.values():
                found.setdefault(usual, []).append((not has_values, rank, header))
        for name, ranked in found.items():
            best = [header for *rank, header in ranked if tuple(rank) == min(ranked)[:2]]
            if len(best) > 1 and name in ("date", "year") and name not in best:
                best = _earliest(best, headers, name, source)
            if len(best) > 1 and name in SIZES and min(ranked)[1]:
                continue  # neither is plainly the size, so both keep their headers
            if len(best) > 1 and name not in best:
                raise InputError(
                    f"{source} has {len(best)} columns that could be {name!r}: {listing(best)}. "
                    f'Choose one: columns={{"{name}": "{best[0]}"}} (--column "{name}={best[0]}").'
                )
            if len(best) > 1 and name == "amount":
                others = listing(header for header in best if header != name)
                warn(
                    DataWarning(
                        f"The amount is column 'amount' of {source}, and not {others}. To choose "
                        'another, or to confirm it, give columns={"amount": "..."} (--column).'
                    )
                )
            names[name if name in best else best[0]] = name
        return names

    def is_chosen(self, name: str, header: str) -> bool:
        """Whether the user named this header for the column."""
        wanted = [*self.shared.get(name, ()), *([self.given[name]] if name in self.given else [])]
        return any(matching(one, [header]) for one in wanted)

    def _chosen(self, headers: Sequence[str], source: str) -> dict[str, str]:
        chosen: dict[str, str] = {}
        for name, wanted in self.shared.items():
            present = list(dict.fromkeys(h for w in wanted for h in matching(w, headers)))
            if len(present) > 1 and name not in self.given:
                raise InputError(
                    f"{source} has {listing(present)}, which are all given as {name!r}. Keep one "
                    "in columns= (--column)."
                )
            chosen |= {name: present[0]} if present else {}
        for name, header in self.given.items():
            present = matching(header, headers)
            if len(present) != 1:
                swapped = name in headers and str(header) in self.usual
                raise InputError(
                    f"There is no column {header!r} in {source}, which has {listing(headers, 30)}."
                    + ("" if swapped else did_you_mean(header, headers))
                    + " Give our name and then the file's, as in "
                    'columns={"amount": "Gross"} (--column amount=Gross).'
                )
            chosen[name] = present[0]
        return chosen


def _earliest(headers: list[str], every: Sequence[str], name: str, source: str) -> list[str]:
    """Of the dates of occurrence, discovery and booking, the first."""
    for stage in _DATE_ORDER:
        found = [header for header in headers if re.search(stage, words_of(header))]
        if len(found) == 1:
            others = [h for h in every if h not in found and (h in headers or name in words_of(h))]
            warn(
                DataWarning(
                    f"The {name} of a loss in {source} is {found[0]!r}, and not {listing(others)}. "
                    "By that date the latest years lack the losses that are not yet known. To "
                    f'choose another, or to confirm it, give columns={{"{name}": "..."}} '
                    "(--column)."
                )
            )
        if found:
            return found
    return headers


def matching(wanted: object, headers: Sequence[str]) -> list[str]:
    """The headers that the user means, whatever their case, line breaks and unit in brackets."""
    plain = tidy(wanted).casefold()
    return (
        [h for h in headers if h == wanted]
        or [h for h in headers if tidy(h).casefold() == plain]
        or [
            h
            for h in headers
            if tidy(h).casefold().startswith(f"{plain} (")
            and _split(h).words == _split(plain).words
        ]
    )

"""Basel's business lines and event types."""

from __future__ import annotations

import re
from collections.abc import Mapping

import pandas as pd

from opscale.data.parsing.raw import tidy

BUSINESS_LINES = (
    "Corporate Finance",
    "Trading and Sales",
    "Retail Banking",
    "Commercial Banking",
    "Payment and Settlement",
    "Agency Services",
    "Asset Management",
    "Retail Brokerage",
)
EVENT_TYPES = (
    "Internal Fraud",
    "External Fraud",
    "Employment Practices and Workplace Safety",
    "Clients, Products and Business Practices",
    "Damage to Physical Assets",
    "Business Disruption and System Failures",
    "Execution, Delivery and Process Management",
)
CATEGORIES: dict[str, tuple[str, ...]] = {
    "business_line": BUSINESS_LINES,
    "event_type": EVENT_TYPES,
}
# Other spellings and the names that ORX uses, in the order of the names above.
_OTHER = {
    "business_line": (
        "CF; Corp Fin; Corp Finance",
        "TS; Sales and Trading",
        "RB; RBa; RBk",
        "CB; Comm Banking",
        "PS; Clearing",
        "AS; AgS; Agency Services and Custody",
        "AM",
        "RBr; RBro",
    ),
    "event_type": (
        "IF",
        "EF",
        "EPWS; Employee Practices and Workplace Safety",
        "CPBP",
        "DPA; DTPA; Damage to Physical Asset; Disasters and Public Safety",
        "BDSF; Technology and Infrastructure Failures; Technology and Infrastructure",
        "EDPM",
    ),
}
_CODE = {
    "business_line": re.compile(r"(?:bl|business ?line)?[ _-]?0?([1-9])\b\W*(.*)"),
    "event_type": re.compile(r"(?:e[tl]|event ?type)?[ _-]?0?([1-9])\b\W*(.*)"),
}

# A consortium's code has two digits for each level, and perhaps the name of the second.
_LEVEL_2 = {
    "business_line": re.compile(r"(bl)[ _-]?(\d\d)[ ._-]?\d\d\b.*"),
    "event_type": re.compile(r"(e[tl])[ _-]?(\d\d)[ ._-]?\d\d\b.*"),
}


def _key(name: str) -> str:
    """A name without case, punctuation, "and" and plurals."""
    text = name.casefold().replace("&amp;", "&").replace("practise", "practice")
    words = re.findall(r"[^\W_]+", re.sub(r"mgm?t", "management", text))
    return "".join(w.removesuffix("s") if len(w) > 4 else w for w in words if w != "and")


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


_KNOWN = {
    column: {
        key: name
        for name, others in zip(names, _OTHER[column], strict=True)
        for spelling in (name, *others.split("; "))
        for key in (_key(spelling), _squeezed(spelling), _squeezed(spelling.replace(" and ", "")))
    }
    for column, names in CATEGORIES.items()
}


def basel_name(cell: object, column: str) -> str | None:
    """Basel's name for a name, an abbreviation or a code, or None if it is none of these."""
    text, known = tidy(cell).casefold(), _KNOWN[column]
    if name := known.get(_key(text)):
        return name
    if code := _LEVEL_2[column].fullmatch(text):
        return basel_name(code[1] + code[2], column)
    if not text.isdecimal() and (code := _CODE[column].fullmatch(text)):
        # Firms number their own lists too: a bare number is no code, and a name outranks one.
        if code[2]:
            return known.get(_key(code[2]))
        return dict(enumerate(CATEGORIES[column], start=1)).get(int(code[1]))
    if pair := re.fullmatch(r"(.+?)(?: ?\(| [-\u2013] |: )([^()]+)\)?", text):
        first, second = (basel_name(part, column) for part in pair.groups())
        return first if first == second else None
    return None


def is_level_2(cell: object, column: str) -> bool:
    """Whether a cell is a consortium's code, such as BL0301."""
    return isinstance(cell, str) and bool(_LEVEL_2[column].fullmatch(cell.casefold()))


def standard_name(cell: str, column: str) -> str:
    """Basel's name, or the level-1 code of a category that Basel lacks, or else the cell."""
    code = _LEVEL_2[column].fullmatch(tidy(cell).casefold())
    return basel_name(cell, column) or ((code[1] + code[2]).upper() if code else cell)


def standard_names(values: pd.Series, column: str) -> pd.Series:
    """Spell Basel's categories one way, and leave any other category as it is."""
    return values.map({v: standard_name(v, column) for v in values.dropna().unique()})


def standard_labels(cells: list[str], column: str, mapping: Mapping[str, str]) -> list[str]:
    """Like `standard_names`, after the user's own mapping, in which case does not matter."""
    folded = {old.casefold(): new for old, new in mapping.items()}

    def mapped(cell: str) -> str | None:
        return mapping.get(cell) or folded.get(cell.casefold())

    def level_1(cell: str) -> str:
        code = _LEVEL_2[column].fullmatch(cell.casefold())
        return code[1] + code[2] if code else cell

    return [standard_name(mapped(cell) or mapped(level_1(cell)) or cell, column) for cell in cells]

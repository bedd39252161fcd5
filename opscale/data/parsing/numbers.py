"""Numbers as files spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import source_of
from opscale.data.parsing.raw import Column, tidy
from opscale.data.parsing.units import CURRENCIES, POWERS, settle_sign
from opscale.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "-", "--", "."}
)
MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014\u2019\u02bc`\u00b4", "---''''")
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
PLAIN = {m: re.compile(rf"[-+]?(?:\d+(?:[{m}]\d*)?|[{m}]\d+){_EXPONENT}") for m in ".,"}
_GROUPED = {
    mark: re.compile(
        rf"(?:[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*"
        rf"|[1-9]\d?([{group} ])\d\d(?:\2\d\d)*\2\d{{3}})"  # Indian lakhs and crores
        rf"(?:[{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
_UNGROUP = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_WITH_AFFIXES = re.compile(rf"(\D*?)((?:(?<![^\W\d_])[.,])?\d(?:[\d.,' ]*\d)?{_EXPONENT})(\D*)")
_ONES = bytes.maketrans(b"23456789", b"11111111")
_NOT_DIGITS = bytes(set(range(1, 256)) - set(b"0123456789"))
_AFFIX = re.compile(r"[a-z]{0,2}\$|[^\W\d_]+|\S")


class _Affixes(NamedTuple):
    """The sign, multiple and currency written around the digits."""

    sign: int = 1
    power: int | None = None
    currency: str | None = None


_BARE = _Affixes()


@dataclass(frozen=True)
class Numbers:
    """A column's distinct cells read under each decimal mark, with infinity where that fails."""

    column: Column
    readings: dict[str, Array]
    affixes: list[_Affixes]

    def failures(self) -> dict[str, int]:
        """How many rows each mark cannot read."""
        return {
            mark: int(self.column.spread(np.isinf(values), False, bool).sum())
            for mark, values in self.readings.items()
        }

    def proves(self) -> str | None:
        """The decimal mark, if only one reads every cell."""
        return _only_mark(self.readings["."], self.readings[","])

    def mark(self, decimal: str | None, likely: str | None) -> str:
        """The mark to read by: the user's, the column's own, or else the file's."""
        if decimal:
            return decimal
        if proved := self.proves():
            return proved
        point, comma = self.readings["."], self.readings[","]
        if np.isinf(point).any():
            failures = self.failures()
            return min(failures, key=lambda mark: (failures[mark], mark != likely))
        differ = np.flatnonzero((point != comma) & ~np.isnan(point))
        if likely or not len(differ):
            return likely or "."
        rows, first = self.column.rows, differ[0]
        row = rows.index[np.argmax(self.column.codes == first)]
        raise InputError(
            f"In column {self.column.header!r} of {source_of(rows, 'the table')}, "
            f"{self.column.values[first]!r} (row {row}) "
            f"is {point[first]:.12g} with a decimal point and {comma[first]:.12g} with a decimal "
            'comma. Name the decimal mark: decimal="." or decimal="," (--decimal).'
        )

    def values(self, mark: str) -> Array:
        """Each row's number. A cell that is not one is refused."""
        self.column.refuse(
            np.isinf(self.readings[mark]).tolist(),
            "is not a number",
            f"Write one number in each cell, with a {MARK_NAMES[mark]} throughout. If that is the "
            "wrong mark, name the right one with decimal= (--decimal).",
        )
        return np.append(self.readings[mark], np.nan)[self.column.codes]

    def has_multiple(self) -> Array:
        """Which rows carry a multiple of their own, such as the M of 1.5M."""
        return self.column.spread([d.power is not None for d in self.affixes], False, bool)


def read_numbers(column: Column, *, percent: bool = True) -> Numbers:
    """Read each distinct cell under both decimal marks."""
    column = column.coded()
    cells = column.values
    by_shape = len(cells) > 2000 and all(type(cell) is str and "\0" not in cell for cell in cells)
    both, affixes = (_read_by_shape if by_shape else _read_each)(cells)
    if not percent:
        both[np.array([around.power == -2 for around in affixes], bool)] = np.inf
    return Numbers(column, {".": both[:, 0], ",": both[:, 1]}, affixes)


def _read_each(cells: Sequence[Any]) -> tuple[Array, list[_Affixes]]:
    read = list(map(_read, cells))
    return np.array([cell[:2] for cell in read], float).reshape(-1, 2), [cell[2] for cell in read]


def _read_by_shape(cells: Sequence[str]) -> tuple[Array, list[_Affixes]]:
    """The same result, faster: $1,234.50 is its digits, moved as those of $1,111.10 are."""
    text = "\0".join(cells).encode("utf-8", "replace")
    codes, found = pd.factorize(np.array(text.translate(_ONES).split(b"\0"), object))
    shapes = [shape.decode() for shape in found]
    both, affixes = _read_each(shapes)
    wholes = np.array([float(re.sub("[^01]", "", shape) or 0) for shape in shapes])[:, None]
    simple = (wholes[:, 0] > 0) & (wholes[:, 0] < 2e14)  # so every step below is exact
    simple &= np.array([not re.search(r"\d[.,]?[eE][-+]?\d|[^\D01]|0{9}", s) for s in shapes])
    digits = text.translate(None, _NOT_DIGITS).split(b"\0")
    numbers = np.array([float(d or 0) for d in digits])[:, None]
    with np.errstate(all="ignore"):
        shift = np.round(np.log10(np.abs(both) / wholes))
        up, down = np.sign(both) * 10 ** np.maximum(shift, 0), 10 ** np.maximum(-shift, 0)
        result = np.where(np.isfinite(both)[codes], numbers * up[codes] / down[codes], both[codes])
    rest = np.flatnonzero(~simple[codes])
    result[rest] = _read_each([cells[i] for i in rest.tolist()])[0]
    return result, [affixes[code] for code in codes.tolist()]


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(map(math.isfinite, _read(cell)[:2]))


def read_amount(option: str, text: str) -> float:
    """An amount as a person types it: ``1e6``, ``1m`` or ``1,000,000``."""
    point, comma, affixes = _read(text.strip())
    value = point if math.isfinite(point) else comma
    if not math.isfinite(value) or affixes.currency or affixes.power == -2:
        raise InputError(
            f"{option} must be an amount with no currency, such as 1000000, 1,000,000, 1e6 or 1m, "
            f"not {text!r}."
        )
    return value


def is_missing(cell: object) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    return isinstance(cell, str) and tidy(cell).translate(_TYPOGRAPHY).casefold() in MISSING


def proved_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark, if only one reads all the cells."""
    return _only_mark(*_read_each(list(cells))[0].T)


def _only_mark(point: Array, comma: Array) -> str | None:
    fails = bool(np.isinf(point).any()), bool(np.isinf(comma).any())
    return {(False, True): ".", (True, False): ","}.get(fails)


def likely_mark(separator: str | None, proved: Iterable[str]) -> str | None:
    """The mark of a column such as 1.234, going by the separator and the other columns."""
    marks = set(proved) | ({"."} if separator == "," else set())
    # Semicolons go with decimal commas, so another column's points may be codes such as 1.1.
    return marks.pop() if len(marks) == 1 and (separator, *marks) != (";", ".") else None


def _read(cell: Any) -> tuple[float, float, _Affixes]:
    if not isinstance(cell, str):
        real = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
        value = float(cell) if real else math.inf
        return value, value, _BARE
    if PLAIN["."].fullmatch(cell) and cell[-4:-3] != ".":
        return float(cell), float(cell) if "." not in cell else math.inf, _BARE
    text = cell if cell.isascii() else tidy(cell).translate(_TYPOGRAPHY)
    match = _WITH_AFFIXES.fullmatch(text) if len(text) < 80 else None
    if match is None:
        # Accountants write nothing as a dash after the currency sign.
        value = math.nan if text.casefold() in MISSING or text.strip("$€£ ") == "-" else math.inf
        return value, value, _BARE
    before, digits, after = match.groups()
    affixes = _affixes(before, after)
    if affixes is None:
        return math.inf, math.inf, _BARE
    return _value(digits, ".", affixes), _value(digits, ",", affixes), affixes


def _value(digits: str, mark: str, affixes: _Affixes) -> float:
    if not (PLAIN[mark].fullmatch(digits) or _GROUPED[mark].fullmatch(digits)):
        return math.inf
    plain = digits.translate(_UNGROUP[mark])
    # Shifting the decimal digits keeps 1.1M exactly 1,100,000.
    return affixes.sign * float(Decimal(plain).scaleb(affixes.power) if affixes.power else plain)


@lru_cache(maxsize=1024)
def _affixes(before: str, after: str) -> _Affixes | None:
    # Marks that keep a cell as text in Excel, and the Swiss 100.- for a round amount.
    before = re.sub("^(?:'|=\")", "", before)
    after = re.sub(r'^[.,](?:-{1,2}|$)|"$', "", after)
    left, right = (_AFFIX.findall(re.sub(r"(?<=\w)\.", " ", t.casefold())) for t in (before, after))
    signs, power, currencies = [], None, set()
    if "(" in left and ")" in right:
        left.remove("(")
        right.remove(")")
        signs.append(-1)
    for position, token in enumerate([*left, *right]):
        trailing = position >= len(left)
        if trailing and power is None and token not in CURRENCIES:
            word = next((w for w in ("k", "m", "bn") if token.removeprefix(w) in CURRENCIES), None)
            if word:  # 5 kEUR, 5 M$
                power, token = POWERS[word], token.removeprefix(word)
        if token == "-" or (token == "+" and not trailing):
            signs.append(-1 if token == "-" else 1)
        elif token in CURRENCIES or (token == "r" and not trailing):
            currencies.add(CURRENCIES.get(token, "ZAR"))
        elif trailing and power is None and (token in POWERS or token == "%"):
            power = POWERS.get(token, -2)
        else:
            return None
    if len(currencies) > 1:  # $100 CAD
        currencies = {settle_sign(sign, max(currencies)) for sign in currencies}
    if len(signs) > 1 or len(currencies) > 1:
        return None
    return _Affixes(signs[0] if signs else 1, power, next(iter(currencies), None))


def times(values: Array, unit: float | Array) -> Array:
    """Multiply by a unit as a person would, so that 0.0157 million is not just short of 15,700."""
    product = values * unit
    with np.errstate(all="ignore"):
        places = 14 - np.floor(np.log10(np.abs(product)))
        scale = 10.0 ** np.clip(places, 0, 22)
        rounded = np.round(product * scale) / scale
    return np.where((places >= 0) & (places <= 22) & (unit != 1), rounded, product)

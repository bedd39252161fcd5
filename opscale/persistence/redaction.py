"""The last step of saving without data: no loss and no bank name may be left anywhere."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from opscale import errors
from opscale.data.banks import bank_names
from opscale.errors import InputError
from opscale.estimation.results import Coefficients, Result
from opscale.estimation.summary import money
from opscale.persistence.codec import encode
from opscale.selection.reporting.likelihood import Excesses
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.empirical import Empirical, SmoothedEmpirical
from opscale.severity.sample import Sample

_BANK_TERM = re.compile(r"(?<![\w ])bank`?(\)?\[| *[=!]=)")
# An amount as a message prints it, unless the words after it show that it is a count.
_AMOUNT = re.compile(
    r"(?<![\w.,])(?:[\d.]+(?:m|bn|tn)|\d+(?:,\d{3})+)\b(?! (?:of|losses|rows|bank|largest))"
)
_OF_ROWS = "A warning about rows of the data is left out, since it may name them. See the full fit."


def encode_without_data(fit: Result, classes: Mapping[str, type]) -> Any:
    """Encode what is left of a fit without its data. Refuse it if that still shows any."""
    bare = fit.without_data()
    for part in _parts(bare):
        table = isinstance(part, pd.DataFrame) and "amount" in part and len(part) > 0
        if table or isinstance(part, Sample | Excesses | Empirical | SmoothedEmpirical):
            raise InputError(
                "This fit consists of losses, as an empirical distribution does, so it cannot be "
                "saved without data. Fit a parametric family, or save it with data=True."
            )
        if isinstance(part, Coefficients):
            for term in (term for _, term in part.names if _BANK_TERM.search(term)):
                raise _names_a_bank(term)
    return _Redactor(fit).redacted(encode(bare, classes))


def _names_a_bank(text: str) -> InputError:
    return InputError(
        f"This fit cannot be saved without data, because {text!r} names a bank. Fit it without "
        "terms for single banks, or save it with data=True."
    )


def _parts(value: Any) -> Iterator[Any]:
    """A value, and everything that it holds."""
    yield value
    inner: Any = ()
    if isinstance(value, Mapping):
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif dataclasses.is_dataclass(value) or isinstance(value, Distribution):
        inner = vars(value).values()
    for item in inner:
        yield from _parts(item)


class _Redactor:
    """The bank names and the amounts in a fit's data, and their removal from an encoded fit."""

    def __init__(self, fit: Result) -> None:
        self.names: set[str] = set()
        amounts, thresholds = [np.empty(0)], [np.empty(0)]
        for part in _parts(fit):
            if isinstance(part, Sample):
                amounts.append(part.amounts)
                thresholds.append(part.thresholds)
            elif isinstance(part, pd.DataFrame):
                if "bank" in part:
                    self.names |= set(bank_names(part[["bank"]].dropna().drop_duplicates()))
                for name, found in (("amount", amounts), ("threshold", thresholds)):
                    found += [part[name].to_numpy(float)] if name in part else []
        self.amounts = _as_printed(amounts) - _as_printed(thresholds)
        # A short name or a number also occurs by coincidence, so it counts only in quotes.
        self.distinct = {n for n in self.names if len(n) > 3 and re.search(r"[^\W\d]", n)}

    def redacted(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.redacted(item) for item in value]
        if isinstance(value, str):
            if self.distinct & {value, *re.findall(r"\[(?:T\.)?(.*?)\]", value)}:
                raise _names_a_bank(value)
            return value
        if not isinstance(value, dict):
            return value
        if value["type"] == "warning":
            of_rows = issubclass(getattr(errors, value["kind"]), errors.DataWarning)
            return value | {"message": _OF_ROWS if of_rows else self._message(value["message"])}
        if value["type"] == "object":
            return value | {"state": {k: self.redacted(v) for k, v in value["state"].items()}}
        return {k: v if k in ("type", "dtype") else self.redacted(v) for k, v in value.items()}

    def _message(self, text: str) -> str:
        for name in sorted(self.names, key=len, reverse=True):
            text = text.replace(repr(name), "[a bank]")
            if name in self.distinct and name in text:
                text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[a bank]", text)
        return _AMOUNT.sub(lambda m: "[an amount]" if m[0] in self.amounts else m[0], text)


def _as_printed(parts: list[Any]) -> set[str]:
    values = np.concatenate(parts)
    # Five digits of the log keep every three-digit amount apart, and bound the work.
    return {money(value) for value in np.exp(np.unique(np.log(values[values > 0]).round(5)))}

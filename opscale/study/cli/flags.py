"""From the flags of ``opscale scale`` to a study."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from opscale.data.parsing.column_names import MONEY, size_name
from opscale.data.parsing.numbers import read_amount
from opscale.errors import InputError
from opscale.study.config import DEFAULT_METHODS, QUICK, VERSION, Study, anchored, checked, merged


def pairs(flag: str, items: Iterable[str] | None, example: str) -> list[tuple[str, str]]:
    """Split each ``name=value`` of a repeated flag."""
    found = []
    for item in items or ():
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes name=value, such as {flag} {example}, not {item!r}.")
        found.append((name, value))
    return found


def _once(flag: str, items: Iterable[str] | None, example: str) -> dict[str, str]:
    found = pairs(flag, items, example)
    for name in (name for name, _ in found if [n for n, _ in found].count(name) > 1):
        raise InputError(f"{flag} gives {name!r} twice. Give it once.")
    return dict(found)


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _value(text: str) -> Any:
    """A flag's value as TOML reads it, or else as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"True": True, "False": False}.get(text, text)


def amount(flag: str, text: str | None) -> float | None:
    """A flag's amount, which may be written as 1e6, 1m or 1,000,000."""
    return None if text is None else read_amount(flag, text)


def _target(items: Iterable[str] | None) -> dict[str, float | str]:
    """Any number is a size. So is 200bn, where the name says so; elsewhere it may be a band."""
    return {
        name: read_amount(f"--target {name}", text)
        if (name in MONEY or size_name(name)) and isinstance(_number(text), str)
        else _number(text)
        for name, text in _once("--target", items, "assets=2e11").items()
    }


def labels(flag: str, items: Iterable[str] | None) -> dict[str, list[str]]:
    """The values that a repeated flag gives for each header."""
    found: dict[str, list[str]] = {}
    for header, value in pairs(flag, items, '"Posting Type=Near miss"'):
        found.setdefault(header, []).append(value)
    return found


def columns(items: Iterable[str] | None) -> dict[str, list[str]]:
    """The headers that ``--column`` offers for each of our names."""
    found: dict[str, list[str]] = {}
    for name, header in pairs("--column", items, "amount=Gross"):
        found.setdefault(name, []).append(header)
    return found


def units(items: Iterable[str] | None) -> dict[str, Any]:
    """``--unit 1e6`` is the amounts' unit, and ``--unit assets=1e9`` another column's."""
    named = [item if "=" in item else f"amount={item}" for item in items or ()]
    found = {name: _number(v) for name, v in _once("--unit", named, "assets=1e9").items()}
    for value in (value for value in found.values() if isinstance(value, str)):
        raise InputError(f"--unit takes a number, such as 1e6 for millions, not {value!r}.")
    return found


def _given(**values: Any) -> dict[str, Any]:
    return {
        key: str(value) if isinstance(value, Path) else value
        for key, value in values.items()
        if value is not None and value != {}
    }


def _each(values: Iterable[object] | None) -> str | list[str] | None:
    """A repeated flag as a study file has it: one value, or a list of several."""
    found = [str(value) for value in values or ()]
    return found if len(found) > 1 else next(iter(found), None)


def reading_options(flags: SimpleNamespace) -> dict[str, Any]:
    """The flags that say how to read any file."""
    if flags.dayfirst and flags.monthfirst:
        raise InputError("Give --dayfirst or --monthfirst, not both.")
    return _given(
        dayfirst=True if flags.dayfirst else False if flags.monthfirst else None,
        decimal=flags.decimal,
        encoding=flags.encoding,
        currency=flags.currency,
    )


def drop_rules(flags: SimpleNamespace) -> list[Any]:
    """The faults that drop a row."""
    return [rule for rule in ("non_positive", "below_threshold") if getattr(flags, f"drop_{rule}")]


def study_of(flags: SimpleNamespace) -> Study:
    """The study that a command line describes."""
    reading, unit = reading_options(flags), units(flags.unit)
    losses = reading | _given(drop=drop_rules(flags), categories=flags.categories)
    losses |= _given(net=flags.net or None)
    sizes = {k: v for k, v in unit.items() if k not in ("amount", "threshold")}
    own = {k: v for k, v in unit.items() if k not in sizes}
    about_internal = (flags.internal_threshold, flags.internal_unit, flags.window)
    if not flags.internal and any(value is not None for value in about_internal):
        raise InputError("--internal-threshold, --internal-unit and --window need --internal.")
    for name, needed in _NEEDS.items():
        if getattr(flags, name) and not getattr(flags, needed):
            raise InputError(f"--{name} needs --{needed}.".replace("_", "-"))
    # The currency is that of each threshold that is given.
    currency = flags.threshold_currency
    only_internal = flags.threshold is None and flags.internal_threshold is not None
    internal_currency = flags.internal_threshold and (flags.internal_threshold_currency or currency)
    options = {k: _value(v) for k, v in _once("--option", flags.option, "family=lognormal").items()}
    names = flags.method or DEFAULT_METHODS[1 if "name" in options else VERSION]
    methods = [_given(name=name) for name in names]
    for method in methods:
        pools = "location" in method["name"].lower() and len(methods) > 1
        method |= {} if pools else _given(formula=flags.formula)
    methods[0] |= options
    document = _given(
        version=VERSION,
        target=_target(flags.target),
        external=losses
        | _given(
            file=_each(flags.external),
            threshold=amount("--threshold", flags.threshold),
            threshold_currency=None if only_internal else currency,
            unit=own,
            sheet=_each(flags.sheet),
        ),
        banks=reading
        | _given(file=_each(flags.banks), sheet=_each(flags.banks_sheet), wide=flags.wide)
        if flags.banks
        else None,
        internal=losses
        | _given(
            file=_each(flags.internal),
            threshold=amount("--internal-threshold", flags.internal_threshold),
            threshold_currency=internal_currency,
            unit=flags.internal_unit,
            sheet=_each(flags.internal_sheet),
        )
        if flags.internal
        else None,
        preparation=_given(
            columns=columns(flags.column),
            units=sizes,
            sizes=list(flags.sizes or ()),
            event=_each(flags.event),
            recoveries=labels("--recovery", flags.recovery),
            exclude=labels("--exclude", flags.exclude),
            **{name: getattr(flags, name) for name in _PREPARATION},
        ),
        methods=methods,
        capital=_given(window=_window(flags.window)),
        run=_given(seed=flags.seed, workers=flags.workers),
    )
    document = merged(QUICK, document) if flags.quick else document
    for key, text in _once("--set", flags.settings, "capital.level=0.99").items():
        setting = _value(text)
        for name in reversed(key.split(".")):
            setting = {name: setting}
        document = merged(document, setting)
    return anchored(checked(document, "the options"), Path.cwd())


_PREPARATION = (
    "to_currency",
    "rates",
    "prices",
    "price_year",
    "aliases",
    "mergers",
    "firm",
    "drop_unmatched",
    "missing_sizes",
)
_NEEDS = {
    "internal_sheet": "internal",
    "internal_threshold_currency": "internal_threshold",
    "banks_sheet": "banks",
    "wide": "banks",
}


def _window(text: str | None) -> list[int] | None:
    if text is None:
        return None
    years = text.split("-")
    if len(years) != 2 or not all(year.strip().isdecimal() for year in years):
        raise InputError(f"--window takes the first and last year, as in 2015-2024, not {text!r}.")
    return [int(year) for year in years]

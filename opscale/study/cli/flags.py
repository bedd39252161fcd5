"""From the flags of ``opscale scale`` to a study."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from opscale.errors import InputError
from opscale.study.config import VERSION, Study, anchored, checked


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


def drop_rules(flags: SimpleNamespace) -> list[str]:
    """The faults that drop a row."""
    return [rule for rule in ("non_positive", "below_threshold") if getattr(flags, f"drop_{rule}")]


def study_of(flags: SimpleNamespace) -> Study:
    """The study that a command line describes."""
    reading, unit = reading_options(flags), units(flags.unit)
    losses = reading | _given(drop=drop_rules(flags), categories=flags.categories)
    sizes = {k: v for k, v in unit.items() if k not in ("amount", "threshold")}
    own = {k: v for k, v in unit.items() if k not in sizes}
    about_internal = (flags.internal_threshold, flags.internal_unit, flags.window)
    if flags.internal is None and any(value is not None for value in about_internal):
        raise InputError("--internal-threshold, --internal-unit and --window need --internal.")
    options = {k: _value(v) for k, v in _once("--option", flags.option, "family=lognormal").items()}
    methods = [_given(name=name) for name in flags.method or ("truncated", "power-law")]
    for method in methods:
        pools = "location" in method["name"].lower() and len(methods) > 1
        method |= {} if pools else _given(formula=flags.formula)
    methods[0] |= options
    document = _given(
        version=VERSION,
        target={k: _number(v) for k, v in _once("--target", flags.target, "assets=2e11").items()},
        external=losses
        | _given(
            file=flags.external,
            threshold=flags.threshold,
            threshold_currency=flags.threshold_currency,
            unit=own,
            sheet=flags.sheet,
        ),
        banks=flags.banks and reading | _given(file=flags.banks),
        internal=flags.internal
        and losses
        | _given(file=flags.internal, threshold=flags.internal_threshold, unit=flags.internal_unit),
        preparation=_given(
            columns=columns(flags.column),
            units=sizes,
            **{name: getattr(flags, name) for name in _PREPARATION},
        ),
        methods=methods,
        uncertainty={"bootstrap": 0, "sensitivity": False} if flags.quick else {},
        validation={"leaderboard": not flags.quick},
        capital=_given(window=_window(flags.window), replicates=0 if flags.quick else None),
        run=_given(seed=flags.seed, workers=flags.workers),
    )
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
)


def _window(text: str | None) -> list[int] | None:
    if text is None:
        return None
    years = text.split("-")
    if len(years) != 2 or not all(year.strip().isdecimal() for year in years):
        raise InputError(f"--window takes the first and last year, as in 2015-2024, not {text!r}.")
    return [int(year) for year in years]

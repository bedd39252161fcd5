"""A target with a size for each business line, as in ``{"gross_income": {line: size}}``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from opscale._typing import Array
from opscale.data.banks import key_index
from opscale.data.basel import standard_names
from opscale.data.checks import refuse_rows, require_columns
from opscale.errors import InputError, did_you_mean, listing

LINE = "business_line"


def nested(target: Any) -> Any:
    """A target whose sizes by line are dicts under Basel's names. Others come back as they are.

    A table is by line if it has several rows for a period. With one, its ``business_line`` is a
    covariate that moves.
    """
    if isinstance(target, Mapping | pd.Series):
        sizes = {name: _spelled(name, v) for name, v in target.items() if _is_by_line(v)}
        return {**target, **sizes} if sizes else target
    if not isinstance(target, pd.DataFrame) or target.empty:
        return target
    keys = [key for key in ("year", "quarter") if key in target]
    periods = key_index(target, keys).factorize()[0] if keys else [0] * len(target)
    if LINE not in target or len(set(periods)) == len(target):
        if not any(map(_is_by_line, target.to_numpy(object).flat)):
            return target
        return pd.DataFrame([nested(row) for row in target.to_dict("records")])
    if "bank" in target and target["bank"].nunique() > 1:
        raise InputError("The target table has several banks. Keep one bank's rows only.")
    refuse_rows(target, target[LINE].isna(), "The target's business_line is empty", "Fill it in.")
    table = target.drop(columns=LINE).assign(_period=periods).set_axis(target[LINE].astype(str))
    grouped = table.groupby("_period")
    others = [name for name in target if name not in (*keys, LINE, "bank")]
    varying = [name for name in others if grouped[name].nunique(dropna=False).max() > 1] or others
    names = target.columns.drop(LINE)
    rows = [
        {c: _spelled(c, part[c]) if c in varying else part[c].iloc[0] for c in names}
        for _, part in grouped
    ]
    return pd.DataFrame(rows) if keys else rows[0]


def line_columns(target: Any) -> list[str]:
    """The covariates that a target gives by business line."""
    return list(dict.fromkeys(n for row in _rows(target) for n in row if _is_by_line(row[n])))


def lines_of(target: Any) -> list[str]:
    """The business lines that a target gives sizes for."""
    sizes = [value for row in _rows(target) for value in row.values() if _is_by_line(value)]
    return list(dict.fromkeys(line for by_line in sizes for line in by_line))


def in_line(target: Any, line: Any = None) -> Any:
    """A target with one line's sizes: by default those of the line that it names, if it does."""
    target, names = nested(target), line_columns(target)
    if not names or (line is None and LINE not in target):
        return target
    rows = _rows(target)
    for row in rows:
        own = _standard([row[LINE] if line is None else line])[0]
        for name in (name for name in names if _is_by_line(row[name])):
            if own not in row[name]:
                raise no_size([own], list(row[name]), [name])
            row[name] = row[name][own]
    return pd.DataFrame(rows) if isinstance(target, pd.DataFrame) else rows[0]


def row_per_line(target: Any) -> pd.DataFrame:
    """A target by line as a table with a row for each line and period."""
    rows = []
    for row in _rows(target):
        rows += [in_line(row, line) | {LINE: line} for line in lines_of(row) or lines_of(target)]
    return pd.DataFrame(rows)


def lines_in(table: pd.DataFrame) -> Array:
    """Each row's business line, spelled as in `nested`."""
    remedy = "The target has a size for each line, so say which line each loss is in."
    require_columns(table, [LINE], "the losses or their mix", remedy)
    refuse_rows(table, table[LINE].isna(), f"Column {LINE!r} is empty", remedy)
    return _standard(table[LINE])


def no_size(lines: list[str], known: list[str], names: list[str]) -> InputError:
    """The error for business lines that a target by line leaves out."""
    return InputError(
        f"The target has no {' and '.join(names)} for {listing(lines)}."
        f"{did_you_mean(lines[0], known)} It has {listing(known)}. Give a size for every business "
        "line, or leave out the losses of the lines that the target does not have."
    )


def _is_by_line(value: Any) -> bool:
    labelled = isinstance(value, pd.Series) and all(isinstance(key, str) for key in value.index)
    return labelled or isinstance(value, Mapping)


def _standard(lines: Any) -> Array:
    return standard_names(pd.Series(lines, dtype=object).map(str), LINE).to_numpy(object)


def _spelled(name: Any, sizes: Mapping[Any, Any] | pd.Series) -> dict[str, Any]:
    if not len(sizes):
        raise InputError(f"The target's {name!r} names no business line. Give a size for each.")
    labels, values = zip(*sizes.items(), strict=True)
    lines = pd.Index(_standard(list(labels)))
    if lines.has_duplicates:
        raise InputError(
            f"The target gives {name!r} more than once for "
            f"{listing(lines[lines.duplicated()].unique())}. Give one for each line and period."
        )
    return dict(zip(lines, values, strict=True))


def _rows(target: Any) -> list[dict[Any, Any]]:
    target = nested(target)
    if isinstance(target, pd.DataFrame):
        return target.to_dict("records")
    return [dict(target.items())] if isinstance(target, Mapping | pd.Series) else []

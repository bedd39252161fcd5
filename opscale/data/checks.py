"""Checks on columns and numbers, with messages that name the rows."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.errors import DroppedRowsWarning, InputError, did_you_mean, listing, warn

# A table whose index has this name is labelled by the row numbers of the file it came from.
FILE_ROW = "file row"


def source_of(frame: pd.DataFrame, otherwise: str) -> str:
    """The name of the file that a table came from."""
    return str(frame.attrs.get("source", otherwise))


def amount_name(frame: pd.DataFrame) -> str:
    """The amount as a message should call it, with its header if that is another word."""
    header = frame.attrs.get("amount_header")
    return "amount" if header is None else f"amount (column {header!r})"


def rows_of(frame: pd.DataFrame, mask: Any, values: Any = None, most: int = 6) -> str:
    """Name the rows under a mask, as in ``2 rows of ours.csv: 4 (-1), 9 (0)``."""
    positions = np.flatnonzero(np.asarray(mask))
    labels = [str(label) for label in frame.index[positions[:most]]]
    if values is not None:
        shown = pd.Series(values).iloc[positions[:most]]
        labels = [f"{label} ({_show(value)})" for label, value in zip(labels, shown, strict=True)]
    count = f"{len(positions):,} row{'' if len(positions) == 1 else 's'}"
    rest = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    if frame.index.name == FILE_ROW:
        return f"{count} of {source_of(frame, 'the file')}: row {', '.join(labels)}{rest}"
    return f"{count}: index {', '.join(labels)}{rest}"


def _show(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:57] + "...")
    if pd.isna(value):
        return "empty"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def refuse_rows(
    frame: pd.DataFrame, mask: Any, problem: str, remedy: str, values: Any = None
) -> None:
    """Raise if any row is under the mask."""
    if np.any(mask):
        raise InputError(f"{problem} in {rows_of(frame, mask, values)}. {remedy}")


def drop_rows(frame: pd.DataFrame, mask: Any, reason: str, shown: Any = None) -> pd.DataFrame:
    """Leave out the rows under the mask, and list them in a warning."""
    mask = np.asarray(mask)
    if not mask.any():
        return frame
    message = f"Dropped on request ({reason}): {rows_of(frame, mask, shown)}."
    if "amount_header" in frame.attrs:
        message += f" The amount is column {frame.attrs['amount_header']!r}."
    warn(DroppedRowsWarning(message, frame.loc[mask].copy(), reason))
    return frame.loc[~mask]


def require_table(frame: object, what: str) -> pd.DataFrame:
    """Refuse anything but a table with distinct column names."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what.capitalize()} must be a pandas DataFrame, not {type(frame).__name__}. "
            "Files are read by read_losses and read_banks."
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(
            f"{source_of(frame, what.capitalize())} has more than one column named "
            f"{listing(repeated)}. Rename or remove the extra ones."
        )
    return frame


def require_columns(frame: pd.DataFrame, names: Iterable[str], what: str, remedy: str = "") -> None:
    """Refuse a table that lacks one of the columns."""
    for name in names:
        if name not in frame.columns:
            spelled = {str(column).casefold(): column for column in frame.columns}
            advice = remedy or (
                f'If it has another name, give that: columns={{"{name}": "..."}} when reading, '
                f"or --column {name}=... on the command line."
            )
            # "Country" has most of the letters of "amount".
            near = difflib.get_close_matches(str(name).casefold(), spelled, cutoff=0.65)
            raise InputError(
                f"There is no column {name!r} in {source_of(frame, what)}, which has "
                f"{listing(frame.columns, 20)}."
                f"{did_you_mean(name, [spelled[n] for n in near])} {advice}"
            )


def numbers(frame: pd.DataFrame, column: str) -> Array:
    """A column as floats, with NaN where it is empty. Anything else is refused."""
    values = frame[column]
    if values.dtype.kind in "bMmc":
        raise InputError(f"Column {column!r} must hold numbers, not {values.dtype} values.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        parsed = values.to_numpy(float, copy=True)
        if np.isfinite(parsed).all():
            return parsed
    parsed = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(
        frame,
        values.notna().to_numpy() & ~np.isfinite(parsed),
        f"Column {column!r} is not a finite number",
        "Write plain numbers there.",
        values,
    )
    if values.dtype.kind == "O":  # before 3.1, pandas drops the digits after many leading zeros
        parsed = np.array(
            [float(x) if isinstance(x, str) else y for x, y in zip(values, parsed, strict=True)]
        )
    return parsed


def whole_numbers(frame: pd.DataFrame, column: str) -> pd.Series:
    """A column as integers, nullable only if it has gaps."""
    if frame[column].dtype == np.int64:
        return frame[column]
    parsed = numbers(frame, column)
    refuse_rows(
        frame,
        (parsed > np.floor(parsed)) | (np.abs(parsed) > 1e15),
        f"Column {column!r} is not a whole number",
        "Correct those rows.",
        parsed,
    )
    return pd.Series(parsed, index=frame.index).astype("Int64" if np.isnan(parsed).any() else int)


def check_number(
    option: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """An option as a finite float between two bounds, which count only when ``closed``."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
        return number
    bounds = [f" {'of at least' if closed else 'above'} {low:g}"] if low > -math.inf else []
    bounds += [f" {'at most' if closed else 'below'} {high:g}"] if high < math.inf else []
    raise InputError(f"{option} must be a finite number{' and'.join(bounds)}, not {value!r}.")


def check_count(option: str, value: Any, least: int = 1) -> int:
    """An option as a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)

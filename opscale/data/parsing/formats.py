"""From a file of any format, or a data frame, to cells."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from opscale.data.checks import FILE_ROW
from opscale.data.parsing.column_names import Vocabulary
from opscale.data.parsing.csv import read_delimited
from opscale.data.parsing.excel import Sheets, read_workbook
from opscale.data.parsing.limits import LIMITS, check_limit, check_shape
from opscale.data.parsing.raw import Cells, Column, rows_named, tidy
from opscale.errors import InputError, did_you_mean

Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame
Sources: TypeAlias = Source | Sequence[Source]
_KEPT_ATTRS = ("currencies", "price_year", "not_converted", "not_restated", "amount_header")
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ"): "compressed. Unpack it first",
    (b"%pdf", b"%PDF"): "a PDF document. Ask for the table as CSV or XLSX",
    (b"<html", b"<!doctype", b"<?xml", b"<table"): "a web page or XML. Open it in Excel and save "
    "it as XLSX",
    (b'{"', b"[{", b"{\n", b"[\n"): "JSON. Load it with pandas.read_json and pass the data frame",
}


def read_cells(
    source: Source,
    wanted: Vocabulary,
    sheet: Sheets = None,
    encoding: str | None = None,
    decimal: str | None = None,
    read_elsewhere: Sequence[Sheets] = (),
    label: str | None = None,
) -> list[Cells]:
    """Read a table's cells, or each sheet's. The content tells the format, not the file's name.

    ``label`` is what messages call the file, if not by its name.
    """
    if isinstance(source, pd.DataFrame):
        _refuse_options("The table", "a data frame", sheet=sheet, encoding=encoding)
        return [_frame_cells(source, wanted, label or source.attrs.get("source"), "A data frame.")]
    content, path, name = _content(source)
    name = label or name
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _refuse_options(name, "a workbook", encoding=encoding)
        return read_workbook(content, name, wanted, sheet, read_elsewhere)
    if content.startswith(b"PAR1"):
        _refuse_options(name, "a Parquet file", sheet=sheet, encoding=encoding)
        return [_frame_cells(_parquet(content, name), wanted, name, "A Parquet file.")]
    _refuse_options(name, "a text file", sheet=sheet)
    start = content[:100].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    for marks, kind in _OTHER_FORMATS.items():
        if content.startswith(marks) or start.startswith(marks):
            raise InputError(f"{name} is {kind}.")
    return [read_delimited(content, path, name, wanted, encoding, decimal)]


def labelled_sources(source: Sources) -> list[tuple[Source, str | None]]:
    """Each file of a list, with a label where its name would not tell it from the others."""
    if not isinstance(source, list | tuple):
        return [(source, None)]  # type: ignore[list-item]
    if not source:
        raise InputError("The list of files is empty. Check the folder and the pattern.")
    paths = [Path(one).resolve() if isinstance(one, str | os.PathLike) else None for one in source]
    for path in (path for path in paths if path and paths.count(path) > 1):
        raise InputError(f"{path.name} is in the list twice, so its rows would count twice.")
    names = [path and path.name for path in paths]
    labels = [
        f"table {number}" if path is None else str(one) if names.count(path.name) > 1 else None
        for number, (one, path) in enumerate(zip(source, paths, strict=True), start=1)
    ]
    return list(zip(source, labels, strict=True))


def _refuse_options(name: str, kind: str, **options: object) -> None:
    for option, value in options.items():
        if value is not None:
            raise InputError(
                f"{name} is {kind}, so it has no {option} {value!r}. Leave out {option}= "
                f"(--{option})."
            )


def _content(source: Any) -> tuple[bytes, Path | None, str]:
    """A file's bytes, its path if it can be read again, and its name."""
    if hasattr(source, "read"):
        name = Path(str(getattr(source, "name", "the file"))).name
        try:
            content = source.read(LIMITS["bytes"] + 1)
        except UnicodeDecodeError as error:
            raise InputError(
                f"Cannot decode {name}. Pass its path, or open it as bytes."
            ) from error
        check_limit(name, len(content), "bytes")
        return content.encode() if isinstance(content, str) else content, None, name
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give a path, an open file or a pandas DataFrame, not {type(source).__name__}."
        )
    path = Path(source)
    try:
        path = path.expanduser()
        check_limit(path.name, path.stat().st_size, "bytes")
        return path.read_bytes(), path.absolute() if path.is_file() else None, path.name
    except FileNotFoundError as error:
        beside = [other.name for other in path.parent.glob("*.*")]
        raise InputError(
            f"There is no file {source}.{did_you_mean(path.name, beside)} Check the path."
        ) from error
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {source}: {getattr(error, 'strerror', error)}. Check the path, and "
            "close the file in other programs."
        ) from error


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(
            f'{name} is a Parquet file. Install its reader: pip install "opscale[parquet]".'
        ) from error
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot open {name} as Parquet ({error}). Save it again.") from error
    frame = frame.reset_index([n for n in frame.index.names if n and n not in frame.columns])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW))


def _frame_cells(frame: pd.DataFrame, wanted: Vocabulary, name: str | None, note: str) -> Cells:
    levels = [n for n in frame.index.names if wanted.name_of(n) and n not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    rows = rows_named(frame.index, name)
    rows.attrs.update({key: value for key, value in frame.attrs.items() if key in _KEPT_ATTRS})
    columns = []
    for i, header in enumerate(frame.columns):
        cells = frame.iloc[:, i]
        is_text = cells.dtype == object or isinstance(cells.dtype, pd.StringDtype)
        # A column that only passes through keeps a type such as an ordered category.
        column = Column(tidy(header), rows, cells)
        needed = is_text or (wanted.name_of(header) and cells.dtype.kind not in "iufM")
        columns.append(column.coded() if needed else column)
    return Cells(rows, columns, (note,))

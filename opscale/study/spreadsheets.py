"""CSV files and workbooks in which a user's text stays text."""

from __future__ import annotations

import datetime as dt
import io
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""
    risky = isinstance(value, str) and (
        value.startswith(_FORMULA) or value.lstrip().startswith(_FORMULA)
    )
    return f"'{value}" if risky else value


def as_csv(table: pd.DataFrame) -> bytes:
    """A table as UTF-8 CSV, with numbers that read back exactly."""
    table = table.copy()
    for name in (name for name in table if table[name].dtype.kind not in "fiubMm"):
        values = table[name].astype(object)
        table[name] = values.map({value: _inert(value) for value in values.dropna().unique()})
    text = table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    # Excel needs the mark to read anything beyond ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def as_workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet for each table."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"created": dt.datetime(2000, 1, 1)})  # so that a rerun is identical
        bold = book.add_format({"bold": True, "bottom": 1})
        large, small = (book.add_format({"num_format": f}) for f in ("#,##0", "0.0000"))
        for name, table in tables.items():
            sheet = book.add_worksheet(name.replace("_", " ").capitalize())
            sheet.freeze_panes(1, 0)
            for column, header in enumerate(table):
                values = table[header].tolist()
                sheet.write_string(0, column, str(header), bold)
                texts = [len(v) for v in (str(header), *values) if isinstance(v, str)]
                sheet.set_column(column, column, min(max(*texts, 16) + 2, 90))
                for row, value in enumerate(values, start=1):
                    if isinstance(value, bool):
                        sheet.write_boolean(row, column, value)
                    elif isinstance(value, int | float) and math.isfinite(value):
                        whole = isinstance(value, int) or abs(value) >= 1000
                        sheet.write_number(row, column, value, large if whole else small)
                    elif not pd.isna(value):
                        sheet.write_string(row, column, str(value))
    return content.getvalue()

"""Experts' assessments, from the study file or from a workshop's spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from opscale._typing import Array
from opscale.capital import Assessment
from opscale.data.basel import CATEGORIES
from opscale.data.checks import numbers, refuse_rows, source_of
from opscale.data.currency import code_option, convert_currency, refuse_different_currencies
from opscale.data.parsing.column_names import LOSS_NAMES, Vocabulary
from opscale.data.parsing.dtypes import typed_table
from opscale.data.parsing.formats import Source, read_cells
from opscale.data.parsing.money_columns import apply_units, find_currencies
from opscale.data.parsing.numbers import read_amount
from opscale.errors import InputError, listing
from opscale.study.config import Assessed, Study, Table

_LABELS = {"name": "(scenario|assessment|risk)(name|title)?|name|title"}
_LABELS |= {name: LOSS_NAMES[name] for name in CATEGORIES} | {"combine": "combine"}
_COLUMNS = _LABELS | {name: LOSS_NAMES[name] for name in ("amount", "currency")}
_COLUMNS["years"] = "years|returnperiod(years)?|oncein(years)?"
_ONE_IN = re.compile(r"(?:1|one|once)[\s_-]*in[\s_-]*(\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?)", re.I)


def read_assessments(
    study: Study, frames: Mapping[str, Source], external: pd.DataFrame
) -> tuple[Assessment, ...]:
    """A study's assessments, in the currency of its losses."""
    if isinstance(study.assessments, Table):
        return _from_table(study, study.assessments, frames, external)
    return tuple(map(_written, study.assessments or ()))


def _written(one: Assessed) -> Assessment:
    points = {
        read_amount("An assessment's return period", years): (
            read_amount("An assessed loss", loss) if isinstance(loss, str) else loss
        )
        for years, loss in one.points.items()
    }
    return Assessment(points, one.cell, one.combine, one.name)


def _from_table(
    study: Study, section: Table, frames: Mapping[str, Source], external: pd.DataFrame
) -> tuple[Assessment, ...]:
    """A row for each point, or a row for each assessment with columns such as "1 in 20"."""
    if not isinstance(section.file, str) or isinstance(section.sheet, list):
        raise InputError("The assessments must be in one file and one sheet. Put them together.")
    source = frames.get(section.file, section.file)
    wanted = Vocabulary(_COLUMNS, ((*_LABELS, "years"),), section.columns or {})
    cells, *others = read_cells(source, wanted, section.sheet, section.encoding, section.decimal)
    typed = typed_table(cells, wanted, decimal=section.decimal)
    table = typed.table
    headers = {c: float(m[1].replace(",", "")) for c in table if (m := _ONE_IN.search(c))}
    if others or bool(headers) == ({"years", "amount"} <= set(table)) or table.empty:
        raise InputError(
            f"The assessments in {source_of(table, 'the table')} need one sheet with either the "
            "columns 'years' and 'loss', or a column for each return period, such as '1 in 20'. "
            f"It has {listing(table.columns)}."
        )

    def losses(header: str | None) -> Array:
        own = typed
        if header is not None:
            # Under its own header, "1 in 1000" would be read as in thousands.
            columns = [
                replace(c, header=f"Loss {_unit_in(header)}") if c.header == header else c
                for c in typed.cells.columns
            ]
            own = typed_table(
                replace(typed.cells, columns=columns), wanted, decimal=section.decimal
            )
        apply_units(own, section.unit, {}, "amount")
        find_currencies(own, code_option("currency", section.currency), "amount")
        read, steps = own.table, study.preparation
        stated = "currency" in read or read.attrs.get("currencies")
        if steps.rates is not None and steps.to_currency and stated:
            read = convert_currency(read, steps.rates, steps.to_currency)
        refuse_different_currencies(external, read)
        return read["amount"].reindex(table.index).to_numpy(float)

    labels = [name for name in _LABELS if name in table]
    if headers:
        parts = [table.assign(years=y, loss=losses(h)) for h, y in headers.items()]
        points = pd.concat([part.assign(row=range(len(table))) for part in parts])
        points, keys = points.dropna(subset="loss"), ["row"]
        empty = ~pd.RangeIndex(len(table)).isin(points["row"])
    else:
        points = table.assign(years=numbers(table, "years"), loss=losses(None), row=0)
        keys, empty = ["row", *labels], points[["years", "loss"]].isna().any(axis=1).to_numpy()
    refuse_rows(table, empty, "An assessment has no loss or no return period", "Fill it in.")
    found = []
    for _, rows in points.groupby(keys, sort=False, dropna=False, observed=True):
        repeated = rows.duplicated("years", keep=False)
        refuse_rows(rows, repeated, "An assessment repeats a return period", "Name each scenario.")
        given = {name: str(value) for name, value in rows[labels].iloc[0].dropna().items()}
        combine: Any = given.get("combine", "add").lower()
        cell = {name: given[name] for name in CATEGORIES if name in given} or None
        values = dict(zip(rows["years"], rows["loss"], strict=True))
        found.append(Assessment(values, cell, combine, given.get("name")))
    return tuple(found)


def _unit_in(header: str) -> str:
    """What a header says beside its return period, such as ``(EUR m)``."""
    return re.sub(r"(?i)[\s_-]*\b(years?|yrs?|loss(es)?)\b", "", _ONE_IN.sub("", header)).strip()

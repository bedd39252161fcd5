"""A study's results as plain tables, for the workbook and for results.json."""

from __future__ import annotations

import datetime as dt
import io
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from opscale.errors import DroppedRowsWarning
from opscale.study.cautions import Caution
from opscale.study.outcome import Outcome
from opscale.study.remedies import Reader


def methods_table(outcome: Outcome) -> pd.DataFrame:
    """Each method's size elasticity."""
    rows = {}
    for label, fit in outcome.fits.items():
        row = dict.fromkeys(("value", "se", "lower", "upper", "pvalue"), np.nan)
        row |= asdict(outcome.elasticities[label]) if label in outcome.elasticities else {}
        rows[label] = {
            "model": fit.title,
            "size": outcome.sizes.get(label, ""),
            "elasticity": row.pop("value"),
            **row,
        }
        rows[label] |= {
            "llf": fit.llf,
            "aic": fit.aic,
            "rows": fit.nobs,
            "converged": fit.converged,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    if outcome.study.simulated_elasticity is not None:
        table.insert(6, "true_elasticity", outcome.study.simulated_elasticity)
    return table


def intervals_table(outcome: Outcome) -> pd.DataFrame:
    """The first method's elasticity under each kind of 95% interval."""
    found = {
        "standard error": outcome.elasticities.get(outcome.label),
        "profile likelihood": outcome.results.get("profile"),
        "bootstrap": outcome.results.get("bootstrap"),
    }
    rows = {name: (x.value, x.lower, x.upper) for name, x in found.items() if x is not None}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["elasticity", "lower", "upper"])
    return table.rename_axis("interval")


def dropped_rows(outcome: Outcome) -> pd.DataFrame | None:
    """Every row that was left out on request, whole, with its file, row and reason."""
    parts = []
    for _, warning in outcome.warnings:
        if isinstance(warning, DroppedRowsWarning) and warning.rows is not None:
            rows = warning.rows
            where = {"dropped_from": rows.attrs.get("source", ""), "dropped_row": rows.index}
            front = pd.DataFrame(where | {"dropped_because": warning.reason}, rows.index)
            parts.append(
                pd.concat([front, rows.drop(columns=front.columns, errors="ignore")], axis=1)
            )
    return pd.concat([part.astype(object) for part in parts], ignore_index=True) if parts else None


def tables(outcome: Outcome, reader: Reader = "file") -> dict[str, pd.DataFrame]:
    """Every table that the study has, flat, by name."""
    results = outcome.results
    coefficients = {label: fit.coef_table() for label, fit in outcome.fits.items()}
    found: dict[str, Any] = {
        "methods": methods_table(outcome),
        "coefficients": pd.concat(coefficients, names=["method"]),
        "intervals": intervals_table(outcome),
        "quantiles": results.get("quantiles"),
    }
    if len(getattr(outcome.fit, "evidence", ())) > 1:
        found["forms"] = outcome.fit.evidence.rename_axis("form")
    found |= {name: results[name].table for name in ("sensitivity",) if name in results}
    if check := results.get("validation"):
        found["tests"] = check.tests.rename_axis("test")
        found["quantile_ratios"] = check.quantile_ratios().rename_axis("level")
    found |= {name: results[name].table for name in ("cells", "leaderboard") if name in results}
    if test := results.get("backtest"):
        found |= {"backtest": test.table, "backtest_exceedances": test.exceedances}
    if sources := results.get("capital"):
        found["capital"] = sources.table
        found["capital_by_severity"] = results["severities"]
        found["capital_by_cell"] = sources.results["scaled"].cells
        found["capital_totals"] = sources.results["scaled"].totals.rename_axis("dependence")
    found |= _forecast_tables(outcome, found)
    if counts := results.get("frequency"):
        found["frequency"] = counts.coef_table()
    flat = {name: t.reset_index() for name, t in found.items() if t is not None and len(t)}
    if others := outcome.comparison_warnings():
        table = _warnings_table(others, reader).drop(columns="rank")
        flat["comparison_warnings"] = table.assign(table=[caution.table for caution in others])
    return flat | {"warnings": _warnings_table(outcome.cautions, reader)}


def _forecast_tables(outcome: Outcome, found: Mapping[str, Any]) -> dict[str, Any]:
    """The tables of the forecast and of what rests on it. As the headline, it has the cells."""
    results, headline = outcome.results, outcome.headline
    more = {name: results.get(name) for name in ("projection", "challenge", "targets")}
    if (ahead := results.get("forecast")) is not None:
        more["forecast"] = results.get("interval")
        more["return_levels"] = ahead.return_levels().to_frame()
        weights = pd.concat([ahead.credibility, ahead.relative], axis=1)
        more["credibility"] = weights.rename_axis("part")
        if headline is not None and headline.source == "forecast":
            more["comparison_by_cell"] = found.get("capital_by_cell")
            more["capital_by_cell"] = ahead.cells
            row = asdict(headline) | {"capital": headline.value_at_risk, "note": "the headline"}
            first = pd.DataFrame([row], pd.Index(["forecast"], name="source"))
            table = found.get("capital", first[["capital", "lower", "upper", "expected_loss"]][:0])
            more["capital"] = pd.concat([first.filter(table.columns), table])[table.columns]
    if (peers := results.get("peers")) is not None:
        for name in ("frequency", "severity", "standing", "effects"):
            more[f"peer_{name}"] = getattr(peers, name)
    if (basel := results.get("basel")) is not None:
        names = ("capital", "component", "loss_component", "multiplier", "bucket")
        figures = {name: float(getattr(basel, name)) for name in names}
        more["basel"] = pd.Series(figures, name="value").rename_axis("figure").to_frame()
    return more


def _warnings_table(cautions: list[Caution], reader: Reader) -> pd.DataFrame:
    rows = [
        (c.stage, type(c.warning).__name__, c.text(reader), rank, c.impact)
        for rank, c in enumerate(cautions, start=1)
    ]
    return pd.DataFrame(rows, columns=["stage", "kind", "message", "rank", "impact"])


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
    # The writer quotes a bare carriage return only if its own lines end with one. Those endings
    # are then the ones outside quotes.
    parts = table.rename(columns=_inert).to_csv(index=False, lineterminator="\r\n").split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    text = '"'.join(parts)
    # Excel needs the mark to read anything beyond ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def input_csv(frame: pd.DataFrame) -> bytes:
    """The file that stands for a data frame. An index that has names becomes columns."""
    named = [name for name in frame.index.names if name in ("bank", "year", "quarter", "date")]
    return as_csv(frame.reset_index([name for name in named if name not in frame]))


def frame_files(outcome: Outcome) -> dict[str, bytes]:
    """The files that stand for a study's data frames, which are slow to make and often needed."""
    if not outcome.as_files:
        outcome.as_files = {name: input_csv(frame) for name, frame in outcome.frames.items()}
    return outcome.as_files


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

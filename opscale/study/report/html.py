"""The report: one self-contained, printable page."""

from __future__ import annotations

import base64
import io
import re
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import escape
from matplotlib.figure import Figure

from opscale.data.losses import thresholds_of
from opscale.estimation import plotting
from opscale.estimation.summary import money, number, p_value
from opscale.study.outcome import Outcome
from opscale.study.report.conclusions import answer
from opscale.study.report.results_json import fingerprints, versions


def before_and_after(scaled: pd.DataFrame) -> Figure:
    """The external losses as recorded and as scaled, and each loss's factor."""
    figure, (left, right) = plotting.panels(2)
    for prefix, label, colour in (
        ("original_", "As recorded", plotting.ORANGE),
        ("", "Scaled to the target", plotting.BLUE),
    ):
        amounts, weights = (scaled[prefix + name].to_numpy() for name in ("amount", "weight"))
        values, shares = plotting.positions(amounts, weights)
        left.plot(values, 1 - shares, color=colour, label=label, linestyle="--" if prefix else "-")
    left.set(xlabel="Loss", ylabel="Share of losses that are larger", yscale="log")
    left.set_title("Before and after scaling")
    left.legend(frameon=False)
    plotting.money_axis(left)
    factors = (scaled["amount"] / scaled["original_amount"]).to_numpy()
    edges = np.geomspace(factors.min() / 1.05, factors.max() * 1.05, 31)
    right.hist(factors, edges, color=plotting.BLUE)
    right.set(xlabel="Factor", ylabel="Losses", title="Scaling factors")
    plotting.money_axis(right)
    return figure


def embedded(figure: Figure) -> str:
    """A figure as the address of a picture that needs no file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


_MONEY = {
    "quantile",
    "internal",
    "scaled",
    "capital",
    "expected_loss",
    "value_at_risk",
    "expected_shortfall",
    "unexpected_loss",
    "allocated",
    "median",
    "largest",
    "total",
    "threshold",
    "frequency",
}
_MOST_BANKS = 25
# Every report has had these words, by which one is told from a user's own page.
MARK = "<code>opscale run study.toml</code> in this report's folder"


def as_html(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> bytes:
    """Render the report, in the same style whatever the user's Matplotlib settings."""
    with matplotlib.style.context("default"):
        return _rendered(outcome, tables)


def placeholder(outcome: Outcome) -> bytes:
    """The answer and the warnings alone, in place of a report that could not be drawn."""
    lines = [*answer(outcome).values(), *(f"Warning: {c.text()}" for c in outcome.cautions)]
    return (
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8">'
        f"<title>{escape(outcome.study.title)}</title><h1>{escape(outcome.study.title)}</h1>\n"
        + "".join(f"<p>{escape(line)}</p>\n" for line in lines)
        + f"<p>To try again, run {MARK}.</p></html>\n"
    ).encode()


def _rendered(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(money=money, number=number, picture=embedded, shown=_shown)
    source = files("opscale.study.report").joinpath("report.html.j2").read_text(encoding="utf-8")
    spellings = _spellings(outcome)
    page = environment.from_string(source).render(
        study=outcome.study,
        outcome=outcome,
        results=outcome.results,
        tables=tables,
        answer=answer(outcome),
        warnings=[(c.stage, c.text()) for c in outcome.cautions],
        other_warnings=[(c.stage, c.text()) for c in outcome.comparison_warnings()],
        overview=_overview(outcome),
        groups=_groups(outcome.inputs.external),
        spellings=spellings,
        matrix=_matrix(outcome),
        before_and_after=plotting.draw(before_and_after, outcome.scaled),
        floor=float(thresholds_of(outcome.inputs.external).min()),
        inputs=fingerprints(outcome),
        versions=versions(),
    )
    return _respelled(page, spellings, outcome.inputs.external).encode()


def _shown(table: pd.DataFrame, amounts: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table's headers and cells as text, and which columns hold numbers."""
    columns = []
    for name in table:
        style = (
            money if name in _MONEY or name in amounts else p_value if name == "pvalue" else number
        )
        style = "{:.1%}".format if name == "level" else style
        columns.append(
            [style(v) if isinstance(v, float) else number(v) for v in table[name].tolist()]
        )
    return {
        # The headers of a matrix of amounts are the user's own labels.
        "headers": [name if name in amounts else name.replace("_", " ") for name in table],
        "numeric": [table[name].dtype.kind in "fiu" for name in table],
        "rows": list(zip(*columns, strict=True)),
    }


def _overview(outcome: Outcome) -> pd.DataFrame:
    rows = []
    tables = {"External": outcome.inputs.external, "Internal": outcome.inputs.internal}
    for name, table in (tables | {"External, scaled": outcome.scaled}).items():
        if table is not None:
            floors = dict.fromkeys(
                map(money, (thresholds_of(table).min(), thresholds_of(table).max()))
            )
            years = table.get("year", pd.Series()).dropna()
            rows.append(
                {
                    "losses": name,
                    "rows": len(table),
                    "banks": str(table["bank"].nunique()) if "bank" in table else "",
                    "years": f"{years.min()} to {years.max()}" if len(years) else "",
                    "thresholds": " to ".join(floors),
                    "median": table["amount"].median(),
                    "largest": table["amount"].max(),
                }
            )
    return pd.DataFrame(rows)


def _groups(losses: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The external losses by category, and by bank as the loss file names it."""
    losses = losses.assign(bank=losses["original_bank"]) if "original_bank" in losses else losses
    found = {}
    for name in (c for c in ("business_line", "event_type", "bank") if c in losses):
        grouped = losses.groupby(losses[name].astype(object).fillna("(empty)"))["amount"]
        table = grouped.agg(losses="size", median="median", largest="max", total="sum")
        table = table.sort_values("losses", ascending=False, kind="stable").reset_index()
        title = f"By {name.replace('_', ' ')}"
        if len(table) > _MOST_BANKS:
            title += f": the {_MOST_BANKS} of {len(table):,} with the most losses"
        found[title] = table[:_MOST_BANKS]
    return found


def _matrix(outcome: Outcome) -> pd.DataFrame | None:
    """The allocated capital, if the cells have two dimensions."""
    sources = outcome.results.get("capital")
    if sources is None or sources.results["scaled"].cells.index.nlevels != 2:
        return None
    return sources.results["scaled"].matrix().fillna(0.0).reset_index()


def _spellings(outcome: Outcome) -> dict[str, str]:
    """The user's own name for each of Basel's categories. The internal file's comes first."""
    found: dict[str, str] = {}
    for reading in outcome.inputs.readings.values():
        for names in reading.spellings.values():
            found |= {ours: str(theirs) for ours, theirs in names.items()}
    return {ours: theirs for ours, theirs in found.items() if ours != theirs}


def _respelled(page: str, spellings: dict[str, str], losses: pd.DataFrame) -> str:
    """The page with the user's names for the categories, wherever a result printed ours."""
    if not spellings:
        return page
    names = {str(escape(ours)): str(escape(theirs)) for ours, theirs in spellings.items()}
    # These stay: a bank whose name holds a category's, and the table that explains the names.
    banks = {str(escape(name)) for name in losses.get("bank", pd.Series()).unique()}
    kept = [name for name in banks if any(ours in name for ours in names)]
    kept += [f'<td class="basel">{ours}' for ours in names]
    pattern = "|".join(map(re.escape, sorted([*names, *kept], key=len, reverse=True)))
    return re.sub(pattern, lambda match: names.get(match[0], match[0]), page)

"""One summary, shown as text or as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

_WIDTH = 96
_HEADERS = {
    "se": "std. error",
    "pvalue": "p-value",
    "pvalue_se": "its simulation error",
    "llf": "log-likelihood",
    "expected_loss": "expected loss",
    "value_at_risk": "value at risk",
}


def number(value: Any) -> str:
    """A statistic with four decimals, or more digits where that would hide it."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{value:.4f}"
    if 1e-4 <= abs(value) < 1e-3:
        return f"{value:.5f}"
    return f"{value:,.1f}" if 1e4 <= abs(value) < 1e9 else f"{value:.3e}"


def p_value(value: float) -> str:
    """A p-value that never reads as exactly zero."""
    return "n/a" if math.isnan(value) else "<0.001" if value < 1e-3 else f"{value:.3f}"


def money(value: float) -> str:
    """An amount to three digits, as in ``12.5m``."""
    if not math.isfinite(value):
        return number(float(value))
    value = float(f"{value:.3g}")
    if abs(value) < 1e15:
        for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")):
            if abs(value) >= size:
                return f"{value / size:g}{suffix}"
        return f"{value:,g}"
    return f"{value:.2e}"


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of statistics as text."""
    return pd.DataFrame(
        {
            name: [(p_value if name == "pvalue" else number)(v) for v in table[name].tolist()]
            for name in table.columns
        },
        index=table.index,
    )


class Summary(str):
    """A result's summary: a string, which a notebook shows as tables.

    Attributes
    ----------
    html : str
        The same summary as an HTML fragment.
    """

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(
    title: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame] | None = None,
    notes: Iterable[str] = (),
    warnings: Iterable[Warning] = (),
) -> Summary:
    """Lay out facts, titled tables, notes and warnings."""
    escape = html.escape
    text, page = [title, "=" * len(title)], [f"<h4>{escape(title)}</h4><table>"]
    pad = max(map(len, facts), default=0) + 2
    for name, value in facts.items():
        text.append(f"{name:<{pad}}{number(value)}")
        cells = (f'<td style="text-align:left">{escape(x)}</td>' for x in (name, number(value)))
        page.append(f"<tr>{''.join(cells)}</tr>")
    page.append("</table>")
    for name, table in (tables or {}).items():
        shown = formatted(table).rename_axis(index=[None] * table.index.nlevels)
        with pd.option_context("display.max_colwidth", None):
            text += ["", name, "-" * len(name), shown.to_string()]
            page += [f"<h5>{escape(name)}</h5>", shown.rename(columns=_HEADERS).to_html(border=0)]
    for line in [*notes, *(f"Warning: {warning}" for warning in warnings)]:
        text += ["", textwrap.fill(line, _WIDTH, break_on_hyphens=False)]
        kind = ' class="warning"' if line.startswith("Warning: ") else ""
        page.append(f"<p{kind}>{escape(line)}</p>")
    summary = Summary("\n".join(text))
    # These classes keep a notebook from reading a user's dollar signs as mathematics.
    summary.html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(page)}</div>'
    return summary

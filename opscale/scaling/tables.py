"""Several regression fits in one table, as text, HTML and LaTeX."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from opscale.data.checks import (
    check_count,
    check_number,
)
from opscale.errors import InputError, check_choice
from opscale.estimation.results import RegressionFit
from opscale.estimation.summary import Summary, p_value
from opscale.selection.heckman.diagnostics import MILLS

_STATISTICS = {
    "nobs": ("Rows", "{:,}"),
    "rsquared": ("R-squared", "{:.4f}"),
    "pseudo_rsquared": ("Pseudo R-squared", "{:.4f}"),
    "llf": ("Log-likelihood", "{:,.2f}"),
    "aic": ("AIC", "{:,.2f}"),
}
_BESIDE = {"pvalue": "p-values", "se": "Standard errors", None: ""}
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


class FitTable(Summary):
    """Fits side by side: a string, which a notebook shows as a table.

    Attributes
    ----------
    html, latex : str
        The same table for a page, and as a ``tabular`` that needs no package.
    table : pandas.DataFrame
        Its cells as text, indexed by ``(equation, term)``, with a column for each fit.
    """

    latex: str
    table: pd.DataFrame


def side_by_side(
    fits: Mapping[str, RegressionFit] | Iterable[RegressionFit],
    *,
    beside: Literal["pvalue", "se"] | None = "pvalue",
    stars: Iterable[float] = (0.10, 0.05, 0.01),
    digits: int = 4,
) -> FitTable:
    """Lay out regression fits with a column each, and stars for significance.

    Parameters
    ----------
    fits : mapping or sequence
        Any regression fits, by name. A sequence is named Model 1, Model 2 and so on.
    beside : {"pvalue", "se", None}
        What stands in brackets beside each estimate.
    stars : sequence of float
        An estimate has a star for each of these levels that its p-value is below.
    digits : int, default 4
        The decimals of an estimate.

    Returns
    -------
    FitTable

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fits = [ops.PowerLaw("log(assets)", e).fit(market.external) for e in ("pooled", "random")]
    >>> ops.scaling.side_by_side(fits).table.columns.tolist()
    ['Model 1', 'Model 2']
    """
    check_choice("beside", beside, _BESIDE)
    check_count("digits", digits, 0)
    levels = sorted(
        (check_number("A level of stars", level, 0, 1) for level in stars), reverse=True
    )
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"Model {i}": fit for i, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, RegressionFit) for fit in fits.values()):
        raise InputError('Give fitted models, such as {"Pooled": PowerLaw(...).fit(losses)}.')
    columns = [_cells(fit, beside, levels, digits) for fit in fits.values()]
    keys = list(dict.fromkeys(key for column in columns for key in column))
    equations = list(dict.fromkeys(equation for equation, _ in keys))
    keys.sort(key=lambda key: (equations.index(key[0]), key[1] == MILLS))
    rows = {key: [column.get(key, "") for column in columns] for key in keys}
    for field, (label, template) in _STATISTICS.items():
        values = [getattr(fit, field, math.nan) if fit.nobs else math.nan for fit in fits.values()]
        if not all(map(math.isnan, values)):
            rows["fit", label] = ["" if math.isnan(v) else template.format(v) for v in values]

    legend = ", ".join(f"{'*' * i} p < {level:g}" for i, level in enumerate(levels, 1))
    notes = [f"{_BESIDE[beside]} in brackets."] * bool(beside) + [f"{legend}."] * bool(levels)
    notes = [" ".join(notes)] if notes else []
    notes += [f"{name} did NOT converge." for name, fit in fits.items() if not fit.converged]
    if any(fit.warnings for fit in fits.values()):
        notes.append("Some of these fits have warnings: read their summaries.")
    names = [str(name) for name in fits]
    sections: dict[str, list[list[str]]] = {}
    for (equation, term), cells in rows.items():
        sections.setdefault(equation, []).append([term, *cells])
    result = FitTable(_text(names, sections, notes))
    result.html, result.latex = _html(names, sections, notes), _latex(names, sections, notes)
    index = pd.MultiIndex.from_tuples(rows, names=["equation", "term"])
    result.table = pd.DataFrame(list(rows.values()), index, names)
    return result


def _cells(
    fit: RegressionFit, beside: str | None, levels: list[float], digits: int
) -> dict[Any, str]:
    def shown(value: float) -> str:
        hidden = value != 0 and round(value, digits) == 0
        return f"{value:.2e}" if hidden else f"{value:.{digits}f}"

    cells = {}
    for key, value, se, pvalue in zip(
        fit.params.index, fit.params, fit.bse, fit.pvalues, strict=True
    ):
        cells[key] = shown(value) + "*" * sum(pvalue < level for level in levels)
        if beside and not math.isnan(se if beside == "se" else pvalue):
            cells[key] += f" ({shown(se) if beside == 'se' else p_value(pvalue)})"
    return cells


def _text(names: list[str], sections: dict[str, list[list[str]]], notes: list[str]) -> str:
    every = [["", *names], *(row for rows in sections.values() for row in rows)]
    widths = [max(map(len, column)) + 1 for column in zip(*every, strict=True)]

    def line(row: list[str]) -> str:
        # A space in place of a minus sign keeps the digits of a column in line.
        cells = [cell if cell.startswith("-") else " " + cell for cell in row]
        return "  ".join(map(str.ljust, cells, widths)).rstrip()

    rule = "-" * (sum(widths) + 2 * len(names))
    lines = [line(["", *names])]
    for equation, rows in sections.items():
        lines += [rule, equation, *map(line, rows)]
    return "\n".join([*lines, rule, *notes])


def _html(names: list[str], sections: dict[str, list[list[str]]], notes: list[str]) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    body = ""
    for equation, rows in sections.items():
        body += line([equation, *[""] * len(names)], "th") + "".join(line(r, "td") for r in rows)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{line(["", *names], "th")}'
        f"</thead><tbody>{body}</tbody></table>"
        f"{''.join(f'<p>{html.escape(note)}</p>' for note in notes)}</div>"
    )


def _latex(names: list[str], sections: dict[str, list[list[str]]], notes: list[str]) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(char, char) for char in text)

    def figure(cell: str) -> str:
        cell = re.sub(r"\*+", lambda stars: f"$^{{{stars[0]}}}$", cell)
        return re.sub(r"^-", "$-$", cell).replace("<", "$<$")

    def across(text: str) -> str:
        return rf"\multicolumn{{{len(names) + 1}}}{{l}}{{{text}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'l' * len(names)}}}", r"\hline"]
    lines.append(" & ".join(["", *map(escaped, names)]) + r" \\")
    for equation, rows in sections.items():
        lines += [r"\hline", across(rf"\textit{{{escaped(equation)}}}")]
        lines += [" & ".join([escaped(row[0]), *map(figure, row[1:])]) + r" \\" for row in rows]
    lines += [r"\hline", *(across(rf"\footnotesize {escaped(note)}") for note in notes)]
    return "\n".join([*lines, r"\end{tabular}"])

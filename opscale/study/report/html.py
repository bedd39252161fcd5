"""The report: one self-contained, printable page."""

from __future__ import annotations

import base64
import io
import re
from typing import Any

import jinja2
import matplotlib.style
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from opscale.data.losses import thresholds_of
from opscale.estimation import plotting
from opscale.estimation.summary import money, number
from opscale.study.outcome import Outcome
from opscale.study.report import exhibits, plots
from opscale.study.report.conclusions import answer, target_in_words
from opscale.study.report.findings import has_curve
from opscale.study.report.first_page import first_page
from opscale.study.report.results_json import fingerprints, versions

# Every report has had these words, by which one is told from a user's own page.
MARK = "<code>opscale run study.toml</code> in this report's folder"
# The report has its own places for a summary's warnings and priors.
_ELSEWHERE = re.compile(r'<p class="warning">.*?</p>|<h5>Normal priors</h5>.*?</table>', re.DOTALL)
_MOST_CELLS = 4  # with a plot of their own, for their assessments


def embedded(figure: Figure) -> str:
    """A figure as the address of a picture that needs no file."""
    content = io.BytesIO()
    for ax in figure.axes:
        ax.minorticks_off()  # a log axis has dozens, and each is slow to place
    # savefig would draw it twice, though the first drawing can lay it out too.
    figure.set_dpi(130)
    FigureCanvasAgg(figure).print_png(content, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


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
        loader=jinja2.PackageLoader("opscale.study.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        money=money, number=number, picture=embedded, shown=exhibits.shown, summary=_summary
    )
    spellings = _spellings(outcome)
    page = environment.get_template("report.html.j2").render(
        study=outcome.study,
        outcome=outcome,
        results=outcome.results,
        headline=outcome.headline,
        tables=tables,
        page=first_page(outcome),
        target=target_in_words(outcome, of_capital=True),
        answer=answer(outcome),
        missing=outcome.why_missing(),
        exhibits=exhibits,
        pictures=_pictures(outcome),
        curve=has_curve(outcome.fit),
        models={type(fit.model).__name__ for fit in outcome.fits.values()},
        spellings=spellings,
        floor=float(thresholds_of(outcome.inputs.external).min()),
        inputs=fingerprints(outcome),
        versions=versions(),
    )
    return _respelled(page, spellings, outcome.inputs.external).encode()


def _summary(result: Any) -> Markup:
    """A result's summary, which escapes its own text."""
    return Markup(_ELSEWHERE.sub("", result.summary().html))


def _pictures(outcome: Outcome) -> dict[str, Any]:
    """The plots that no result draws by itself."""
    found: dict[str, Any] = {"scaling": plotting.draw(plots.before_and_after, outcome.scaled)}
    if size := outcome.sizes.get(outcome.label):
        found["size"] = plotting.draw(plots.losses_against_size, outcome, size)
    assessments = getattr(outcome.results.get("forecast"), "assessments", ())
    cells = {str(one.cell): one for one in assessments if one.cell is not None}
    return found | {"assessed": list(cells.values())[:_MOST_CELLS]}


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

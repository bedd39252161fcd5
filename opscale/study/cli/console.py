"""Running a study for the command line, and what it prints."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Mapping
from pathlib import Path

from opscale.estimation.summary import formatted
from opscale.study.config import Study
from opscale.study.report.conclusions import answer
from opscale.study.report.tables import methods_table
from opscale.study.report.write import check_folder, write
from opscale.study.runner import run_study


def _paragraph(text: str) -> str:
    return textwrap.fill(
        text, 96, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )


def execute(
    study: Study,
    folder: Path,
    source: Path | None = None,
    inputs: Mapping[str, bytes] | None = None,
    fallback: bool = False,
) -> None:
    """Run a study, write its folder, and print the answer."""
    check_folder(study, folder, source)
    outcome = run_study(
        study, lambda doing: print(f"{doing}...", file=sys.stderr, flush=True), fallback=fallback
    )
    print("Writing the report...\n", file=sys.stderr, flush=True)
    try:
        names = write(outcome, folder, source, inputs)
    finally:
        for stage, warning in outcome.warnings:
            print(_paragraph(f"Warning ({stage}): {warning}"), file=sys.stderr, flush=True)
    if outcome.elasticities:
        table = methods_table(outcome).filter(["elasticity", "lower", "upper", "true_elasticity"])
        table.columns = table.columns.str.replace("_", " ")
        print(f"\nSize elasticity, with 95% intervals\n{formatted(table).rename_axis(None)}")
    for topic, text in answer(outcome).items():
        print(f"\n{_paragraph(f'{topic.capitalize()}: {text}')}")
    print(f"\n{_paragraph(f'Wrote to {folder}: ' + ', '.join(names))}")
    print(f"Open {folder / 'report.html'}")

"""Running a study for the command line, and what it prints."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from opscale.study import runner
from opscale.study.api import StudyResult, paragraph
from opscale.study.config import Study
from opscale.study.progress import announce
from opscale.study.remedies import Reader
from opscale.study.report.write import check_folder, write


def execute(
    study: Study,
    folder: Path,
    source: Path | None = None,
    frames: Mapping[str, pd.DataFrame] | None = None,
    fallback: bool = False,
) -> None:
    """Run a study, write its folder, and print the answer. ``source`` is its file."""
    check_folder(study, folder, source, frames)
    reader: Reader = "file" if source or frames else "flags"
    outcome = runner.run(study, reader=reader, frames=frames, fallback=fallback, progress=True)
    announce("Writing the report")
    try:
        names = write(outcome, folder, source)
    finally:
        lines = [f"Note: {note}" for note in outcome.notes]
        lines += [f"Warning ({c.stage}): {c.text(reader)}" for c in outcome.cautions]
        print("", *map(paragraph, lines), sep="\n", file=sys.stderr, flush=True)
    print(f"\n{StudyResult(outcome, source, reader)}")
    print(f"\n{paragraph(f'Wrote to {folder}: ' + ', '.join(names))}")
    print(f"Open {folder / 'report.html'}")

"""The folder that a study writes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

from opscale.errors import InputError
from opscale.persistence.atomic import publish
from opscale.persistence.fits import fit_as_json
from opscale.study.config import Study, as_toml, input_files, is_untouched
from opscale.study.report import html, results_json
from opscale.study.report.tables import as_csv, as_workbook, dropped_rows, tables
from opscale.study.runner import Outcome

STUDY, DROPPED = "study.toml", "dropped.csv"
_NAMES = ("scaled.csv", "results.json", "report.html", "tables.xlsx", "fit.json", STUDY, DROPPED)


def check_folder(study: Study, folder: Path, source: Path | None = None) -> None:
    """Refuse, before any work is done, a folder where the output would destroy something."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the output (--out).")
    for path in input_files(study).values():
        if any(_same(path, folder / name) for name in _NAMES):
            raise InputError(f"The output would replace the input {path}. Choose another --out.")
    there = folder / STUDY
    if there.is_file() and not _same(source, there) and not is_untouched(there):
        raise InputError(
            f"The output would replace {there}, which opscale did not write or which has been "
            "edited. Move it, or choose another --out."
        )


def _same(first: Path | None, second: Path) -> bool:
    return first is not None and first.exists() and second.exists() and first.samefile(second)


def write(
    outcome: Outcome,
    folder: Path,
    source: Path | None = None,
    inputs: Mapping[str, bytes] | None = None,
) -> list[str]:
    """Write every output or none, and name them.

    ``source`` is the study file that was run, which is never rewritten. ``inputs`` are the
    study's own input files, if they are to be put in the folder too.
    """
    home = Path(outcome.study.external.file).parent if inputs else folder
    found = tables(outcome)
    files = {
        "report.html": html.as_html(outcome, found),
        "scaled.csv": as_csv(outcome.scaled),
        "tables.xlsx": as_workbook(found),
        "fit.json": fit_as_json(outcome.fit),
    }
    if (dropped := dropped_rows(outcome)) is not None:
        files[DROPPED] = as_csv(dropped)
    if not _same(source, folder / STUDY):
        files[STUDY] = as_toml(outcome.study, home)
    files |= inputs or {}
    files["results.json"] = results_json.as_json(
        outcome, found, home, {*files, "results.json", STUDY}
    )
    publish(folder, files, [DROPPED] if DROPPED not in files and _wrote(folder, DROPPED) else [])
    return list(files)


def _wrote(folder: Path, name: str) -> bool:
    """Whether the last run in a folder says that it wrote a file."""
    try:
        return name in json.loads((folder / "results.json").read_bytes())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return False

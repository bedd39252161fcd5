"""The folder that a study writes."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

from opscale.errors import InputError, OpscaleWarning, collect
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
    checks = {STUDY: is_untouched, "report.html": _is_report, "tables.xlsx": _is_workbook}
    for name, is_ours in (checks | {"results.json": _is_record, "fit.json": _is_record}).items():
        there = folder / name
        try:
            replaceable = not there.is_file() or _same(source, there) or is_ours(there)
        except OSError as error:
            raise InputError(
                f"Cannot read {there}: {error.strerror}. Close any program that has it open, or "
                "choose another --out."
            ) from error
        if not replaceable:
            raise InputError(
                f"The output would replace {there}, which opscale did not write or which has been "
                "edited. Move it, or choose another --out."
            )


def _is_report(path: Path) -> bool:
    return html.MARK.encode() in path.read_bytes()


def _is_workbook(path: Path) -> bool:
    """Whether a workbook still has our fixed date, which saving it in Excel replaces."""
    try:
        with zipfile.ZipFile(path) as book, book.open("docProps/core.xml") as properties:
            return b">2000-01-01T00:00:00Z</dcterms:modified>" in properties.read(2**16)
    except (zipfile.BadZipFile, KeyError):
        return False


def _is_record(path: Path) -> bool:
    """Whether a JSON file is ours, or so damaged that nothing could read it."""
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        return True
    return isinstance(document, dict) and str(document.get("format")).startswith("opscale-")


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
    check_folder(outcome.study, folder, source)  # a file may have appeared during a long run
    report = _report(outcome)
    found = tables(outcome)
    files = {
        "report.html": report,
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


def _report(outcome: Outcome) -> bytes:
    """The report, or a plain page if it cannot be drawn. Its warnings join the outcome's."""
    page = None
    with collect(quiet=True) as found:
        try:
            page = html.as_html(outcome, tables(outcome))
        except Exception as error:  # whatever went wrong, the results must still be written
            found.append(
                OpscaleWarning(
                    f"The report could not be drawn ({type(error).__name__}: {error}), so "
                    "report.html has only the answer. Every figure is in tables.xlsx and "
                    "results.json."
                )
            )
    seen = {str(warning) for _, warning in outcome.warnings}
    outcome.warnings += [("report", warning) for warning in found if str(warning) not in seen]
    return page or html.placeholder(outcome)


def _wrote(folder: Path, name: str) -> bool:
    """Whether the last run in a folder says that it wrote a file."""
    try:
        return name in json.loads((folder / "results.json").read_bytes())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return False

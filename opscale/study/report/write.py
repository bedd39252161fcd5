"""The folder that a study writes."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opscale.errors import DataWarning, InputError, OpscaleWarning, collect
from opscale.persistence.atomic import publish
from opscale.persistence.fits import fit_as_json
from opscale.study.config import Study, as_toml, input_files, is_untouched
from opscale.study.inputs import columns_in_use, prepare
from opscale.study.outcome import Outcome
from opscale.study.report import html, results_json
from opscale.study.report.tables import (
    as_csv,
    as_workbook,
    dropped_rows,
    frame_files,
    input_csv,
    tables,
)

STUDY, DROPPED, TARGETS = "study.toml", "dropped.csv", "scaled-targets.csv"
# The tables that are written as CSV too, to be passed on. They are not in every run.
_LOOSE = {"challenge": "challenge.csv", "projection": "projection.csv", "targets": "targets.csv"}
_SOMETIMES = (DROPPED, TARGETS, *_LOOSE.values())
_NAMES = ("scaled.csv", "results.json", "report.html", "tables.xlsx", "fit.json", STUDY)


def check_folder(
    study: Study,
    folder: Path,
    source: Path | None = None,
    frames: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    """Refuse, before any work is done, a folder where the output would destroy something."""
    frames, extra = frames or {}, _extra_files(study)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the output (--out).")
    for path in (path for path in input_files(study).values() if str(path) not in frames):
        if any(_same(path, folder / name) for name in (*_NAMES, DROPPED, *extra, *frames)):
            raise InputError(
                f"The output would replace the input {path}. Choose another folder (--out)."
            )
    checks: dict[str, Callable[[Path], bool]] = {STUDY: is_untouched}
    checks |= {"report.html": _is_report, "tables.xlsx": _is_workbook}
    checks |= {"results.json": _is_record, "fit.json": _is_record}
    checks |= dict.fromkeys(extra, lambda path: _wrote(folder, path.name))
    checks |= {name: partial(_is_input, frame=frame) for name, frame in frames.items()}
    for name, is_ours in checks.items():
        there = folder / name
        try:
            replaceable = not there.is_file() or _same(source, there) or is_ours(there)
        except OSError as error:
            raise InputError(
                f"Cannot read {there}: {error.strerror}. Close any program that has it open, or "
                "choose another folder (--out)."
            ) from error
        if not replaceable:
            raise InputError(
                f"The output would replace {there}, which opscale did not write or which has been "
                "edited. Move it, or choose another folder (--out)."
            )


def _extra_files(study: Study) -> list[str]:
    """The CSV files that this study may write and another would not."""
    projects = study.stress or study.forecast or "year" in study.target
    names = [_LOOSE["challenge"]] if study.assessments else []
    names += [_LOOSE["projection"]] if projects else []
    return names + ([TARGETS, _LOOSE["targets"]] if study.targets else [])


def _is_input(path: Path, frame: pd.DataFrame) -> bool:
    """Whether a file is this frame, or another that the last run here wrote and is unchanged."""
    content = path.read_bytes()
    recorded = str(_last_run(path.parent).get("inputs"))
    unchanged = _wrote(path.parent, path.name) and hashlib.sha256(content).hexdigest() in recorded
    return unchanged or content == input_csv(frame)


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


def write(outcome: Outcome, folder: Path, source: Path | None = None) -> list[str]:
    """Write every output or none, and name them.

    ``source`` is the study file that was run, which is never rewritten.
    """
    # A file may have appeared during a long run.
    check_folder(outcome.study, folder, source, outcome.frames)
    inputs = frame_files(outcome)
    if inputs and (problem := _not_repeatable(outcome, inputs)):
        text = f"study.toml may not repeat this run, because the inputs change as CSV. {problem}"
        outcome.warnings.append(("report", DataWarning(text)))
    found, known = tables(outcome), len(outcome.warnings)
    report = _report(outcome, found)
    if len(outcome.warnings) > known:
        found = tables(outcome)
    files = {
        "report.html": report,
        "scaled.csv": as_csv(outcome.scaled),
        "tables.xlsx": as_workbook(found),
        "fit.json": fit_as_json(outcome.fit),
    }
    if (dropped := dropped_rows(outcome)) is not None:
        files[DROPPED] = as_csv(dropped)
    files |= {file: as_csv(found[name]) for name, file in _LOOSE.items() if name in found}
    if "scaled_targets" in outcome.results:
        files[TARGETS] = as_csv(outcome.results["scaled_targets"])
    if not _same(source, folder / STUDY):
        files[STUDY] = as_toml(outcome.study, folder)
    files |= inputs
    files["results.json"] = results_json.as_json(
        outcome, found, folder, {*files, "results.json", STUDY}
    )
    read = input_files(outcome.study).values()
    stale = [name for name in _SOMETIMES if name not in files and _wrote(folder, name)]
    publish(folder, files, [n for n in stale if not any(_same(p, folder / n) for p in read)])
    return list(files)


def _not_repeatable(outcome: Outcome, files: Mapping[str, bytes]) -> str:
    """How the files that stand for data frames read back differently, if they do."""
    try:
        with collect(quiet=True):
            again = prepare(outcome.study, {name: io.BytesIO(c) for name, c in files.items()})
    except InputError as error:
        return str(error)
    for role in outcome.inputs.readings:
        ours, theirs = getattr(outcome.inputs, role), getattr(again, role)
        used = ["amount", "threshold", "weight", "year", *columns_in_use(outcome.study, {"": ours})]
        for name in (name for name in used if name in ours):
            first, second = ours[name], theirs.get(name, pd.Series())
            if first.dtype.kind in "fiu":
                same = second.dtype.kind in "fiu" and np.array_equal(
                    first.to_numpy(float, na_value=np.nan),
                    second.to_numpy(float, na_value=np.nan),
                    equal_nan=True,
                )
            else:
                same = second.dtype.kind not in "fiu" and first.nunique() == second.nunique()
            if not same:
                return f"Give the column {name!r} plain numbers, or labels that are not numbers."
    return ""


def _report(outcome: Outcome, shown: dict[str, pd.DataFrame]) -> bytes:
    """The report, or a plain page if it cannot be drawn. Its warnings join the outcome's."""
    page = None
    with collect(quiet=True) as found:
        try:
            page = html.as_html(outcome, shown)
        except Exception as error:  # whatever went wrong, the results must still be written
            found.append(
                OpscaleWarning(
                    f"The report could not be drawn ({type(error).__name__}: {error}), so "
                    "report.html has only the answer. Every figure is in tables.xlsx and "
                    "results.json."
                )
            )
    outcome.warnings += [("report", warning) for warning in found]
    return page or html.placeholder(outcome)


def _last_run(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "results.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _wrote(folder: Path, name: str) -> bool:
    """Whether the last run in a folder says that it wrote a file."""
    files = _last_run(folder).get("files")
    return isinstance(files, list) and name in files

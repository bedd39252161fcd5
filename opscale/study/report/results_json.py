"""results.json: a study's figures, and what is needed to repeat them."""

from __future__ import annotations

import hashlib
import io
import json
import math
import platform
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opscale._version import __version__
from opscale.study.config import as_document, input_files
from opscale.study.outcome import Outcome
from opscale.study.report.conclusions import answer
from opscale.study.report.facts import capital_facts
from opscale.study.report.tables import frame_files

FORMAT, VERSION = "opscale-results", 1
_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "formulaic",
    "statsmodels",
    "linearmodels",
    "scikit-learn",
)
_TEST = (
    "name",
    "statistic",
    "pvalue",
    "pvalue_se",
    "floor",
    "verdict",
    "n_scaled",
    "n_internal",
    "detectable_understatement",
    "detectable_overstatement",
)


def versions() -> dict[str, str]:
    """The software that the figures came from."""
    ours = {"opscale": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _LIBRARIES}


def fingerprints(outcome: Outcome) -> dict[str, dict[str, str]]:
    """Each input's name and SHA-256."""
    found = {}
    for key, path in input_files(outcome.study).items():
        content = frame_files(outcome).get(str(path))
        with path.open("rb") if content is None else io.BytesIO(content) as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found[key.removesuffix(".file")] = {"file": path.name, "sha256": digest}
    return found


def as_json(
    outcome: Outcome, tables: dict[str, pd.DataFrame], folder: Path | None, files: Iterable[str]
) -> bytes:
    """The record of a run whose study file is in ``folder``."""
    check, headline = outcome.results.get("validation"), outcome.headline
    elasticity = outcome.elasticities.get(outcome.label)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "answer": answer(outcome),
        "method": outcome.label,
        "target": outcome.study.target,
        "rows": len(outcome.scaled),
        "elasticity": None if elasticity is None else asdict(elasticity),
        "validation": None if check is None else {name: getattr(check, name) for name in _TEST},
        "capital": None if headline is None else asdict(headline),
        "capital_facts": capital_facts(outcome),
        "not_computed": outcome.why_missing(),
        "notes": outcome.notes,
        "warnings": tables["warnings"].to_dict("records"),
        "tables": {name: t.to_dict("records") for name, t in tables.items() if name != "warnings"},
        "inputs": fingerprints(outcome),
        "seed": outcome.study.run.seed,
        "versions": versions(),
        "study": as_document(outcome.study, folder),
        "files": sorted(files),
    }
    return (json.dumps(_strict(document), indent=1, allow_nan=False) + "\n").encode()


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null and text that ``float`` reads."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | int | float) else str(value)

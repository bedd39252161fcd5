"""A study's warnings: one for each cause, ranked by how far it could move the answer."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from opscale import errors
from opscale.errors import OpscaleWarning
from opscale.study.remedies import Reader, reworded

# How far a cause could move the answer, from the furthest. They are judgements.
IMPACTS = ("invalidates", "several-fold", "moderate", "intervals only", "slight")
_INVALIDATES, _SEVERAL_FOLD, _MODERATE, _INTERVALS, _SLIGHT = range(len(IMPACTS))
_BY_KIND: dict[type[OpscaleWarning], int] = {
    errors.ConvergenceWarning: _INVALIDATES,
    errors.ImplausibleScalingWarning: _INVALIDATES,
    errors.ThresholdWarning: _SEVERAL_FOLD,
    errors.TailFitWarning: _SEVERAL_FOLD,
    errors.IdentificationWarning: _SEVERAL_FOLD,
    errors.TailWarning: _SEVERAL_FOLD,
    errors.ExtrapolationWarning: _SEVERAL_FOLD,
    errors.InferenceWarning: _INTERVALS,
}
# Causes that several stages report in different words, or whose kind misjudges them. A test
# checks that every pattern still matches a message in the source.
CAUSES: dict[str, tuple[int, tuple[str, ...]]] = {
    "unidentified": (_INVALIDATES, ("cannot identify the size effect",)),
    "reporting curve": (_SEVERAL_FOLD, ("A reporting curve moves the answer",)),
    "unlike any peer": (_SEVERAL_FOLD, ("times those of a peer of its size",)),
    "count unlike any peer's": (_SEVERAL_FOLD, ("so the forecast follows the bank's own count",)),
    "least squares": (_SEVERAL_FOLD, ("Least squares ignores the threshold",)),
    "backtest": (_SEVERAL_FOLD, ("The backtest contradicts",)),
    "beyond the data": (_SEVERAL_FOLD, ("times the worst year of any bank in the data",)),
    "few banks": (
        _INTERVALS,
        (r"clustered on only \S+ banks", "bootstrap draws from only", "banks were held out, so"),
    ),
    "repeats": (_SLIGHT, ("An earlier row is repeated",)),
    "heaping": (_SLIGHT, ("is heaped in",)),
    "report": (_SLIGHT, ("The report could not be drawn",)),
}
# The table of the study file that holds a stage's options. Any other stage's are its method's.
_SECTIONS = {
    "data": "external",
    "validation": "validation",
    "cells": "validation",
    "capital": "capital",
    "forecast": "capital",
    "interval": "capital",
    "assessments": "capital",
    "basel": "basel",
}
_ASIDES = re.compile(r"^(With \w+ external losses|Internal losses alone): | \(From the refits .*")
_OTHER_SOURCES = ("With unscaled external losses: ", "Internal losses alone: ")


@dataclass(frozen=True)
class Caution:
    """A warning, the stage that first gave it, and the table that it goes with, if any."""

    stage: str
    warning: OpscaleWarning
    section: str
    table: str | None = None

    @property
    def cause(self) -> str | None:
        """Its key in ``CAUSES``, if it has one."""
        text = str(self.warning)
        return next(
            (k for k, (_, found) in CAUSES.items() if re.search("|".join(found), text)), None
        )

    @property
    def impact(self) -> str:
        """How far it could move the answer: one of ``IMPACTS``."""
        by_kind = (level for kind, level in _BY_KIND.items() if isinstance(self.warning, kind))
        return IMPACTS[CAUSES[self.cause][0] if self.cause else next(by_kind, _MODERATE)]

    def text(self, reader: Reader = "file") -> str:
        """The message, with its remedy in a reader's terms."""
        if (reader, self.table) == ("flags", "methods"):
            reader = "file"  # the flags reach only the first method's options
        return reworded(str(self.warning), reader, self.section)

    def worded(self, reader: Reader) -> OpscaleWarning:
        """The warning with that message."""
        return _saying(self.warning, self.text(reader))


def section_of(stage: str, message: str = "", internal: str | None = None) -> str:
    """The table of the study file that a message's options belong to."""
    if stage == "data" and internal and internal in message:
        return "internal"
    return _SECTIONS.get(stage, "methods")


def ranked(
    found: Iterable[tuple[str, OpscaleWarning]],
    tables: Mapping[str, str],
    sources: Mapping[str, str],
) -> list[Caution]:
    """One caution for each cause. Those about the answer come first, from the greatest impact.

    ``tables`` gives the table of each stage that is only a comparison, and ``sources`` the name
    of each input.
    """
    cautions = []
    for stage, warning in found:
        table = "capital" if str(warning).startswith(_OTHER_SOURCES) else tables.get(stage)
        section = section_of(stage, str(warning), sources.get("internal"))
        cautions.append(Caution(stage, warning, section, table))
    kept: dict[str, Caution] = {}
    for caution in sorted(cautions, key=lambda caution: caution.table is not None):
        key = caution.cause or _wording(str(caution.warning), sources.values())
        first = kept.setdefault(key, caution)
        # A later stage only meets the same cause again. One stage's repeats are other instances.
        if first is not caution and (first.stage, first.table) == (caution.stage, caution.table):
            kept[key] = replace(first, warning=_joined(first.warning, caution.warning))
    return sorted(kept.values(), key=lambda c: (c.table is not None, IMPACTS.index(c.impact)))


def _wording(message: str, sources: Collection[str]) -> str:
    """A message without its figures, its file, and what a refit adds."""
    for name in sources:
        message = message.replace(name, "")
    return re.sub(r"('[^']*')|\d[\d.,]*[a-z%]*", r"\1", _ASIDES.sub("", message))


def _joined(first: OpscaleWarning, second: OpscaleWarning) -> OpscaleWarning:
    """One warning with the facts of both, and their common remedy once."""
    ours, theirs = (
        re.split(r"(?<=\.) (?=[A-Z])", _ASIDES.sub("", str(w))) for w in (first, second)
    )
    common = [sentence for sentence in ours if sentence in theirs]
    facts = [sentence for sentence in (*ours, *theirs) if sentence not in common]
    if common[:1] == ours[:1]:  # they open alike, so the facts follow
        return _saying(first, " ".join(dict.fromkeys([*ours, *theirs])))
    return _saying(first, " ".join([*facts, *common]))


def _saying(warning: OpscaleWarning, message: str) -> OpscaleWarning:
    changed = copy.copy(warning)
    changed.args = (message,)
    return changed

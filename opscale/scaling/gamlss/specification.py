"""The options of a GAMLSS, and the designs that they give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opscale.errors import (
    InputError,
    check_choice,
    collect,
    did_you_mean,
)
from opscale.estimation.design import build_design
from opscale.estimation.model import Frozen
from opscale.scaling.gamlss.families import REGRESSION_FAMILIES
from opscale.scaling.model import FitT, ScalingModel
from opscale.scaling.protocol import Sample
from opscale.selection.reporting.model import (
    ReportingBias,
)

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class GAMLSSSpecification(ScalingModel[FitT]):
    """The options of `GAMLSS`, which documents them and adds the estimator."""

    scale: str
    shape: str = "1"
    family: str = "gamma"
    _: KW_ONLY
    reporting: ReportingBias | bool | None = None
    omit: Mapping[str, Sequence[str]] = Frozen({})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, REGRESSION_FAMILIES)
        if isinstance(self.reporting, bool):
            object.__setattr__(self, "reporting", ReportingBias() if self.reporting else None)
        if not isinstance(self.reporting, ReportingBias | None):
            raise InputError(
                "reporting must be True or a ReportingBias that has not been fitted. To use a "
                "fitted curve, fit the model to curve.weighted(losses)."
            )
        object.__setattr__(self, "omit", by_equation("omit", self.omit))

    def formulas(self) -> dict[str, str]:
        return {"scale": self.scale, "shape": self.shape}

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        with collect(quiet=bool(self.omit)):
            sample = super()._sample(table, banks)
        if not self.omit:
            return sample
        for name, design in sample.designs.items():
            omitted, known = self.omit.get(name, ()), [*design.terms, *design.aliased]
            for term in (term for term in omitted if term not in known):
                raise InputError(
                    f"omit names {term!r}, which is not a column of the {name} formula on this "
                    f"data.{did_you_mean(term, known)} Name it as params does."
                )
            if omitted or design.aliased:
                built = build_design(design.formula, sample.table, self.reference, omitted)
                sample.designs[name], sample.matrices[name] = built
        return sample


def by_equation(option: str, terms: Mapping[str, Sequence[str]] | None) -> Frozen:
    """An option that lists terms for each equation."""
    if not isinstance(terms or {}, Mapping):
        raise InputError(f'{option} must be a mapping, such as {{"scale": ["log(assets)"]}}.')
    listed = {}
    for equation, names in (terms or {}).items():
        check_choice(f"An equation in {option}", equation, ("scale", "shape"))
        listed[equation] = tuple(map(str, np.ravel(names)))
    return Frozen({equation: names for equation, names in listed.items() if names})

"""The options of the power law, and the sample that they make of the losses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import with_covariates
from opscale.data.checks import check_number, numbers, refuse_rows, require_columns
from opscale.errors import (
    InputError,
    check_choice,
    did_you_mean,
    listing,
)
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.model import Frozen
from opscale.regimes.model import MarkovRegimes, RegimeFit
from opscale.regimes.periods import REGIME, Labels
from opscale.scaling.model import FitT, ScalingModel
from opscale.scaling.power_law.first_stage import (
    StagedSample,
    find_regimes,
    labelled,
    read_regimes,
    with_regime,
)
from opscale.scaling.power_law.winsorize import Limit, find_limits, read_shares, within
from opscale.selection.heckman.diagnostics import (
    MILLS,
    check_exclusion,
)

RegimesLike: TypeAlias = (
    MarkovRegimes | RegimeFit | Labels | Mapping[Any, Any] | pd.Series | pd.DataFrame | int | None
)
Shares: TypeAlias = Mapping[str, float | tuple[float, float]] | Sequence[str] | None


@dataclass(frozen=True)
class PowerLawSpecification(ScalingModel[FitT]):
    """The options of `PowerLaw`, which documents them and adds the estimator."""

    formula: str
    effects: Literal["pooled", "random"] = "pooled"
    selection: str | None = None
    regimes: RegimesLike = None
    _: KW_ONLY
    winsorize: Shares = None
    trim: Shares = None
    omit: Sequence[str] = ()
    shih: str | None = None
    size_unit: float = 1.0
    remove_selection: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("effects", self.effects, ("pooled", "random"))
        check_choice("remove_selection", self.remove_selection, (False, True))
        if self.remove_selection and self.selection is None:
            raise InputError("remove_selection needs a probit. Give selection=, or leave it out.")
        check_number("size_unit", self.size_unit, 0)
        if self.shih is None and self.size_unit != 1:
            raise InputError('size_unit belongs to Shih\'s fit. Name its size too: shih="assets".')
        if self.shih is not None and (not isinstance(self.shih, str) or self.effects != "pooled"):
            raise InputError(
                'shih names a size column, such as "assets", and needs effects="pooled".'
            )
        omit = [self.omit] if isinstance(self.omit, str) else self.omit
        if np.ndim(omit) != 1:
            raise InputError('omit is a list of terms, such as ["regime[T.high]"].')
        object.__setattr__(self, "omit", tuple(omit))
        object.__setattr__(self, "regimes", read_regimes(self.regimes))
        used = [*parse(self.formula).columns, *self._selection_columns()]
        for option in ("winsorize", "trim"):
            object.__setattr__(self, option, read_shares(option, getattr(self, option)))
            for name in (name for name in getattr(self, option) if name not in used):
                raise InputError(
                    f"{option} names {name!r}, which no formula uses.{did_you_mean(name, used)}"
                )
        winsorized, trimmed = self._shares()
        if both := winsorized.keys() & trimmed.keys():
            raise InputError(f"Either winsorize or trim {listing(sorted(both))}, not both.")

    @property
    def needs_panel(self) -> bool:
        """Whether there is a probit, which counts the rows of the bank table that have no loss."""
        return self.selection is not None

    def formulas(self) -> dict[str, str]:
        return {"location": self.formula}

    @property
    def covariates(self) -> list[str]:
        """The columns that the regression reads from the losses or the bank table."""
        columns = dict.fromkeys([*super().covariates, *([self.shih] if self.shih else [])])
        return [name for name in columns if name != REGIME or self.regimes is None]

    def _shares(self) -> tuple[Frozen, Frozen]:
        """``winsorize`` and ``trim``, which are quantile levels by column once checked."""
        return cast(Frozen, self.winsorize), cast(Frozen, self.trim)

    def _selection_columns(self) -> list[str]:
        columns = [] if self.selection is None else parse(self.selection).columns
        return [name for name in columns if name != REGIME or self.regimes is None]

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> StagedSample:
        if self.selection is not None:
            if banks is None:
                raise InputError(
                    "selection= needs the bank table, with the bank-years that have no loss too: "
                    "fit(losses, banks), or --banks."
                )
            remedy = "The probit's covariates belong there, for every bank and period."
            require_columns(banks, self._selection_columns(), "the bank table", remedy)
        winsorized, trimmed = self._shares()
        probit = self._selection_columns() if self.remove_selection else []
        table = with_covariates(table, banks, dict.fromkeys([*self.covariates, *trimmed, *probit]))
        limits = find_limits(winsorized, trimmed, table, banks)
        table = within(table, limits, "losses")
        if table["amount"].nunique() == 1:
            raise InputError("Every loss has the same amount. Check which column is the amount.")
        return staged_sample(self, table, banks, limits)


def staged_sample(
    model: PowerLawSpecification[Any],
    table: pd.DataFrame,
    banks: pd.DataFrame | None,
    limits: tuple[Limit, ...],
) -> StagedSample:
    """Find the regimes of losses that are within the limits, and build both designs."""
    panel = None if banks is None or not model.selection else within(banks, limits, "bank rows")
    regimes, labels = find_regimes(read_regimes(model.regimes), table, panel)
    formula, selection = model.formula, None
    if labels is not None:
        formula, table = with_regime(formula, table), labelled(table, labels)
    design, matrix = build_design(formula, table, model.reference, model.omit)
    _check_terms(model, design, table)
    if panel is not None and model.selection is not None:
        probit = model.selection if labels is None else with_regime(model.selection)
        if labels is not None and REGIME in parse(probit).columns:
            panel = labelled(panel, labels)
        selection = build_design(probit, panel, model.reference)
        check_exclusion(selection[0].columns, design.columns)
    designs = [design] if selection is None else [design, selection[0]]
    check_references(designs, model.reference)
    return StagedSample(
        table,
        banks,
        {"location": design},
        {"location": matrix},
        panel,
        selection,
        regimes,
        labels,
        limits,
    )


def _check_terms(model: PowerLawSpecification[Any], design: Design, table: pd.DataFrame) -> None:
    if model.selection is not None and MILLS in design.terms:
        raise InputError(f"selection= adds the term {MILLS!r} itself. Remove or rename it.")
    names = design.evaluate(table)[1] if model.omit else []
    for term in (term for term in model.omit if term not in names):
        raise InputError(
            f"omit names {term!r}, which is not a term of the formula on this data."
            f"{did_you_mean(term, names)} The terms are {listing(names, 30)}."
        )


def shih_divisor(model: PowerLawSpecification[Any], table: pd.DataFrame) -> Array:
    """What Shih's weighted fit divides each row by: its log size, or 1 in any other fit."""
    if model.shih is None:
        return np.ones(len(table))
    sizes = numbers(table, model.shih) / model.size_unit
    refuse_rows(
        table,
        ~(sizes > 1),
        f"Shih's fit divides by the log of {model.shih!r}, which is not positive",
        "Correct those rows, or use a smaller size_unit.",
        table[model.shih],
    )
    return np.log(sizes)

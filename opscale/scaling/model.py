"""What every scaling model does before it estimates: checks, the join and the designs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar

import pandas as pd

from opscale.data.banks import check_banks, with_covariates
from opscale.data.losses import check_losses
from opscale.errors import InputError, collect
from opscale.estimation.covariance import warn_of_thin_levels
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.model import Model

if TYPE_CHECKING:
    from opscale.scaling.base import Matrices, ScalingFit

Fit = TypeVar("Fit", bound="ScalingFit")


@dataclass(frozen=True)
class Sample:
    """The losses that a model is fitted to, with a design for each of its equations."""

    table: pd.DataFrame
    banks: pd.DataFrame | None
    designs: dict[str, Design]
    matrices: Matrices


@dataclass(frozen=True, kw_only=True)
class ScalingModel(Model, ABC, Generic[Fit]):
    """A model of how losses depend on covariates. A subclass gives its formulas and `_fit`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for formula in self._formulas().values():
            if "amount" in parse(formula).columns:
                raise InputError(
                    f"The formula {formula!r} explains the amount by itself. Remove it."
                )

    def fit(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> Fit:
        """Fit the model.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table, without the target's own losses.
        banks : pandas.DataFrame, optional
            A row per bank and year, for covariates that are not on the losses' rows.

        Returns
        -------
        ScalingFit
            A separate, immutable fit.
        """
        with collect() as caught:
            banks = None if banks is None else check_banks(banks)
            fit = self._fit(self._sample(check_losses(losses), banks))
            if fit.cov_type != "classical":
                warn_of_thin_levels(fit._losses, fit._designs.values())
        return replace(fit, warnings=tuple(caught))

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        table = with_covariates(table, banks, self._columns())
        built = {
            name: build_design(f, table, self.reference) for name, f in self._formulas().items()
        }
        designs = {name: design for name, (design, _) in built.items()}
        check_references(designs.values(), self.reference)
        size = sum(len(design.terms) for design in designs.values())
        if len(table) <= size:
            raise InputError(
                f"There are too few rows: {len(table)}, for a model with {size} coefficients. "
                "Add data or use fewer terms."
            )
        if table["amount"].nunique() == 1:
            raise InputError("Every loss has the same amount. Check which column is the amount.")
        return Sample(table, banks, designs, {name: matrix for name, (_, matrix) in built.items()})

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(c for f in self._formulas().values() for c in parse(f).columns))

    @abstractmethod
    def _formulas(self) -> dict[str, str]:
        """The formula of each equation, the main one first."""

    @abstractmethod
    def _fit(self, sample: Sample) -> Fit: ...

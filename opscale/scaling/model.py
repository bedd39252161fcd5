"""What every scaling model does before it estimates: checks, the join and the designs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Generic, TypeVar

import pandas as pd

from opscale.data.banks import check_banks, with_covariates
from opscale.data.losses import check_losses
from opscale.data.quality import review_covariates, review_losses
from opscale.errors import InputError, collect
from opscale.estimation.covariance import warn_of_thin_support, with_bank_leverage
from opscale.estimation.design import build_design, check_references
from opscale.estimation.formula import parse, without_response
from opscale.estimation.model import Model
from opscale.scaling.misspecification import check_fit
from opscale.scaling.protocol import Fit, Sample

FitT = TypeVar("FitT", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class ScalingModel(Model, ABC, Generic[FitT]):
    """A model of how losses depend on covariates. A method gives `formulas` and `estimate`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        main = next(iter(self.formulas().values()), None)
        if name := next((f.name for f in fields(self) if getattr(self, f.name) is main), None):
            object.__setattr__(self, name, without_response(getattr(self, name)))
        for formula in self.formulas().values():
            if "amount" in parse(formula).columns:
                raise InputError(
                    f"The formula {formula!r} explains the amount by itself. Remove it."
                )

    @property
    def needs_internal(self) -> bool:
        """Whether the model scales to the internal losses in place of a target."""
        return False

    @property
    def needs_panel(self) -> bool:
        """Whether the model counts the rows of a bank table that have no loss.

        The bank table then leaves out banks whose losses are withheld, and is resampled too.
        """
        return False

    @property
    def covariates(self) -> list[str]:
        """The columns that the model reads from the losses or the bank table."""
        return list(dict.fromkeys(c for f in self.formulas().values() for c in parse(f).columns))

    def fit(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> FitT:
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
            table = check_losses(losses)
            review_losses(table)
            logged = {name for f in self.formulas().values() for name in parse(f).logged}
            review_covariates(table, banks, self.covariates, sorted(logged))
            sample = self._sample(table, banks)
            fit = self.estimate(sample)
            fit = self._with_support(fit, sample)
            check_fit(fit)
        return replace(fit, warnings=tuple(caught))

    def _with_support(self, fit: FitT, sample: Sample) -> FitT:
        """Mark and warn of the terms that have too few banks for a robust covariance."""
        if fit.cov_type.startswith("clustered"):
            marked = with_bank_leverage(
                fit.coefficients, sample.table, sample.designs, sample.matrices
            )
            fit = replace(fit, _coefficients=marked)
        if fit.cov_type != "classical":
            warn_of_thin_support(fit.coefficients, fit.require_data(), fit.designs.values())
        return fit

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        table = with_covariates(table, banks, self.covariates)
        once = cache(lambda formula: build_design(formula, table, self.reference))
        built = {name: once(formula) for name, formula in self.formulas().items()}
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

    @abstractmethod
    def formulas(self) -> dict[str, str]:
        """The formula of each equation, the main one first."""

    @abstractmethod
    def estimate(self, sample: Sample) -> FitT:
        """Estimate the coefficients. `fit` calls this once the data is checked.

        Parameters
        ----------
        sample : Sample
            The loss ``table``, the ``banks``, and the ``designs`` and ``matrices`` of `formulas`.
        """

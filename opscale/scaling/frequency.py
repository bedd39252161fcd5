"""Count regressions on the bank table: how many losses a bank of the target's size has."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks, match_rows
from opscale.data.checks import (
    check_number,
    refuse_rows,
    require_columns,
    require_table,
    whole_numbers,
)
from opscale.data.losses import check_losses, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.covariance import choose_errors
from opscale.estimation.design import build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.model import Model
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money
from opscale.scaling.frequency_counts import DISPERSED, FAMILIES, INFLATED, TRUNCATED, regress
from opscale.scaling.frequency_fit import FrequencyFit


@dataclass(frozen=True)
class FrequencyScaling(Model):
    """A count regression of each bank's recorded losses in a period, with a log link.

    Parameters
    ----------
    formula : str
        Covariates of the bank table, such as ``"log(assets)"``.
    family : {"poisson", "negbin", "zip", "zinb", "zt_poisson", "zt_negbin"}
        Poisson or negative binomial: plain, zero-inflated, or zero-truncated. A truncated
        family uses only the periods with a loss, for a database that shows no others.
    zeros : str, optional
        The covariates of the logit of a structural zero. By default, a constant.
    threshold : float, optional
        Count the losses from this amount. By default, from the highest of their thresholds.
    count : str, optional
        A column that already holds the counts. `fit` then takes the bank table alone.
    cov, reference
        As in `TruncatedRegression`.
    """

    formula: str
    family: str = "poisson"
    _: KW_ONLY
    zeros: str | None = None
    threshold: float | None = None
    count: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, FAMILIES)
        if self.zeros is not None and self.family not in INFLATED:
            raise InputError('zeros= needs a zero-inflated family: "zip" or "zinb".')
        if self.threshold is not None:
            check_number("threshold", self.threshold, 0, closed=True)
        for formula in self._formulas().values():
            parse(formula)

    def fit(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> FrequencyFit:
        """Fit the model.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table. Each row counts once, whatever its weight. With ``count=``, the table
            that has the counts.
        banks : pandas.DataFrame
            Every bank-year or bank-quarter that the database covers, with or without a loss.
            Leave out the target, whose losses are not there to be counted.

        Returns
        -------
        FrequencyFit
            With the equations ``count``, and ``zero`` and ``dispersion`` if the family has them.
        """
        with collect() as doubts:
            if self.count is not None:
                table, counts = self._given(losses, banks)
                counted, threshold = None, self.threshold or 0.0
            else:
                counted, threshold = self._counted(check_losses(losses))
                table, counts = _count(counted, banks, threshold)
                counted = counted[counted["amount"] >= threshold]
            fit = self._fit(table, counts, counted, threshold)
        return replace(fit, warnings=tuple(doubts))

    def _formulas(self) -> dict[str, str]:
        zero = {"zero": self.zeros or "1"} if self.family in INFLATED else {}
        return {"count": self.formula} | zero

    def _given(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> tuple[pd.DataFrame, Array]:
        if banks is not None:
            raise InputError("With count=, fit takes one table: the one that has the counts.")
        table, name = require_table(table, "the counts").copy(), str(self.count)
        require_columns(table, [name], "the table", "count= names the column of counts.")
        counts = whole_numbers(table, name).to_numpy(float, na_value=np.nan)
        problem = f"Column {name!r} is empty or negative"
        refuse_rows(table, ~(counts >= 0), problem, "Write 0 for no loss.", counts)
        return table, counts

    def _counted(self, losses: pd.DataFrame) -> tuple[pd.DataFrame, float]:
        highest = float(thresholds_of(losses).max())
        if self.threshold is not None and self.threshold < highest:
            raise InputError(
                f"Losses cannot be counted from {money(self.threshold)}, since some were recorded "
                f"only from {money(highest)}. Count from there, and give the lower threshold to "
                "frequency(), with a severity."
            )
        if self.threshold is None and (below := int((losses["amount"] < highest).sum())):
            warn(
                DataWarning(
                    f"The losses have different thresholds, so they are counted from the highest, "
                    f"{money(highest)}, which leaves out {below:,}. In Python, "
                    "FrequencyScaling(threshold=) confirms it."
                )
            )
        return losses, highest if self.threshold is None else float(self.threshold)

    def _fit(
        self, table: pd.DataFrame, counts: Array, losses: pd.DataFrame | None, threshold: float
    ) -> FrequencyFit:
        if not counts.any():
            raise InputError("No period has a loss to count. Check the threshold.")
        empty = int((counts == 0).sum())
        if self.family in TRUNCATED:
            table, counts = table[counts > 0], counts[counts > 0]
        elif not empty and counts.mean() < 20:
            warn(
                DataWarning(
                    "Every period has a loss. If the table lists only such periods, the frequency "
                    'is overstated: add the others, or use family="zt_poisson" or "zt_negbin".'
                )
            )
        built = {
            name: build_design(f, table, self.reference) for name, f in self._formulas().items()
        }
        designs = {name: design for name, (design, _) in built.items()}
        check_references(designs.values(), self.reference)
        errors, zeros = choose_errors(table, self.cov), built.get("zero", (None, None))[1]
        found = regress(self.family, counts, built["count"][1], zeros, weights_of(table), errors)
        if not found.converged:
            warn(
                ConvergenceWarning(
                    "The count likelihood has no interior maximum: the counts may not be "
                    "overdispersed, have no excess zeros, or be all zero in a level. There are no "
                    "standard errors. Use a simpler family or formula."
                )
            )
        terms = {name: design.terms for name, design in designs.items()}
        terms |= {"dispersion": ("log_theta",)} if self.family in DISPERSED else {}
        return FrequencyFit(
            model=self,
            threshold=threshold,
            llf=found.llf,
            nobs=len(table),
            converged=found.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, found.values, found.covariance, errors.df()),
            _designs=designs,
            _periods=table,
            _counts=counts,
            _empty=empty,
            _losses=losses,
        )


def _count(
    losses: pd.DataFrame, banks: pd.DataFrame | None, threshold: float
) -> tuple[pd.DataFrame, Array]:
    if banks is None:
        raise InputError(
            "Counting losses needs the bank table, with the periods that had none: "
            "fit(losses, banks), or --banks."
        )
    banks = check_banks(banks)
    rows = match_rows(losses, banks)
    years = banks["year"].to_numpy(int)
    outside = (years < years[rows].min()) | (years > years[rows].max())
    if outside.any():
        warn(
            DataWarning(
                f"The bank table has years before the first loss or after the last: "
                f"{listing(np.unique(years[outside]))}. They count as years without a loss. "
                "Remove them if the database does not cover them."
            )
        )
    return banks, np.bincount(rows, losses["amount"] >= threshold, len(banks))

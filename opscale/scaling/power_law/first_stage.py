"""What comes before the power law's regression: the regimes, and the probit on bank-years."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import KEYS, keys_of, match_rows
from opscale.data.checks import refuse_rows
from opscale.errors import DataWarning, IdentificationWarning, InputError, collect, listing, warn
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.design import Design, build_design
from opscale.estimation.results import Coefficients
from opscale.regimes.model import MarkovRegimes, RegimeFit, fit_on_panel, labels_of
from opscale.regimes.periods import REGIME, Labels, as_index, numbered
from opscale.scaling.inference.refit import Clusters, Refitter, reduced
from opscale.scaling.power_law.winsorize import Limit, within
from opscale.scaling.protocol import Fit, Sample
from opscale.selection.heckman.estimators import Probit, fit_probit

Regimes = MarkovRegimes | RegimeFit | Labels | None


@dataclass(frozen=True)
class StagedSample(Sample):
    """A sample with what the earlier stages need or found.

    ``panel`` is the bank table as the probit sees it, and ``selection`` its design and matrix.
    """

    panel: pd.DataFrame | None = None
    selection: tuple[Design, Array] | None = None
    regimes: RegimeFit | None = None
    labels: Labels | None = None
    limits: tuple[Limit, ...] = ()


def read_regimes(regimes: Any) -> Regimes:
    """The option as a specification, a fit or labels. True means two regimes."""
    if regimes is None or regimes is False:
        return None
    if isinstance(regimes, int | np.integer):
        return MarkovRegimes() if regimes is True else MarkovRegimes(int(regimes))
    if isinstance(regimes, RegimeFit):
        labels_of(regimes)  # refuses at once a series that is not indexed by periods
    if isinstance(regimes, MarkovRegimes | RegimeFit | Labels):
        return regimes
    return Labels.read(regimes)


def find_regimes(
    regimes: Regimes, losses: pd.DataFrame, banks: pd.DataFrame | None
) -> tuple[RegimeFit | None, Labels | None]:
    """The fitted regimes, if they are fitted, and the label of each period."""
    if isinstance(regimes, MarkovRegimes):
        regimes = fit_on_panel(regimes, losses, banks)
    return (regimes, labels_of(regimes)) if isinstance(regimes, RegimeFit) else (None, regimes)


def labelled(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """A table with the regime of each row, which a column of its own must not contradict."""
    result = labels.assign(table)
    if REGIME in table:
        refuse_rows(
            table,
            table[REGIME].astype(str).to_numpy() != result[REGIME].astype(str).to_numpy(),
            f"The column {REGIME!r} differs from what regimes= gives",
            "Remove the column, or use it in the formula without regimes=.",
            table[REGIME],
        )
    if result[REGIME].nunique() == 1:
        warn(
            IdentificationWarning(
                f"Every period is in the regime {result[REGIME].iloc[0]!r}, so the regime has no "
                "term and no effect. Check the regimes, or leave out regimes=."
            )
        )
    return result


def with_regime(formula: str, table: pd.DataFrame | None = None) -> str:
    """Add the regime to a formula that does not name it, and its interactions given a table."""
    if re.search(rf"(?<![\w`]){REGIME}(?![\w`])|`{REGIME}`", formula):
        return formula
    terms = [formula, REGIME]
    if table is not None:
        with collect(quiet=True):
            design = build_design(formula, table, {}, keep_collinear=True)[0]
        columns = design.parsed.plain | design.parsed.forced
        for term in design.parsed.formula:
            name = term.factors[0].expr
            # A period's effect already holds its regime's.
            if len(term.factors) == 1 and name in design.levels and columns.get(name) not in KEYS:
                terms.append(f"{REGIME}:{term}")
    return " + ".join(terms)


@dataclass(frozen=True)
class Selection:
    """A probit of whether a bank-year has a loss. ``index`` has a value for each loss."""

    probit: Probit
    coefficients: Coefficients
    index: Array
    rows: str


def first_stage(
    losses: pd.DataFrame, panel: pd.DataFrame, design: Design, matrix: Array, cov: str | None
) -> Selection:
    """Fit the probit on every row of the bank table, and join its index to the losses."""
    positions = match_rows(losses, panel)
    seen = np.bincount(positions, minlength=len(panel)) > 0
    per = keys_of(panel)[-1]
    if seen.all():
        raise InputError(
            f"Every bank-{per} in the bank table has a loss, so there is no selection to model. "
            f"Add the bank-{per}s without a loss, or leave out selection=."
        )
    periods = numbered(panel, per)
    outside = np.unique(periods[(periods < periods[seen].min()) | (periods > periods[seen].max())])
    if len(outside):
        warn(
            DataWarning(
                f"The bank table covers {listing(as_index(outside, per))}, before the first loss "
                f"or after the last. The probit counts those bank-{per}s as having none: remove "
                "them if losses were not collected then."
            )
        )
    probit = fit_probit(seen, matrix, np.ones(len(panel)), design.terms)
    errors = choose_covariance(panel[["bank"]], cov)
    terms = {"selection": design.terms}
    coefficients = Coefficients.of(terms, probit.beta, probit.covariance(errors), errors.df())
    return Selection(
        probit,
        errors.with_leverage(coefficients, {"selection": matrix}, np.ones(len(panel))),
        probit.index[positions],
        f"{len(panel):,} bank-{per}s, {seen.sum():,} with a loss",
    )


class StagedRefitter(Refitter):
    """Runs every stage again, with the fit's designs and its limits on covariates.

    Under selection the banks without a loss are drawn too, since the probit needs them.
    """

    def __init__(
        self, fit: Fit, regimes: Regimes, selection: Design | None, limits: tuple[Limit, ...]
    ) -> None:
        with collect(quiet=True):
            super().__init__(fit, fit.model)
            if self.panel is not None:
                self.panel = within(self.panel, limits, "bank rows")
                self.units = Clusters.of(self.losses, self.panel)
        self.regimes, self.selection = regimes, selection

    def estimate(
        self, table: pd.DataFrame, rows: Array, panel: pd.DataFrame | None
    ) -> Array | None:
        """The coefficients of every stage, on some losses and their bank table."""
        fit, selection = self.fit, None
        if len(table) <= len(fit.designs["location"].terms):
            return None
        regimes, labels = find_regimes(self.regimes, table, panel)
        if labels is not None:
            table = labels.assign(table)
        own, lost = fit.designs["location"], {}
        design, matrix, lost["location"] = reduced(own, own.matrix(table))
        if self.selection is not None and panel is not None:
            if labels is not None and REGIME in self.selection.columns:
                panel = labels.assign(panel)
            of_probit, columns, lost["selection"] = reduced(
                self.selection, self.selection.matrix(panel)
            )
            selection = of_probit, columns
        other = self.model.estimate(
            StagedSample(table, None, {"location": design}, {"location": matrix}, panel, selection)
        )
        if regimes is not None and not regimes.converged:
            return None
        # Separation leaves only the separating terms without an estimate.
        found = other.coefficients
        values = np.where(np.isinf(np.diag(found.covariance)), np.nan, found.values)
        return self.aligned(dict(zip(found.names, values, strict=True)), lost)

"""Refitting the power law through its regimes, its probit and its regression."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.errors import collect
from opscale.regimes.periods import REGIME
from opscale.scaling.limits import within
from opscale.scaling.refitting import Refitter, Units, reduced, repeated
from opscale.scaling.stages import StagedSample, find_regimes

if TYPE_CHECKING:
    from opscale.scaling.power_law_fit import PowerLawFit


class StagedRefitter(Refitter):
    """Runs every stage again, with the fit's designs and its limits on covariates.

    Under selection the banks without a loss are drawn too, since the probit needs them.
    """

    fit: PowerLawFit

    def __init__(self, fit: PowerLawFit) -> None:
        self.fit, self.panel = fit, None
        if fit._selection is not None and fit._banks is not None:
            with collect(quiet=True):
                self.panel = within(fit._banks, fit._limits, "bank rows")
        self.units = Units.of(fit._losses, self.panel)

    def refit(self, counts: Array) -> Array | None:
        """The coefficients when each bank is taken ``counts`` times."""
        table, panel = repeated(self.fit._losses, self.units.of_losses, counts)[0], self.panel
        if panel is not None and self.units.of_banks is not None:
            panel = repeated(panel, self.units.of_banks, counts)[0]
        return self._through_stages(table, panel)

    def on_rows(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """The coefficients on some of the losses, and the whole bank table."""
        return self._through_stages(table, self.panel)

    def _through_stages(self, table: pd.DataFrame, panel: pd.DataFrame | None) -> Array | None:
        fit, selection = self.fit, None
        model = replace(fit.model, cov="classical")
        if len(table) <= len(fit._designs["location"].terms):
            return None
        regimes, labels = find_regimes(fit._regime_stage(), table, panel)
        if labels is not None:
            table = labels.assign(table)
        own, lost = fit._designs["location"], {}
        design, matrix, lost["location"] = reduced(own, own.matrix(table))
        if fit._selection is not None and panel is not None:
            if labels is not None and REGIME in fit._selection.columns:
                panel = labels.assign(panel)
            of_probit, columns, lost["selection"] = reduced(
                fit._selection, fit._selection.matrix(panel)
            )
            selection = of_probit, columns
        other = model._fit(
            StagedSample(table, None, {"location": design}, {"location": matrix}, panel, selection)
        )
        if regimes is not None and not regimes.converged:
            return None
        # Separation leaves only the separating terms without an estimate.
        found = other._coefficients
        values = np.where(np.isinf(np.diag(found.covariance)), np.nan, found.values)
        return self.aligned(dict(zip(found.names, values, strict=True)), lost)

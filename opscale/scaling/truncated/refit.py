"""Refitting a truncated regression from its own maximum, on arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.protocol import Fit, Model
from opscale.scaling.truncated.likelihood import CHI2_95, Rows, pareto_statistic
from opscale.scaling.truncated.specification import Specification


class WarmRefitter(Refitter):
    """Refits with a bank's count as a weight."""

    def __init__(self, fit: Fit, model: Model, specification: Specification) -> None:
        super().__init__(fit, model)
        self.specification, self.rows = specification, Rows.of(self.losses, self.matrices)
        self.start = self.rows.likelihood(specification).point(fit.coefficients.values)

    def on_simulated(self, table: pd.DataFrame) -> Array | None:
        """The sample came from this fit, so one search from it replaces many starts."""
        maximum = Rows.of(table, self.matrices).maximise(self.specification, self.start)
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def refit(self, counts: Array) -> Array | None:
        """The coefficients when each bank is taken ``counts`` times."""
        times = counts[self.units.of_losses]
        kept = np.flatnonzero(times)
        rows = self.rows.take(kept, (self.rows.weights * times)[kept])
        if not rows.full_rank:
            return super().refit(counts)  # a level is absent, so the design must change
        maximum = rows.maximise(self.specification, self.start)
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """The coefficients above a higher threshold, if they are still identified."""
        if len(rows) <= len(self.start):
            return None
        part = replace(self.rows.take(rows, weights_of(table)), t=logs(thresholds_of(table)))
        specification, start = self.specification, self.start
        curve: tuple[float, ...] = ()
        if specification.estimated:
            # Little of the curve shows above a higher threshold, so it stays as it was estimated.
            start, curve = start[:-2], tuple(start[-2:])
            specification = Specification(specification.family, curve=curve)
        maximum = part.maximise(specification, start)
        if pareto_statistic(part, specification, maximum) <= CHI2_95:
            return None
        if not part.full_rank and not curve:
            return self.on_rows(table, rows)
        return np.r_[*maximum.coefficients, curve] if maximum.converged else None

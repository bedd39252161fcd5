"""A forecast's checked inputs, and the figures that follow from any coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from opscale._typing import Array, Seed
from opscale.capital.aggregate.annual_loss import Comonotonic, Simulated, Total
from opscale.capital.aggregate.copula import Copula, Link
from opscale.capital.aggregate.monte_carlo import simulate
from opscale.capital.exposure import Record
from opscale.capital.predictive.assessment import Assessment, assessed
from opscale.capital.predictive.layout import Layout
from opscale.capital.predictive.posterior import Update
from opscale.capital.predictive.rates import Rates
from opscale.data.checks import check_count
from opscale.errors import InferenceWarning, InputError, warn
from opscale.estimation.resampling import replicate
from opscale.estimation.results import Coefficients

ROUGH = 3e-3  # the FFT's tolerance for a cell, or for one of many draws


@dataclass(frozen=True, eq=False)
class Plan:
    """What a worker needs to repeat a forecast. It holds no external loss."""

    layout: Layout
    coefficients: Coefficients
    assessments: tuple[Assessment, ...]
    dependence: str | Copula
    seed: np.random.SeedSequence

    def update(self, values: Array | None = None) -> Update:
        """The posterior of the bank's effects, by default at the estimates."""
        structure, at = self.layout.structure, self.coefficients
        parameters = structure.parameters(at if values is None else replace(at, values=values))
        return Update(self.layout, parameters, structure.discount)

    def assessed(self, rates: Rates) -> Rates:
        """The model's rates with the experts' tails."""
        return assessed(rates, self.assessments, self.layout.threshold)

    def total(self, rates: Rates, year: int | None = None, workers: int | None = None) -> Total:
        """The loss of all cells under the chosen dependence."""
        model = rates.annual(year=year)
        if self.dependence == "model":
            return model
        cells = np.arange(len(rates.cells))
        if not isinstance(self.dependence, Copula):
            parts = tuple(rates.annual([cell], year, tolerance=ROUGH) for cell in cells.tolist())
            return Comonotonic(expected_loss=model.expected_loss, _parts=parts)
        link = Link.of(self.dependence, rates.cells, cells, self._counted(rates))
        chosen = rates if year is None else replace(rates, chain=rates.chain.year(year))
        totals = simulate(partial(link.years, chosen.draw), link.copula.years, self.seed, workers)
        return Simulated(expected_loss=model.expected_loss, method=str(link.copula), _totals=totals)

    def draws(
        self, figures: Callable[[Rates], Array], replicates: int, seed: Seed, workers: int | None
    ) -> Array:
        """Figures under draws of the coefficients from their sampling distribution."""
        task = partial(self._draw, figures, self.coefficients.root())
        count = check_count("replicates", replicates, 19)
        found = replicate(task, count, seed, workers=workers, progress="Drawing coefficients")
        kept = [one for one in found if one is not None]
        if len(kept) < count / 2:
            raise InputError(
                "Most draws of the coefficients give no forecast, so there is no interval. Read "
                "the fit's warnings, or use a simpler formula."
            )
        if len(kept) < 0.98 * count:
            warn(
                InferenceWarning(
                    f"{count - len(kept)} of {count} draws of the coefficients gave no forecast, "
                    "so the interval is too narrow. Use a simpler formula or more banks."
                )
            )
        return np.array(kept)

    def _draw(
        self, figures: Callable[[Rates], Array], root: Array, rng: np.random.Generator
    ) -> Array | None:
        df, step = self.coefficients.df.min(), root @ rng.standard_normal(len(root))
        step *= np.sqrt(df / rng.chisquare(df)) if np.isfinite(df) else 1.0
        try:
            with np.errstate(all="ignore"):
                return figures(self.update(self.coefficients.values + step).rates())
        except (InputError, np.linalg.LinAlgError, ValueError):  # parameters beyond any range
            return None

    def _counted(self, rates: Rates) -> Record | None:
        """The own losses by quarter, if a copula's correlations must come from them."""
        record, copula = self.layout.record, self.dependence
        if record is None or not isinstance(copula, Copula) or copula.correlation is not None:
            return None
        if "date" not in record.losses and "quarter" not in record.losses:
            raise InputError(
                "A copula's correlations are estimated from the bank's losses by quarter, and they "
                "have no dates. Add a 'date' column, or give the copula its correlation."
            )
        window = record.window or (int(record.exposure.index[0]), int(record.exposure.index[-1]))
        return Record.of(record.losses, window, rates.cells.by, None)


def percentiles(draws: Array, confidence: float) -> pd.DataFrame:
    """Each column's percentile interval, and the relative standard error of its ends."""
    tail = (1 - confidence) / 2
    shift = np.sqrt(tail * (1 - tail) / len(draws))
    levels = np.clip(np.add.outer([tail, 1 - tail], [-shift, 0, shift]), 0, 1)
    # A draw with no figure, as when a return level lies below the threshold, is the lowest.
    ends = np.quantile(np.clip(np.nan_to_num(draws), 0, 1e300), levels, axis=0, method="weibull")
    with np.errstate(all="ignore"):
        error = np.fmax(*np.log(ends[:, 2] / ends[:, 0])) / 2
    lower, upper = np.where(ends[:, 1] < 1e290, ends[:, 1], np.inf)
    return pd.DataFrame({"lower": lower, "upper": upper, "simulation_error": error})

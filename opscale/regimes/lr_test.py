"""The bootstrap test of several regimes against one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from opscale._typing import Array, Seed
from opscale.errors import InferenceWarning, collect, warn
from opscale.estimation.resampling import replicate, resampled_pvalue, run_all
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, p_value, summarise
from opscale.regimes.em import moments, penalty

if TYPE_CHECKING:
    from opscale.regimes.model import MarkovRegimes

_BATCH = 25  # series refitted together; fixed, so that workers cannot change the result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeTest(Result):
    """A test against a single regime.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood over one regime, both fitted with the prior.
    pvalue, pvalue_error : float
        The share of simulated single-regime series that gain as much, and its simulation error.
    replicates : int
        The number of simulated series that could be fitted.
    """

    statistic: float
    pvalue: float
    pvalue_error: float
    replicates: int

    def summary(self) -> Summary:
        """The test as text, which a notebook shows as a table."""
        facts = {
            "Likelihood ratio": self.statistic,
            "p-value": f"{p_value(self.pvalue)} (simulation error {self.pvalue_error:.3f})",
            "Simulated series": self.replicates,
        }
        note = (
            "A single normal regime is rejected at the 5% level. A trend, an outlier or a skewed "
            "series is rejected too, so look at the plot."
            if self.pvalue <= 0.05
            else "A single regime is not rejected at the 5% level: noise alone often gives "
            "regimes as clear as these. In a short series, so do real ones."
        )
        return summarise("Test against a single regime", facts, None, [note], self.warnings)


def _gains(model: MarkovRegimes, values: Array) -> Array:
    """The statistic for series of shape (periods, series), or NaN where every start collapsed."""
    y = model._working(values)[0]
    climbs = model._climbs(y)
    best = climbs.objective.reshape(-1, model.starts).round(8).argmax(axis=1)
    best += model.starts * np.arange(len(best))
    llf = climbs.objective[best] + penalty(climbs.theta.take(best), model.prior)
    mean, variance = moments(y, np.ones((1, *y.shape)), model.prior)
    single = -0.5 * np.nansum((y - mean) ** 2 / variance + np.log(2 * np.pi * variance), axis=0)
    return np.where(np.isfinite(llf), 2 * (llf - single), np.nan)


def _noise(values: Array, rng: np.random.Generator) -> Array:
    draws = rng.normal(np.nanmean(values), np.nanstd(values), len(values))
    return np.where(np.isnan(values), np.nan, draws)


def single_regime_test(
    model: MarkovRegimes, values: Array, replicates: int, seed: Seed, workers: int | None
) -> RegimeTest:
    """Compare a series' gain with those of normal noise that has the same gaps."""
    noise = np.array(replicate(partial(_noise, values), replicates, seed, workers=1))
    batches = [noise[i : i + _BATCH].T for i in range(0, replicates, _BATCH)]
    gains = np.hstack(run_all(partial(_gains, model), batches, workers=workers, progress="Regimes"))
    gains = gains[~np.isnan(gains)]
    # The observed series takes the very path of the simulated ones, without Newton's finish.
    observed = float(_gains(model, values[:, None])[0])
    pvalue, error = resampled_pvalue(observed, gains)
    with collect() as caught:
        if len(gains) < replicates:
            warn(
                InferenceWarning(
                    f"In {replicates - len(gains)} of {replicates} simulated series a variance "
                    "collapsed, and they are left out. Use a prior with beta above 0."
                )
            )
    return RegimeTest(
        statistic=observed,
        pvalue=pvalue,
        pvalue_error=error,
        replicates=len(gains),
        warnings=tuple(caught),
    )

"""The parametric bootstrap likelihood-ratio test of several regimes against one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from opscale._typing import Array, Seed
from opscale.errors import InferenceWarning, collect, warn
from opscale.estimation.resampling import replicate, resampled_pvalue, run_all
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, p_value, summarise
from opscale.regimes.em import Search, moments, penalty

_BATCH = 25  # series refitted together; fixed, so that workers cannot change the result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeTest(Result):
    """A bootstrap likelihood-ratio test against a single regime.

    Attributes
    ----------
    statistic : float
        The likelihood-ratio statistic, with both models fitted under the prior.
    pvalue, pvalue_error : float
        The bootstrap p-value and its Monte Carlo standard error.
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


def _statistics(search: Search, values: Array) -> Array:
    """The statistic for series of shape (periods, series), or NaN where every start collapsed."""
    y = search.standardised(values)[0]
    runs = search.runs(y)
    best = runs.objective.reshape(-1, search.starts).round(8).argmax(axis=1)
    best += search.starts * np.arange(len(best))
    llf = runs.objective[best] + penalty(runs.theta.take(best), search.prior)
    mean, variance = moments(y, np.ones((1, *y.shape)), search.prior)
    single = -0.5 * np.nansum((y - mean) ** 2 / variance + np.log(2 * np.pi * variance), axis=0)
    return np.where(np.isfinite(llf), 2 * (llf - single), np.nan)


def _noise(values: Array, rng: np.random.Generator) -> Array:
    draws = rng.normal(np.nanmean(values), np.nanstd(values), len(values))
    return np.where(np.isnan(values), np.nan, draws)


def single_regime_test(
    search: Search, values: Array, replicates: int, seed: Seed, workers: int | None
) -> RegimeTest:
    """Compare a series' statistic with those of normal noise that has the same gaps."""
    noise = np.array(replicate(partial(_noise, values), replicates, seed, workers=1))
    batches = [noise[i : i + _BATCH].T for i in range(0, replicates, _BATCH)]
    simulated = np.hstack(
        run_all(partial(_statistics, search), batches, workers=workers, progress="Regimes")
    )
    simulated = simulated[~np.isnan(simulated)]
    # The observed series is fitted exactly as the simulated ones, without Newton refinement.
    observed = float(_statistics(search, values[:, None])[0])
    pvalue, error = resampled_pvalue(observed, simulated)
    with collect() as caught:
        if len(simulated) < replicates:
            warn(
                InferenceWarning(
                    f"In {replicates - len(simulated)} of {replicates} simulated series a variance "
                    "collapsed, and they are left out. Use a prior with beta above 0."
                )
            )
    return RegimeTest(
        statistic=observed,
        pvalue=pvalue,
        pvalue_error=error,
        replicates=len(simulated),
        warnings=tuple(caught),
    )

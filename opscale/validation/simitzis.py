"""The validation of Simitzis (2012), for replication."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from opscale._typing import Array
from opscale.data.losses import weights_of
from opscale.errors import DataWarning, InferenceWarning, InputError, collect, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, p_value, summarise
from opscale.validation.samples import SLACK
from opscale.validation.two_sample.compare import checked_tables
from opscale.validation.two_sample.leakage import warn_of_leakage

_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_FEWEST = 4  # for a kurtosis, and for Lilliefors's table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThesisComparison(Result):
    """The tests and tables of Simitzis (2012).

    Attributes
    ----------
    statistic, pvalue : float
        The two-sample KS distance, and Smirnov's asymptotic p-value.
    window : (float, float)
        The smallest and largest internal loss.
    moments : pandas.DataFrame
        His Table 10, with the bias-corrected skewness and excess kurtosis.
    lognormal : pandas.DataFrame
        For each sample, the fitted ``mu`` and ``sigma``, and the one-sample KS ``statistic``
        with Lilliefors's ``pvalue``, which allows for their estimation.
    quantiles : pandas.DataFrame
        His Table 11 for each sample: observed and fitted lognormal quantiles.
    """

    statistic: float
    pvalue: float
    window: tuple[float, float]
    moments: pd.DataFrame
    lognormal: pd.DataFrame
    quantiles: pd.DataFrame

    def summary(self) -> Summary:
        """The two-sample test and the three tables."""
        facts = {
            "Window": " to ".join(map(money, self.window)),
            "Two-sample KS statistic": self.statistic,
            "P-value": p_value(self.pvalue),
        }
        moments = self.moments.astype(object)
        moments.loc["count"] = [f"{count:,.0f}" for count in self.moments.loc["count"]]
        tables = {
            "Moments": moments,
            "One-sample lognormal KS test": self.lognormal,
            "Quantiles": self.quantiles.map(money).rename(index="{:.0%}".format),
        }
        return summarise("The comparison of Simitzis (2012)", facts, tables, (), self.warnings)


def thesis_comparison(scaled: pd.DataFrame, internal: pd.DataFrame) -> ThesisComparison:
    """Compare as Simitzis (2012) does, between the smallest and the largest internal loss.

    This ignores thresholds, weights and the mix, and so can reject a perfect scaling every time.
    Use it to replicate, and `compare` to validate.

    Parameters
    ----------
    scaled, internal : pandas.DataFrame
        Loss tables.

    Returns
    -------
    ThesisComparison

    References
    ----------
    Simitzis, J. I. (2012). Scaling model for the severity of external operational loss data with
    endogenous Markov regime-switching. Master's thesis, HEC Montréal.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> result = ops.validation.thesis_comparison(scaled, market.internal)
    >>> result.moments.columns.tolist()
    ['internal', 'scaled']
    """
    with collect() as caught:
        scaled, internal = checked_tables(scaled, internal)
        ours, theirs = (np.sort(table["amount"].to_numpy()) for table in (internal, scaled))
        inside = (theirs >= ours[0] * (1 - SLACK)) & (theirs <= ours[-1] * (1 + SLACK))
        samples = {"internal": ours, "scaled": theirs[inside]}
        for name, amounts in samples.items():
            if len(amounts) < _FEWEST or amounts[0] == amounts[-1]:
                raise InputError(
                    f"The tests of Simitzis (2012) need at least {_FEWEST} {name} losses, not all "
                    f"equal, from {money(ours[0])} to {money(ours[-1])}; there are "
                    f"{len(amounts)}. Check the unit of both tables, or use compare."
                )
        warn(
            InferenceWarning(
                "The test of Simitzis (2012) ignores that each scaled loss has its own threshold, "
                "and can reject a perfect scaling far more often than its level says. Use it only "
                "to replicate, and validate with compare."
            )
        )
        if any(np.ptp(weights_of(table)) > 0 for table in (scaled, internal)):
            warn(DataWarning("Simitzis (2012) uses no weights, so these had no effect."))
        warn_of_leakage(scaled, internal, None)

    n, m = map(len, samples.values())
    statistic = float(stats.ks_2samp(*samples.values(), method="asymp").statistic)
    lognormal = pd.DataFrame({name: _lognormal(x) for name, x in samples.items()}).T
    quantiles = {}
    for name, amounts in samples.items():
        mu, sigma = lognormal.loc[name, ["mu", "sigma"]]
        # This is the default definition of SAS, which Simitzis (2012) used.
        quantiles[name] = np.quantile(amounts, _LEVELS, method="averaged_inverted_cdf")
        quantiles[f"{name}, lognormal"] = np.exp(mu + sigma * special.ndtri(_LEVELS))
    return ThesisComparison(
        statistic=statistic,
        pvalue=float(special.kolmogorov(statistic * np.sqrt(n * m / (n + m)))),
        window=(float(ours[0]), float(ours[-1])),
        moments=pd.DataFrame({name: _moments(x) for name, x in samples.items()}),
        lognormal=lognormal,
        quantiles=pd.DataFrame(quantiles, pd.Index(_LEVELS, name="level")),
        warnings=tuple(caught),
    )


def _moments(amounts: Array) -> dict[str, float]:
    return {
        "mean": amounts.mean(),
        "median": float(np.median(amounts)),
        "standard deviation": amounts.std(ddof=1),
        "kurtosis": stats.kurtosis(amounts, bias=False),
        "skewness": stats.skew(amounts, bias=False),
        "minimum": amounts[0],
        "maximum": amounts[-1],
        "count": len(amounts),
    }


def _lognormal(amounts: Array) -> dict[str, float]:
    from statsmodels.stats.diagnostic import lilliefors

    y = np.log(amounts)
    statistic, pvalue = lilliefors(y)
    return {"mu": y.mean(), "sigma": y.std(ddof=1), "statistic": statistic, "pvalue": pvalue}

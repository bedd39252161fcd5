"""Seven EDF goodness-of-fit statistics, with parametric bootstrap p-values.

They are those of Chernobai, Rachev and Fabozzi (2005) for left-truncated samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from opscale._typing import Array, Seed
from opscale.data.losses import effective_size, logs
from opscale.errors import DataWarning, InferenceWarning, InputError, warn
from opscale.estimation.resampling import replicate, resampled_pvalue
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family
from opscale.severity.fitting import solve
from opscale.severity.results import SeverityFit
from opscale.severity.sample import Sample

STATISTICS = ("KS", "V", "AD", "ADup", "AD2", "AD2up", "W2")
# From the simulated losses' log survival probabilities and weights, to those under the refit.
Refit = Callable[[Array, Array, np.random.Generator], Array | None]


def statistics(logq: Array, weights: Array) -> Array:
    """The statistics, from each loss's fitted log survival probability.

    Weights set the steps of the empirical distribution, and Kish's effective size stands for n.
    ``AD`` and ``AD2`` would be infinite with a loss at its threshold, so for those two alone
    such losses are given half their joint share of the weight as their probability.
    """
    found = _tie_broken(logq, weights)
    found[3] = max(found[3], np.sqrt(effective_size(weights)))
    return found


def _tie_broken(logq: Array, weights: Array) -> Array:
    """The statistics, but ``ADup`` without the term above the largest loss, which is constant.

    That term is the maximum in half of all samples. Leaving it out breaks those ties and changes
    no other order, so the p-value is uniform.
    """
    n, shares = effective_size(weights), weights / weights.sum()
    tied = logq >= 0
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        found = _statistics(np.minimum(logq, 0), shares, n)
        if tied.any():
            moved = np.where(tied, np.log1p(-shares[tied].sum() / 2), logq)
            found[[2, 4]] = _statistics(moved, shares, n)[[2, 4]]
    return np.where(np.isnan(found), np.inf, found)  # a loss beyond the fitted support


def _statistics(logq: Array, shares: Array, n: float) -> Array:
    order = np.argsort(-logq)
    logq, p = logq[order], shares[order]
    u, q = -np.expm1(logq), np.exp(logq)
    rest = np.cumsum(p[::-1])[::-1] - p / 2  # the survival function mid-step
    over, under = q - rest + p / 2, rest - q + p / 2
    distance = np.sqrt(n) * np.maximum(over, under)
    return np.array(
        [
            distance.max(),
            np.sqrt(n) * (over.max() + under.max()),
            (distance / np.sqrt(u * q)).max(),
            np.sqrt(n) * max((under / q).max(), (over / q)[:-1].max()),
            -n - 2 * n * p @ ((1 - rest) * np.log(u) + rest * logq),
            2 * n * p @ (logq + rest / q),
            n * p @ ((q - rest) ** 2 + p**2 / 12),
        ]
    )


def edf_table(
    logq: Array, weights: Array, refit: Refit, replicates: int, seed: Seed, workers: int | None
) -> pd.DataFrame:
    """Each statistic with its p-value among refitted simulations."""
    if ties := int((logq >= 0).sum()):
        warn(
            DataWarning(
                f"{ties:,} of {len(logq):,} losses equal their threshold. For AD and AD2 they are "
                "placed at half their joint share, to keep those finite. Simulated losses have no "
                "ties, so rounding alone can reject a family: look at the QQ plot too."
            )
        )
    ordered = weights[np.lexsort((weights, -logq))]
    task = partial(_null_statistics, refit, ordered)
    draws = replicate(task, replicates, seed, workers=workers, progress="Goodness of fit")
    kept = np.array([draw for draw in draws if draw is not None]).reshape(-1, len(STATISTICS))
    pvalues = map(resampled_pvalue, _tie_broken(logq, weights), kept.T)
    rows = [(x, *p) for x, p in zip(statistics(logq, weights), pvalues, strict=True)]
    if failed := replicates - len(kept):
        warn(
            InferenceWarning(
                f"{failed} of {replicates} simulated samples could not be refitted and are left "
                "out, so the p-values are approximate. Merge rare levels or simplify the model."
            )
        )
    return pd.DataFrame(rows, list(STATISTICS), ["statistic", "pvalue", "pvalue_se"])


def _null_statistics(refit: Refit, ordered: Array, rng: np.random.Generator) -> Array | None:
    # Weights may depend on the amount, as those for reporting do. So each observed weight owns
    # its slice of the probabilities, and a simulated loss takes the weight of the slice that it
    # is drawn in. The weighted distribution is then exactly the fitted one.
    n = len(ordered)
    rows = rng.integers(n, size=n)
    upward = np.cumsum(ordered[::-1])[::-1]
    logq = np.log((upward[rows] - ordered[rows] * rng.random(n)) / upward[0])
    weights = ordered[rows] / ordered[rows].mean()
    refitted = refit(logq, weights, rng)
    return None if refitted is None else _tie_broken(refitted, weights)


def severity_table(
    fit: SeverityFit, replicates: int, seed: Seed, workers: int | None
) -> pd.DataFrame:
    """`edf_table` for a fitted severity."""
    if fit.trimmed:
        raise InputError("A trimmed fit is not meant to describe the losses. Test one with trim=0.")
    family, sample, eta = FAMILIES[fit.family], fit.sample, fit.unconstrained.values
    if fit.method == "naive":  # its hypothesis is that nothing is missing
        sample = replace(sample, thresholds=np.zeros(len(sample)))
    logq = _log_exceedance(family, np.log(sample.amounts), logs(sample.thresholds), eta)
    # EM and Newton's method are two routes to one estimate.
    method = "quantiles" if fit.method == "quantiles" else "ml"
    refit = partial(_refit, family, method, eta, sample.thresholds)
    return edf_table(logq, sample.weights, refit, replicates, seed, workers)


def _log_exceedance(family: Family, y: Array, t: Array, eta: Array) -> Array:
    with np.errstate(all="ignore"):
        above = family.above(t if np.ptp(np.exp(t)) else t[:1], *eta)
        return np.where(y > t, family.logsf(y, *eta) - above, 0.0)


def _refit(
    family: Family,
    method: str,
    eta: Array,
    thresholds: Array,
    logq: Array,
    weights: Array,
    rng: np.random.Generator,
) -> Array | None:
    t = logs(thresholds)
    with np.errstate(all="ignore"):
        above = family.above(t if np.ptp(thresholds) else t[:1], *eta)
        y = np.maximum(family.quantile(logq + above, *eta), t)
        order = np.argsort(y)
        amounts = np.maximum(np.exp(y), thresholds)
        sample = Sample(amounts[order], thresholds[order], weights[order])
        try:
            problem, solution = solve(family, sample, method, y[order])
        except InputError:
            return None
    # A refit on a boundary is still a distribution of the recorded losses, so it counts too.
    return _log_exceedance(family, y, t, np.array(problem.eta(*solution.x)))

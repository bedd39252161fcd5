"""Fit a family to losses that are recorded only from a threshold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.quality import unstated_threshold, warn_of
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    ModelWarning,
    TailWarning,
    check_choice,
    collect,
    warn,
)
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.summary import money
from opscale.severity.estimators import (
    Problem,
    Solution,
    expectation_maximisation,
    jacobian,
    maximum_likelihood,
    pareto_limit,
    quantile_least_squares,
)
from opscale.severity.families import family_named
from opscale.severity.family import Family
from opscale.severity.results import MOST_BELOW, SeverityFit
from opscale.severity.sample import Amounts, Sample, sample_table

_SOLVERS: dict[str, Callable[[Problem], Solution]] = {
    "ml": maximum_likelihood,
    "naive": maximum_likelihood,
    "em": expectation_maximisation,
    "quantiles": quantile_least_squares,
}


def fit(
    amounts: Amounts,
    family: str,
    threshold: ArrayLike = 0,
    weights: ArrayLike | None = None,
    *,
    method: Literal["ml", "naive", "em", "quantiles"] = "ml",
    trim: float = 0.0,
) -> SeverityFit:
    """Fit a parametric distribution to left-truncated losses, by default by maximum likelihood.

    Parameters
    ----------
    amounts : array-like or pandas.DataFrame
        Positive amounts, or a loss table, which brings its own thresholds, weights and banks.
    family : str
        One of ``exponential``, ``lognormal``, ``gamma``, ``weibull``, ``logweibull``,
        ``loglogistic``, ``logt``, ``burr``, ``pareto``, ``gpd``, ``inverse_gaussian``,
        ``stable`` and ``logstable``.
    threshold : float or array-like, default 0
        One threshold, or one for each loss.
    weights : array-like, optional
        Sampling weights. Only their ratios matter.
    method : {"ml", "naive", "em", "quantiles"}
        Left-truncated maximum likelihood; maximum likelihood that ignores the threshold, for
        contrast; the EM algorithm, for the lognormal; or least squares on log quantiles.
    trim : float, default 0
        Leave out this share of the losses, the largest, to see how much rests on them.

    Returns
    -------
    SeverityFit

    Warns
    -----
    IdentificationWarning
        If the optimum is on a boundary, or over 99% of the mass lies below the threshold.
    TailWarning
        If the fitted mean is infinite.

    Notes
    -----
    Losses ``x`` with thresholds ``h`` and weights ``w`` of mean 1 have the log-likelihood::

        sum(w * (log f(x) - log(1 - F(h))))

    References
    ----------
    Giacometti, Rachev, Chernobai, Bertocchi and Consigli. Practical operational risk.

    Examples
    --------
    >>> import numpy as np
    >>> import opscale as ops
    >>> amounts = np.random.default_rng(0).lognormal(10, 2, 5000)
    >>> fit = ops.severity.fit(amounts[amounts >= 1e4], "lognormal", threshold=1e4)
    >>> fit.params.round().to_dict()
    {'meanlog': 10.0, 'sdlog': 2.0}
    """
    chosen = family_named(family)
    check_choice("method", method, _SOLVERS)
    if method == "em" and family != "lognormal":
        raise InputError(f'EM is for the lognormal. Fit the {family} with method="ml".')
    trim = check_number("trim", trim, 0, 0.5, closed=True)
    table = sample_table(amounts, threshold, weights)
    with collect() as caught:
        warn_of(unstated_threshold(table))
        result = fit_sample(chosen, Sample.read(table), method, trim)
    return replace(result, warnings=tuple(caught))


def fit_sample(
    family: Family,
    sample: Sample,
    method: str = "ml",
    trim: float = 0.0,
    errors: CovarianceSpec | None = None,
) -> SeverityFit:
    """`fit`, on checked input."""
    with collect() as caught:
        result = estimate(family, sample, method, trim, errors)
        _warn_of_method(result)
        warn_of_optimum(result)
        warn_of_mean(result)
    return replace(result, warnings=tuple(caught))


def solve(
    family: Family, sample: Sample, method: str, y: Array | None = None
) -> tuple[Problem, Solution]:
    """The point estimate."""
    if method == "naive":
        sample = replace(sample, thresholds=np.zeros(len(sample)))
    problem = Problem(family, sample, y)
    return problem, _SOLVERS[method](problem)


def estimate(
    family: Family,
    whole: Sample,
    method: str = "ml",
    trim: float = 0.0,
    errors: CovarianceSpec | None = None,
) -> SeverityFit:
    """The estimate with its standard errors, without diagnostics."""
    sample = _trimmed(whole, trim) if trim else whole
    check_sample(family, sample)
    problem, solution = solve(family, sample, method)
    errors, size = errors or sample.errors(), len(solution.x)
    truncated = problem if method != "naive" else Problem(family, sample)
    with np.errstate(all="ignore"):
        covariance = solution.covariance(errors) if solution.converged else np.eye(size) * np.nan
        back = jacobian(problem.eta, solution.x)
        rows = truncated.rows(slice(None), *solution.x) - np.log(sample.amounts)
    robust = method == "quantiles" and errors.kind == "classical"
    return SeverityFit(
        family=family.name,
        method=method,
        llf=float(sample.weights @ rows),
        nobs=len(sample),
        trimmed=len(whole) - len(sample),
        converged=solution.converged,
        at_boundary=solution.at_boundary,
        cov_type="sandwich" if robust else errors.label,
        _eta=np.array(problem.eta(*solution.x), dtype=float),
        _covariance=back @ covariance @ back.T,
        _df=errors.df(),
        _sample=sample,
    )


def check_sample(family: Family, sample: Sample) -> None:
    """Refuse a sample to which a family cannot be fitted."""
    distinct, needed = 1 + np.count_nonzero(np.diff(sample.amounts)), len(family.parameters) + 1
    if distinct < needed:
        raise InputError(
            f"The {family.name} family needs at least {needed} different amounts, and there "
            f"{'is 1' if distinct == 1 else f'are {distinct}'}. Add data."
        )
    if (sample.amounts == sample.thresholds).all():
        raise InputError("Every loss equals its threshold. Check which column is the threshold.")
    if low := int((sample.amounts <= family.lowest).sum()):
        raise InputError(
            f"The {family.name} family starts at {family.lowest:g}, and {low:,} amounts are not "
            "above that. State them in a smaller unit, or choose another family."
        )


def _trimmed(sample: Sample, share: float) -> Sample:
    """Without the largest losses that together hold at most a share of the weight."""
    upward = np.cumsum(sample.weights[::-1])[::-1] / len(sample)
    kept = upward > share * (1 + 1e-9)
    if kept.all():
        raise InputError(f"trim={share:g} is less than one loss. Use at least {upward[-1]:.3g}.")
    return sample.take(kept)


def _warn_of_method(result: SeverityFit) -> None:
    if result.method == "naive" and result.sample.thresholds.any():
        warn(
            ModelWarning(
                "The naive fit treats the recorded losses as all the losses, which distorts the "
                'tail and hides those below the threshold. It is for contrast: use method="ml".'
            )
        )
    if result.trimmed:
        warn(
            ModelWarning(
                f"The {result.trimmed:,} largest losses, from {money(result.sample.amounts[-1])} "
                "up, were trimmed. That shows how much rests on them, and understates the tail: "
                "do not take capital from this fit."
            )
        )


def warn_of_optimum(result: SeverityFit) -> None:
    """Warn of an estimate that is on a boundary, unconverged, or mostly below the threshold."""
    index, llf = pareto_limit(result.sample)
    like_pareto = abs(result.llf - llf) < 1.92  # half the 5% point of chi-square
    limit = (
        f" The Pareto limit, with tail index {index:.3g}, fits as well, and it has no scale."
        if like_pareto
        else ""
    )
    if result.at_boundary:
        reached = ", ".join(f"{name} {value:.3g}" for name, value in result.params.items())
        warn(
            IdentificationWarning(
                f"The {result.family} fit has no interior optimum: it keeps improving toward a "
                f"boundary, and was stopped at {reached}.{limit} Its parameters and its mass below "
                "the threshold mean nothing, even if plot() shows a good fit. Choose another "
                "family."
            )
        )
    elif not result.converged:
        warn(
            ConvergenceWarning(
                "EM had not converged when it was stopped: it is slow when most losses are "
                'unrecorded. method="ml" reaches the same optimum directly.'
            )
        )
    elif result.mass_below > MOST_BELOW:
        warn(
            IdentificationWarning(
                f"The {result.family} fit puts {result.mass_below:.3%} of all losses below the "
                f"threshold, where there is no data.{limit} Do not gross up a frequency by it: "
                "model the losses above the threshold, or choose another family."
            )
        )


def warn_of_mean(result: SeverityFit) -> None:
    """Warn if the fitted mean is infinite."""
    # Near a Pareto limit, a mean that exists in theory can be beyond the range of numbers.
    overflows = result.at_boundary and result.distribution.mean() == np.inf
    if overflows or not family_named(result.family).finite_mean(*result.unconstrained.values):
        warn(
            TailWarning(
                f"The fitted {result.family} has an infinite mean, so expected loss and shortfall "
                "do not exist under it. Use quantiles, and compare other families."
            )
        )

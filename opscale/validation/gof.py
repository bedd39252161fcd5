"""Tests of goodness of fit, by the parametric bootstrap."""

from __future__ import annotations

import pandas as pd

from opscale._typing import Seed
from opscale.data.checks import check_count
from opscale.errors import InputError, collect
from opscale.scaling.base import ScalingFit
from opscale.scaling.protocol import NullSampler
from opscale.severity.edf_tests import edf_table, severity_table
from opscale.severity.results import SeverityFit


def goodness_of_fit(
    fit: SeverityFit | ScalingFit,
    replicates: int = 999,
    seed: Seed = 0,
    *,
    workers: int | None = None,
) -> pd.DataFrame:
    """Test whether the losses could have come from a fitted distribution.

    Samples are simulated from the fit, with each row's threshold and covariates, and each is
    refitted, so the p-values allow for the estimation of the parameters.

    Parameters
    ----------
    fit : SeverityFit, TailFit, or a fitted TruncatedRegression, GAMLSS or PowerLaw
        The fit, which holds its losses.
    replicates : int, default 999
        The number of simulated samples.
    seed : int, default 0
        The result depends on it, and not on ``workers``.
    workers : int, optional
        The number of processes. By default joblib's, which is one.

    Returns
    -------
    pandas.DataFrame
        Rows ``KS``, ``V``, ``AD``, ``ADup``, ``AD2``, ``AD2up`` and ``W2``; columns ``statistic``,
        ``pvalue`` and its simulation error ``pvalue_se``. ``attrs["warnings"]`` keeps the text of
        any warnings.

    Notes
    -----
    A loss equal to its threshold would make ``AD`` and ``AD2`` infinite. For those two alone, such
    losses are given half their joint share of the sample as their probability.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.PowerLaw("log(assets)").fit(market.external)
    >>> tests = ops.validation.goodness_of_fit(fit, replicates=99)
    >>> bool(tests.loc["AD2", "pvalue"] < 0.05)  # least squares ignores the threshold
    True
    """
    check_count("replicates", replicates)
    with collect() as caught:
        if isinstance(fit, SeverityFit):
            table = severity_table(fit, replicates, seed, workers)
        else:
            null = _null_sampler(fit)
            table = edf_table(null.logq, null.weights, null, replicates, seed, workers)
    table.attrs["warnings"] = tuple(map(str, caught))
    return table


def _null_sampler(fit: object) -> NullSampler:
    null = fit.null_sampler() if isinstance(fit, ScalingFit) else None
    if null is None:
        raise InputError(
            f"goodness_of_fit cannot test a {type(fit).__name__}. Give it the result of "
            "severity.fit or peaks_over_threshold (a splice's .tail, or one of a LocationScale's "
            ".fits), or a fitted TruncatedRegression, GAMLSS or PowerLaw."
        )
    return null

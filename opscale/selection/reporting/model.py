"""Reporting bias: the probability that a loss becomes public grows with its size."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
from opscale.data.checks import check_number, numbers, refuse_rows
from opscale.data.losses import check_losses, effective_size, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    ModelWarning,
    check_choice,
    collect,
    warn,
)
from opscale.estimation.coefficients import Coefficients
from opscale.estimation.covariance import KINDS, CovarianceKind, choose_covariance
from opscale.estimation.likelihood import Maximum
from opscale.estimation.resampling import replicate, resampled_pvalue
from opscale.estimation.results import RegressionFit, required
from opscale.estimation.summary import money, p_value
from opscale.selection.reporting.likelihood import LEAST_SPREAD, Excesses, natural, searched

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_LOSSES = 20
_TERMS = ("tail", "midpoint", "spread")
_LEAST_REPORTED = 0.05
_LEAST_EFFECTIVE = 0.1  # as a share of the rows


@dataclass(frozen=True)
class BootstrapTest:
    """A parametric bootstrap likelihood-ratio test of no reporting bias.

    Attributes
    ----------
    statistic : float
        The likelihood-ratio statistic.
    pvalue, pvalue_se : float
        The bootstrap p-value and its Monte Carlo standard error.
    replicates : int
        The number of simulated samples.
    """

    statistic: float
    pvalue: float
    pvalue_se: float
    replicates: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReportingBiasFit(RegressionFit):
    """A fitted `ReportingBias`. Its ``params`` are in the equation ``reporting``.

    Attributes
    ----------
    threshold : float
        The amount from which losses were fitted.
    statistic, pvalue : float
        The likelihood-ratio test of no reporting bias, against a chi-square with two degrees of
        freedom. That distribution is approximate: see `bootstrap_test`.
    """

    model: ReportingBias
    threshold: float
    statistic: float
    pvalue: float
    _excesses: Excesses | None

    @property
    def tail(self) -> float:
        """The mean log excess of all losses, reported or not. From 1 their mean is infinite."""
        return float(self._coefficients.values[0])

    @property
    def midpoint(self) -> float:
        """The log of the amount that is reported with probability one half."""
        return float(self._coefficients.values[1])

    @property
    def spread(self) -> float:
        """The rise in the log amount that adds 1 to the log odds of being reported."""
        return float(self._coefficients.values[2])

    @property
    def detected(self) -> bool:
        """Whether the test rejects "no reporting bias" at the model's ``significance``."""
        return self.pvalue <= self.model.significance

    def probability(self, amounts: ArrayLike) -> Array:
        """The fitted reporting probability.

        Parameters
        ----------
        amounts : float or array-like
            Loss amounts, in currency units.
        """
        return special.expit((np.log(amounts) - self.midpoint) / self.spread)

    def weights(self, losses: pd.DataFrame) -> pd.Series:
        """The inverse of each loss's reporting probability, normalised to mean 1.

        Parameters
        ----------
        losses : pandas.DataFrame
            Any loss table, including losses below the fitted threshold. A scaled loss is
            judged by its ``original_amount``. A ``weight`` column is not used: see `weighted`.

        Returns
        -------
        pandas.Series
            With the table's index. All are 1 unless bias was `detected`.

        Warns
        -----
        InferenceWarning
            If the weights leave an effective sample of under a tenth of the rows.
        """
        table = check_losses(losses)
        if not self.detected:
            warn(_undetected(self))
        weights = curve_weights(self, original(table, "amount"))
        if effective_size(weights) < _LEAST_EFFECTIVE * len(weights):
            warn(
                InferenceWarning(
                    f"The reporting weights leave an effective sample of "
                    f"{effective_size(weights):,.0f} from {len(weights):,} losses; the largest is "
                    f"{weights.max():,.0f} times the mean. Set cap=, or raise the threshold of the "
                    "losses that you weight."
                )
            )
        return pd.Series(weights, table.index, name="weight")

    def weighted(self, losses: pd.DataFrame) -> pd.DataFrame:
        """The losses, with `weights` multiplied into their ``weight``.

        The factor is kept in ``reporting_weight``, and replaces an earlier one there, so it is
        applied once however often this is called. Weight the losses before you scale them:
        scaling keeps their weights.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table, before scaling.
        """
        table = reported(losses)
        factor = self.weights(table).to_numpy()
        return table.assign(weight=table.get("weight", 1.0) * factor, reporting_weight=factor)

    def effective_size(self, losses: pd.DataFrame) -> float:
        """Kish's effective sample size of some losses, once they are `weighted`.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table.
        """
        table = check_losses(losses)
        return effective_size(sampling_weights(table) * self.weights(table).to_numpy())

    def bootstrap_test(
        self, replicates: int = 199, *, seed: Seed = 0, workers: int | None = None
    ) -> BootstrapTest:
        """Test for reporting bias by refitting samples that are simulated without any.

        Parameters
        ----------
        replicates : int, default 199
            The number of samples. Each has the fitted losses' thresholds and weights.
        seed : int, default 0
            The result depends on it, and not on ``workers``.
        workers : int, optional
            The number of processes.

        Returns
        -------
        BootstrapTest
            With ``statistic``, ``pvalue`` and its simulation error ``pvalue_se``.
        """
        data = required(self._excesses)
        order = np.lexsort([data.z, data.weights, data.floors])
        task = partial(_null_statistic, data.plain_tail, data.floors[order], data.weights[order])
        draws = replicate(task, replicates, seed, workers=workers, progress="Reporting bias")
        return BootstrapTest(self.statistic, *resampled_pvalue(self.statistic, draws), replicates)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The reporting curve, and the observed tail beside the fits with and without it.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.selection.reporting.plots import fit_plot

        estimates = self._coefficients.values
        return draw(
            fit_plot, required(self._excesses), self.threshold, estimates, self.detected, ax=ax
        )

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return "Reporting bias, exponential tail with a logistic reporting probability"

    def without_data(self) -> Self:
        """A copy without the fitted losses, which still gives weights."""
        return replace(self, _excesses=None, _kept=self._summary_parts())

    def _facts(self) -> dict[str, Any]:
        data = required(self._excesses)
        facts = {
            "Threshold": money(self.threshold),
            "Losses at the threshold": int((data.z == data.floors).sum()),
            "Test of no bias": f"likelihood ratio {self.statistic:.2f}, p {p_value(self.pvalue)}",
            "Tail if all were reported": data.plain_tail,
        }
        if self.detected:
            weights = data.weights * curve_weights(self, self.threshold * np.exp(data.z))
            with np.errstate(over="ignore"):
                facts["Reporting probability of 50% at"] = money(np.exp(self.midpoint))
            share = _share_reported(self, data)
            facts["Share reported above the threshold"] = f"{share:.1%}"
            facts["Effective sample size above the threshold"] = f"{effective_size(weights):,.0f}"
        if self.model.cap:
            facts["Cap on weights"] = f"{self.model.cap:g} times their mean"
        return facts | super()._facts()


@dataclass(frozen=True)
class ReportingBias:
    """The exponential-logistic random truncation model of reporting bias.

    Parameters
    ----------
    threshold : float, optional
        The amount from which the tail is taken as exponential; `reporting_stability` suggests
        one. By default the table's lowest threshold. A row with a higher threshold of its own
        is fitted from there.
    cap : float, optional
        The largest weight, as a multiple of the mean weight. A cap trades bias for variance.
    significance : float, default 0.05
        Weights differ from 1 only if the test's p-value is at most this.
    cov : {"classical", "sandwich", "clustered"}, optional
        By default clustered where there are banks, else sandwich where there are weights.

    Notes
    -----
    Above the threshold ``u``, the log excess ``z = log(x / u)`` is exponential with mean ``tail``.
    A loss is reported with probability ``G(x) = expit((log(x) - midpoint) / spread)``, so that a
    reported loss has the density::

        f(z) = exp(-z / tail) * G(u * exp(z)) / C

    where ``C`` is the integral of the numerator from the row's own threshold upward.

    References
    ----------
    de Fontnouvelle, DeJesus-Rueff, Jordan and Rosengren (2006). Capital and risk: new evidence on
    implications of large operational losses. Journal of Money, Credit and Banking 38(7).

    Gericke and Raubenheimer (2020). Using SAS OpRisk Global Data to improve decision-making at a
    bank. SAS Global Forum, paper 5069-2020.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=2000, reporting=(4e6, 0.8), noise="loglaplace")
    >>> fit = ops.selection.ReportingBias(1e6).fit(market.external)
    >>> fit.detected
    True
    >>> round(float(fit.weights(market.external).mean()), 6)
    1.0
    """

    threshold: float | None = None
    _: KW_ONLY
    cap: float | None = None
    significance: float = 0.05
    cov: CovarianceKind | None = None

    def __post_init__(self) -> None:
        for name, low in (("threshold", 0), ("cap", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_number(name, getattr(self, name), low))
        check_number("significance", self.significance, 0, 1, closed=True)
        check_choice("cov", self.cov, (None, *KINDS))

    def fit(self, losses: pd.DataFrame) -> ReportingBiasFit:
        """Fit the losses at or above the threshold.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table, as it was reported: before scaling.

        Returns
        -------
        ReportingBiasFit
        """
        with collect() as caught:
            fit, data = fit_curve(self, reported(losses))
            _diagnose(fit, data)
        return replace(fit, warnings=tuple(caught))


def fit_curve(model: ReportingBias, table: pd.DataFrame) -> tuple[ReportingBiasFit, Excesses]:
    """Fit a checked table, without diagnostics. The excesses that were fitted come back too."""
    threshold = model.threshold or float(thresholds_of(table).min())
    if not threshold:
        raise InputError(
            "Some losses have no threshold, so say where the tail starts, as in "
            "ReportingBias(1e6). reporting_stability(losses) suggests an amount."
        )
    largest = table["amount"].max()
    table = table[table["amount"] >= threshold]
    floors = np.maximum(thresholds_of(table), threshold)
    amounts = table["amount"].to_numpy()
    if len(table) < FEWEST_LOSSES or len(np.unique(amounts[amounts > floors])) < 4:
        raise InputError(
            f"A reporting curve needs at least {FEWEST_LOSSES} losses of several amounts at or "
            f"above {money(threshold)}; there are {len(table):,}, and the largest loss is "
            f"{money(largest)}. Lower the threshold, or check its unit."
        )
    data = _excesses_of(table, threshold)
    maximum, errors = data.maximise(), choose_covariance(table, model.cov)
    covariance = errors.of(maximum) * np.outer(*[_stretch(maximum.x)] * 2)
    values = np.add(natural(maximum.x), [0, np.log(threshold), 0])
    statistic = data.statistic(maximum.llf)
    fit = ReportingBiasFit(
        model=model,
        threshold=threshold,
        statistic=statistic,
        pvalue=float(special.chdtrc(2, statistic)),
        llf=maximum.llf - float(data.weights @ np.log(amounts)),
        nobs=len(table),
        converged=maximum.converged,
        cov_type=errors.label,
        _coefficients=Coefficients.of(
            {"reporting": _TERMS},
            values,
            covariance if maximum.converged else np.full((3, 3), np.nan),
            errors.df(),
        ),
        _excesses=data,
    )
    return fit, data


def _excesses_of(table: pd.DataFrame, threshold: float) -> Excesses:
    amounts, floors = table["amount"].to_numpy(), np.maximum(thresholds_of(table), threshold)
    return Excesses(np.log(amounts / threshold), np.log(floors / threshold), weights_of(table))


def point_of(fit: ReportingBiasFit, threshold: float | None = None) -> Array:
    """The estimates in the optimiser's coordinates, for excesses over this or another threshold."""
    return searched(fit.tail, fit.midpoint - np.log(threshold or fit.threshold), fit.spread)


def curve_weights(fit: ReportingBiasFit, amounts: Array, curve: Array | None = None) -> Array:
    """The inverse-probability weights of a fit, or of another midpoint and spread."""
    if not fit.detected:
        return np.ones(len(amounts))
    midpoint, spread = (fit.midpoint, fit.spread) if curve is None else curve
    logs = -special.log_expit((np.log(amounts) - midpoint) / spread)
    weights = np.maximum(np.exp(logs - logs.max()), 1e-300)
    return _capped(weights, fit.model.cap) if fit.model.cap else weights / weights.mean()


def curve_influence(fit: ReportingBiasFit, table: pd.DataFrame) -> Array:
    """The influence function of the midpoint and spread, for each row of the fitted table."""
    used = table["amount"].to_numpy() >= fit.threshold
    likelihood, x = _excesses_of(reported(table)[used], fit.threshold).likelihood(), point_of(fit)
    maximum = Maximum(likelihood, x, fit.llf, likelihood(x)[2], fit.converged)
    influence = np.zeros((len(table), 3))
    influence[used] = likelihood.scores(x) @ maximum.inverse_information()
    return (influence * _stretch(x))[:, 1:]


def reported(losses: pd.DataFrame) -> pd.DataFrame:
    """A checked loss table, as it was before any reporting weight."""
    table = check_losses(losses)
    if "original_amount" in table:
        raise InputError(
            "These losses have been scaled, and a report depends on the amount that was lost. "
            "Use the table from before scaling."
        )
    return table.assign(weight=sampling_weights(table)) if "reporting_weight" in table else table


def original(table: pd.DataFrame, column: str) -> Array:
    """Each row's amount or weight from before any scaling."""
    values = table[column].to_numpy(float) if column in table else np.ones(len(table))
    first = numbers(table, f"original_{column}") if f"original_{column}" in table else values
    return np.where(np.isnan(first), values, first)


def sampling_weights(table: pd.DataFrame) -> Array:
    """Each row's weight, without the factor that `ReportingBiasFit.weighted` put into it."""
    weights = original(table, "weight")
    if "reporting_weight" not in table:
        return weights
    factor = np.nan_to_num(numbers(table, "reporting_weight"), nan=1.0)
    refuse_rows(
        table, factor <= 0, "Column 'reporting_weight' is not positive", "Remove it.", factor
    )
    return weights / factor


def _stretch(x: Array) -> Array:
    """The derivatives of the tail, midpoint and spread in the search's coordinates."""
    return np.array([np.exp(x[0]), 1.0, np.exp(x[2])])


def _capped(weights: Array, cap: float) -> Array:
    """Weights of mean 1 in the given proportions, except that the largest are held at a cap."""
    rising = np.sort(weights)
    held = np.arange(len(rising))[::-1]
    factors = (len(rising) - cap * held) / np.cumsum(rising)
    fewest_held = np.flatnonzero(factors * rising <= cap)[-1]
    return np.minimum(weights * factors[fewest_held], cap)


def _null_statistic(tail: float, floors: Array, weights: Array, rng: np.random.Generator) -> float:
    data = Excesses(floors + rng.exponential(tail, len(floors)), floors, weights)
    return data.statistic(data.maximise().llf)


def _share_reported(fit: ReportingBiasFit, data: Excesses) -> float:
    logs = -special.log_expit((data.z + np.log(fit.threshold) - fit.midpoint) / fit.spread)
    return float(np.exp(-special.logsumexp(logs, b=data.weights / data.weights.sum())))


def _undetected(fit: ReportingBiasFit) -> IdentificationWarning:
    return IdentificationWarning(
        f"There is no evidence of reporting bias above {money(fit.threshold)} (p = "
        f"{p_value(fit.pvalue)}), so the curve is not identified and every reporting weight "
        "is 1. Set significance=1 to apply the fitted curve regardless."
    )


def _diagnose(fit: ReportingBiasFit, data: Excesses) -> None:
    if not fit.detected:
        warn(_undetected(fit))
        return
    if fit.spread < 1.01 * LEAST_SPREAD:
        warn(
            ConvergenceWarning(
                f"The reporting curve is a step near {money(np.exp(fit.midpoint))}, and has no "
                "standard errors. Losses below that amount may not be collected at all, or "
                "amounts may be heaped there: set the threshold at or above it."
            )
        )
        return
    if not fit.converged:
        warn(
            ConvergenceWarning(
                "The reporting likelihood has no maximum that could be found, so do not rely on "
                "the weights. Look at other thresholds with reporting_stability."
            )
        )
    if (share := _share_reported(fit, data)) < _LEAST_REPORTED:
        warn(
            IdentificationWarning(
                f"The curve implies that only {100 * share:.2g}% of the losses "
                f"above {money(fit.threshold)} were reported. More likely it stands in for a tail "
                "that is not exponential in logs. Compare your results with and without weights."
            )
        )
    # The curve has one parameter more than a lognormal tail, which BIC penalises.
    if data.statistic(data.llf(point_of(fit)), data.lognormal_llf()) < np.log(fit.nobs):
        warn(
            ModelWarning(
                "A lognormal tail with every loss reported fits about as well, so the test shows "
                "only that the tail is not Pareto. Use the weights if you know on other grounds "
                "that small losses are missed."
            )
        )

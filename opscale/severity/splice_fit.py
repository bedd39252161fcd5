"""Estimating a splice: its body, its generalised Pareto tail, and the tail's weight."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.errors import IdentificationWarning, InputError, check_choice, collect, warn
from opscale.estimation.autodiff import where
from opscale.estimation.coefficients import Coefficients, TermSeries
from opscale.estimation.likelihood import Block, Likelihood
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.severity.distributions.base import Distribution, DistributionLike, check_distribution
from opscale.severity.distributions.empirical import SmoothedEmpirical
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.distributions.splice import Splice
from opscale.severity.estimators import Problem, Solution, jacobian, maximum_of
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family
from opscale.severity.fitting import check_sample
from opscale.severity.pot import TailFit, fit_tail
from opscale.severity.sample import Amounts, Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpliceFit(Result):
    """A fitted splice.

    Attributes
    ----------
    distribution : Splice
        The distribution of a loss at or above `threshold`.
    tail : TailFit
        The generalised Pareto part.
    body : str
        The body's family, ``"empirical"`` or ``"given"``.
    llf : float
        The left-truncated log-likelihood, or NaN with an empirical body.
    at_boundary : bool
        Whether the body or the tail has no interior optimum.
    """

    distribution: Distribution
    tail: TailFit
    body: str
    llf: float
    at_boundary: bool
    _coefficients: Coefficients
    _kept: tuple[float, int] | None = None  # without data: the threshold, and the number of losses

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by ``(equation, term)``: ``body``, ``weight`` and ``tail``."""
        return TermSeries(self._coefficients.table()["estimate"])

    @property
    def bse(self) -> pd.Series:
        """The standard errors, for a cutoff that is taken as known."""
        return TermSeries(self._coefficients.table()["se"])

    @property
    def cutoff(self) -> float:
        """The largest amount of the body."""
        return self.tail.cutoff

    @property
    def threshold(self) -> float:
        """The lowest threshold, from which `distribution` starts."""
        return self._extent()[0]

    @property
    def tail_share(self) -> float:
        """The probability of exceeding the cutoff."""
        return float(self.params["weight", "tail_share"])

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        table = self._coefficients.table()[["estimate", "se"]]
        facts = {
            "Threshold": money(self.threshold),
            "Cutoff": money(self.cutoff),
            "Losses above it": f"{self.tail.nobs:,} of {self._extent()[1]:,}",
        }
        if np.isfinite(self.llf):
            facts["Log-likelihood"] = f"{self.llf:,.2f}"
        tables = {name: table.loc[name] for name in table.index.unique("equation")}
        return summarise(f"Splice, {self.body} body and GPD tail", facts, tables, (), self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The fitted and observed tails, and a QQ plot.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.severity.plots import fit_plot

        fitted = {f"{self.body} and GPD": self.distribution}
        return draw(fit_plot, self.tail.whole_sample, fitted, ax=ax)

    def without_data(self) -> Self:
        """A copy without the fitted losses. `save_fit` refuses one whose body is empirical."""
        tail, body = self.tail.without_data(), cast(Splice, self.distribution).body
        splice = Splice(body, tail.distribution, tail.cutoff, self.tail_share)
        return replace(self, distribution=splice, tail=tail, _kept=self._extent())

    def _extent(self) -> tuple[float, int]:
        return self._kept or (self.tail.whole_sample.lowest, len(self.tail.whole_sample))


def fit_splice(
    amounts: Amounts,
    body: str | DistributionLike = "lognormal",
    cutoff: float | None = None,
    *,
    threshold: ArrayLike = 0,
    weights: ArrayLike | None = None,
    floor: float | None = None,
) -> SpliceFit:
    """Fit a spliced distribution: a body up to a cutoff, and a generalised Pareto tail above it.

    Parameters
    ----------
    amounts, threshold, weights, floor
        As in `peaks_over_threshold`.
    body : str or Distribution, default "lognormal"
        A family, which is fitted between the threshold and the cutoff; ``"empirical"``, for
        `SmoothedEmpirical`; or a distribution that starts at the threshold and is used as it is,
        such as a fit to all the losses or the result of `mix_empirical`.
    cutoff : float, optional
        By default the one that `tail_diagnostics` suggests.

    Returns
    -------
    SpliceFit

    Notes
    -----
    With body ``f``, tail ``g`` and cutoff ``u``, the density is::

        (1 - tail_share) * f(x) / F(u)   for x <= u
        tail_share * g(x - u)            for x > u

    Each loss is conditioned on its own threshold, and all parts are fitted by maximum likelihood.

    References
    ----------
    Jöhnemark (2012). Modeling operational risk. Master's thesis, KTH Royal Institute of Technology.

    Examples
    --------
    >>> import numpy as np
    >>> import opscale as ops
    >>> amounts = 1e4 * np.random.default_rng(0).pareto(2, 2000)  # a shape of 0.5
    >>> fit = ops.severity.fit_splice(amounts, "weibull", cutoff=float(np.quantile(amounts, 0.9)))
    >>> round(fit.tail_share, 3)
    0.1
    """
    if isinstance(body, str):
        check_choice("body", body, (*FAMILIES, "empirical"))
    sample = Sample.read(amounts, threshold, weights, floor)
    with collect() as caught:
        tail = fit_tail(sample, cutoff)
        if not sample.lowest < tail.cutoff or sample.amounts[0] > tail.cutoff:
            raise InputError(
                f"There is no body below the cutoff of {money(tail.cutoff)}. Raise it, or use "
                "peaks_over_threshold."
            )
        family = FAMILIES.get(body) if isinstance(body, str) else None
        if family:
            fitted, coefficients, solution = _with_family(family, sample, tail.cutoff)
        else:
            fitted = _given_body(body, sample)
            coefficients, solution = _with_given_body(fitted, sample, tail.cutoff)
        splice = Splice(fitted, tail.distribution, tail.cutoff, coefficients.values[-1])
        if solution.at_boundary:
            warn(
                IdentificationWarning(
                    "The body has no interior optimum between the threshold and the cutoff. The "
                    'splice can be used, but not the body\'s parameters. Try body="empirical".'
                )
            )
    name = body if isinstance(body, str) else "given"
    rows = splice.logpdf(sample.amounts) - np.where(
        sample.thresholds > sample.lowest, splice.logsf(sample.thresholds), 0
    )
    tail_part = Coefficients.of(
        {"tail": list(tail.params.index)}, [tail.params], tail.cov_params().to_numpy()
    )
    return SpliceFit(
        distribution=splice,
        tail=tail,
        body=name,
        llf=np.nan if name == "empirical" else float(sample.weights @ rows),
        at_boundary=solution.at_boundary or tail.at_boundary,
        warnings=tuple(caught),
        _coefficients=coefficients.beside(tail_part),
    )


def _given_body(body: Any, sample: Sample) -> Any:
    if isinstance(body, str):
        return SmoothedEmpirical(sample.amounts, sample.weights, threshold=sample.thresholds)
    if check_distribution("The body", body).cdf(sample.lowest * (1 - 1e-9)) > 0:
        raise InputError(
            f"The body has mass below the threshold of {money(sample.lowest)}, where there is no "
            "data. Condition it on that threshold, as a fit's .distribution is."
        )
    return body


def _weight_rows(in_tail: Array, logit: Any, reach: Any) -> Any:
    """The rows' log probabilities of lying on their side of the cutoff, given their thresholds.

    ``reach`` is the share of the body that lies above a row's threshold.
    """
    tail, body = special.log_expit(logit), special.log_expit(-logit)
    return where(in_tail, tail, body) - np.log(np.exp(body) * reach + np.exp(tail))


def _open_rows(sample: Sample, cutoff: float) -> tuple[Sample, Array, float]:
    """The rows that could have been in the body, those that are not, and the logit to start at."""
    sample = sample.take((sample.thresholds < cutoff) | (sample.amounts == cutoff))
    in_tail = sample.amounts > cutoff
    if not in_tail.any():
        raise InputError(
            f"Every loss above the cutoff of {money(cutoff)} has a threshold above it too, so "
            "the tail's weight is unknown. Choose another cutoff."
        )
    return sample, in_tail, special.logit(np.average(in_tail, weights=sample.weights))


def _with_family(
    family: Family, whole: Sample, cutoff: float
) -> tuple[Distribution, Coefficients, Solution]:
    sample, in_tail, start = _open_rows(whole, cutoff)
    check_sample(family, sample.take(~in_tail))
    # The tail's amounts play no part here, so they are moved to the cutoff.
    problem = Problem(family, replace(sample, amounts=np.minimum(sample.amounts, cutoff)))
    top = np.log([cutoff]) - problem.centre

    def rows(at: slice, *x: Any) -> Any:
        eta = family.from_search(*x[:-1])
        beyond, first = family.logsf(top, *eta), family.above(problem.t[:1], *eta)
        within = -np.expm1(beyond - first)

        def reach(t: Array) -> Any:
            return (np.exp(family.above(t, *eta) - first) - np.exp(beyond - first)) / within

        density = family.logpdf(problem.y[at], *eta) - first - np.log(within)
        sides = _weight_rows(in_tail[at], x[-1], problem.by_threshold(reach, at))
        return where(in_tail[at], 0.0, density) + sides

    def natural(*x: Any) -> tuple[Any, ...]:
        return (*family.natural(*problem.eta(*x[:-1])), np.exp(special.log_expit(x[-1])))

    starts = [np.r_[point, start] for point in problem.starts()]
    solution = maximum_of(problem.likelihood(rows, len(starts[0])), starts, family.name)
    fitted = Parametric(family, problem.eta(*solution.x[:-1]), whole.lowest)
    return fitted, _coefficients({"body": family.parameters}, natural, solution, sample), solution


def _with_given_body(fitted: Any, whole: Sample, cutoff: float) -> tuple[Coefficients, Solution]:
    sample, in_tail, start = _open_rows(whole, cutoff)
    if not fitted.cdf(cutoff) > 0:
        raise InputError(f"The body has no mass up to the cutoff of {money(cutoff)}. Check it.")
    reach = 1 - fitted.cdf(sample.thresholds * (1 - 1e-12)) / fitted.cdf(cutoff)
    likelihood = Likelihood(
        lambda at, logit: _weight_rows(in_tail[at], logit, reach[at]),
        [Block.constant(len(sample))],
        sample.weights,
    )
    solution = maximum_of(likelihood, [np.array([start])], "given")
    return _coefficients({}, lambda x: [np.exp(special.log_expit(x))], solution, sample), solution


def _coefficients(terms: Any, natural: Any, solution: Solution, sample: Sample) -> Coefficients:
    slopes, size = jacobian(natural, solution.x), len(solution.x)
    with np.errstate(all="ignore"):
        inner = (
            solution.covariance(sample.errors()) if solution.converged else np.eye(size) * np.nan
        )
        values, covariance = natural(*solution.x), slopes @ inner @ slopes.T
    return Coefficients.of(terms | {"weight": ["tail_share"]}, values, covariance)

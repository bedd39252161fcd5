"""Peaks over threshold: a generalised Pareto distribution (GPD) for the excesses over a cutoff."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import effective_size
from opscale.errors import InputError, TailWarning, collect, warn
from opscale.estimation.results import required
from opscale.estimation.summary import money
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Shifted
from opscale.severity.families import FAMILIES
from opscale.severity.fitting import estimate, warn_of_mean, warn_of_optimum
from opscale.severity.results import SeverityFit
from opscale.severity.sample import Amounts, Sample
from opscale.severity.tail_index import diagnose

_FEW_EXCESSES = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TailFit(SeverityFit):
    """A GPD fitted to excesses. ``nobs`` counts them, and ``params`` are theirs.

    Attributes
    ----------
    cutoff : float
        The amount above which the tail starts.
    """

    cutoff: float
    _whole: Sample | None

    @property
    def threshold(self) -> float:
        """The cutoff, from which `distribution` starts."""
        return self.cutoff

    @property
    def distribution(self) -> Distribution:
        """The distribution of a loss, not of its excess, given that it is above the cutoff."""
        return Shifted(super().untruncated, self.cutoff)

    @property
    def untruncated(self) -> Distribution:
        """The same as `distribution`: a tail says nothing about the losses below it."""
        return self.distribution

    @property
    def whole_sample(self) -> Sample:
        """All the losses, below the cutoff too. `sample` holds the excesses."""
        return required(self._whole)

    @property
    def tail_share(self) -> float:
        """The probability that a loss from the data's lowest threshold up exceeds the cutoff."""
        if self._kept:
            return self._kept["tail_share"]
        return float(self.whole_sample.masses()[self.whole_sample.amounts > self.cutoff].sum())

    def quantile(self, level: ArrayLike) -> Array | float:
        """A high quantile of all the losses from the data's lowest threshold up.

        Parameters
        ----------
        level : float or array-like
            At least ``1 - tail_share``.

        Returns
        -------
        float or numpy.ndarray
        """
        share = self.tail_share
        levels = np.array([check_number("level", p, 0, 1) for p in np.ravel(level).tolist()])
        if (1 - levels > share * (1 + 1e-12)).any():
            raise InputError(
                f"The tail starts at the level {1 - share:.4f}. For lower ones use fit_splice."
            )
        return self.distribution.isf(np.minimum((1 - levels) / share, 1).reshape(np.shape(level)))

    def without_data(self) -> Self:
        """A copy without the losses. A cutoff that is one of them is rounded to four digits."""
        if self._kept:
            return self
        with collect(quiet=True):
            kept = super().without_data().state()["kept"] | {"tail_share": self.tail_share}
        own = self.cutoff in self.whole_sample.amounts
        cutoff = float(f"{self.cutoff:.4g}") if own else self.cutoff
        return replace(self, cutoff=cutoff, _sample=None, _whole=None, _kept=kept)

    def _recorded(self) -> Sample:
        return self.whole_sample.take(self.whole_sample.amounts > self.cutoff).from_floor(
            self.cutoff
        )

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return "Peaks over threshold, generalised Pareto"

    def _facts(self) -> dict[str, Any]:
        return {
            "Cutoff": money(self.cutoff),
            "Losses above it": f"{self.nobs:,} of {len(self.whole_sample):,}",
            "Losses equal to it, left out": int((self.whole_sample.amounts == self.cutoff).sum()),
        }


def peaks_over_threshold(
    amounts: Amounts,
    cutoff: float | None = None,
    *,
    threshold: ArrayLike = 0,
    weights: ArrayLike | None = None,
    floor: float | None = None,
) -> TailFit:
    """Peaks over threshold: fit a generalised Pareto distribution to the excesses over a cutoff.

    Parameters
    ----------
    amounts, threshold, weights
        As in `fit`. A loss whose own threshold is above the cutoff is conditioned on it.
    cutoff : float, optional
        By default the one that `tail_diagnostics` suggests.
    floor : float, optional
        Use only the losses at or above this amount, and give shares and quantiles among them.

    Returns
    -------
    TailFit

    Notes
    -----
    The excesses ``y`` of the losses strictly above the cutoff are fitted by maximum likelihood to::

        P(Y > y) = (1 + shape * y / scale) ** (-1 / shape)

    References
    ----------
    Pickands (1975). Statistical inference using extreme order statistics. Annals of
    Statistics 3(1).

    Davison and Smith (1990). Models for exceedances over high thresholds. Journal of the Royal
    Statistical Society B 52(3).

    Examples
    --------
    >>> import numpy as np
    >>> import opscale as ops
    >>> amounts = 1e4 * np.random.default_rng(0).pareto(2, 2000)  # a shape of 0.5
    >>> tail = ops.severity.peaks_over_threshold(amounts, cutoff=5e3)
    >>> lower, upper = tail.conf_int().loc["shape"]
    >>> lower < 0.5 < upper
    True
    """
    return fit_tail(Sample.read(amounts, threshold, weights, floor), cutoff)


def fit_tail(sample: Sample, cutoff: float | None) -> TailFit:
    """`peaks_over_threshold`, on checked input."""
    with collect() as caught:
        if cutoff is None:
            cutoff = diagnose(sample).suggested
        cutoff = check_number("cutoff", cutoff, 0)
        if cutoff < sample.lowest:
            raise InputError(
                f"The cutoff of {money(cutoff)} is below the threshold of {money(sample.lowest)}. "
                "Raise it to at least that."
            )
        if (count := len(np.unique(sample.amounts[sample.amounts > cutoff]))) < 3:
            raise InputError(
                f"A tail needs at least 3 different losses above the cutoff of {money(cutoff)}, "
                f"and there are {count}. Lower it."
            )
        excesses = sample.excesses(cutoff)
        fit = TailFit(**vars(estimate(FAMILIES["gpd"], excesses)), cutoff=cutoff, _whole=sample)
        warn_of_optimum(fit)
        warn_of_mean(fit)
        if (size := effective_size(excesses.weights)) < _FEW_EXCESSES:
            warn(
                TailWarning(
                    f"The tail rests on the equivalent of {size:.0f} losses, so its shape is "
                    "poorly known and its interval unreliable. Lower the cutoff or add data."
                )
            )
        if fit.converged and fit.params["shape"] < -0.5:
            warn(
                TailWarning(
                    "The shape is below -0.5, where standard errors do not hold, and the tail ends "
                    "just above the largest loss. Check whether the amounts are capped."
                )
            )
    return replace(fit, warnings=tuple(caught))

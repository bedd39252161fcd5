"""A severity from a typical and a worst-case loss."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from scipy import special

from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES

SCENARIO_FAMILIES = ("lognormal", "loglogistic")


@dataclass(frozen=True)
class Scenario:
    """An expert's typical and worst-case loss, which fix a severity by quantile matching.

    It replaces the severity of its cell, so it can lower the capital. Both amounts describe single
    losses among those that the cell's frequency counts: the worst case is not a 1-in-100-year
    loss. For a further risk on top of the data, use `Assessment`.

    Parameters
    ----------
    typical, worst : float
        The typical loss, and the loss that is exceeded with probability ``1 - level``.
    family : {"lognormal", "loglogistic"}
    typical_is : {"median", "mode"}
        Jöhnemark (2012) takes the mode for the lognormal and the median for the log-logistic.
    level : float, default 0.99
        The quantile that the worst case stands for.
    frequency : float, optional
        The number of losses a year, in place of the one that the data gives.

    Examples
    --------
    >>> import opscale as ops
    >>> severity = ops.capital.Scenario(1e5, 1e7).distribution()
    >>> round(severity.median()), round(float(severity.ppf(0.99)))
    (100000, 10000000)
    """

    typical: float
    worst: float
    _: KW_ONLY
    family: Literal["lognormal", "loglogistic"] = "lognormal"
    typical_is: Literal["median", "mode"] = "median"
    level: float = 0.99
    frequency: float | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, SCENARIO_FAMILIES)
        check_choice("typical_is", self.typical_is, ("median", "mode"))
        check_number("level", self.level, 0.5, 1)
        if check_number("worst", self.worst, 0) <= check_number("typical", self.typical, 0):
            raise InputError(
                f"The worst case ({self.worst:,.12g}) must exceed the typical loss "
                f"({self.typical:,.12g}). The typical loss comes first."
            )
        if self.frequency is not None:
            check_number("frequency", self.frequency, 0, closed=True)

    def distribution(self) -> Distribution:
        """The distribution of one loss."""
        gap = np.log(self.worst / self.typical)
        z = (special.ndtri if self.family == "lognormal" else special.logit)(self.level)
        if self.typical_is == "median":
            spread = gap / z
        elif self.family == "lognormal":
            spread = np.sqrt(gap + z**2 / 4) - z / 2
        else:
            from scipy.optimize import brentq

            # The log mode lies 2 s atanh(s) below the log median, and exists for s below 1.
            root = brentq(lambda v: np.tanh(v) * (z + 2 * v) - gap, 0, gap + 1, xtol=1e-15)
            spread = np.tanh(root)
        return Parametric(FAMILIES[self.family], [np.log(self.worst) - z * spread, np.log(spread)])

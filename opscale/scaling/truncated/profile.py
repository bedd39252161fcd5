"""The profile likelihood of a truncated regression's elasticity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.errors import IdentificationWarning, collect, warn
from opscale.estimation.results import Result, critical_value
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.protocol import Fit
from opscale.scaling.truncated.likelihood import Rows
from opscale.scaling.truncated.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REACH = 50.0  # an end further than this from the estimate counts as no end


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """The likelihood maximised at each value of the elasticity.

    Attributes
    ----------
    value, lower, upper : float
        The estimate and the ends of its interval, which may be infinite, and are NaN where
        there are too few banks for one.
    level : float
        The interval's coverage.
    cutoff : float
        The drop in log-likelihood at which the interval ends.
    table : pandas.DataFrame
        Each ``elasticity`` that was tried, and the ``drop`` there.
    """

    value: float
    lower: float
    upper: float
    level: float
    cutoff: float
    table: pd.DataFrame

    def summary(self) -> Summary:
        """The interval as text, which a notebook shows as a table."""
        facts = {
            "Elasticity": self.value,
            f"Lower end, {self.level:.0%}": self.lower,
            f"Upper end, {self.level:.0%}": self.upper,
            "Drop in log-likelihood at the ends": self.cutoff,
        }
        return summarise("Profile likelihood", facts, warnings=self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The profile, with the line at which the interval ends.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.estimation import plotting

        figure, (ax,) = plotting.panels()
        ax.plot(self.table["elasticity"], -self.table["drop"], ".-", color=plotting.BLUE)
        ax.axhline(
            -self.cutoff, color=plotting.RED, linewidth=1, label=f"{self.level:.0%} interval"
        )
        ax.set(xlabel="Size elasticity", ylabel="Log-likelihood less its maximum")
        ax.set_title("Profile likelihood")
        ax.legend(frameon=False)
        return figure


def profile(
    fit: Fit,
    rows: Rows,
    specification: Specification,
    gradient: Array,
    identified: bool,
    level: float,
) -> Profile:
    """Profile the likelihood each way from the estimate, to the ends of the interval."""
    likelihood = rows.likelihood(specification)
    top, fixed = likelihood.point(fit.coefficients.values), gradient @ likelihood.to_coefficients
    peak = rows.maximise(specification, top, fixed).llf
    value = float(fixed @ top)
    along = np.linalg.pinv(-likelihood(top)[2], hermitian=True) @ fixed
    classical = float(fixed @ along)
    robust = gradient @ fit.coefficients.covariance @ gradient if identified else np.nan
    ratio = np.fmax(robust / classical, np.mean(rows.weights**2))
    critical = critical_value(fit.coefficients.df.min(), level)
    cutoff = float(ratio * critical**2 / 2)
    step = float(np.clip(critical * np.sqrt(ratio * abs(classical)) / 3, 1e-6, 0.25))
    points, drops = {value: top}, {value: 0.0}

    def excess(at: float) -> float:
        # Each search starts on the line through its two nearest neighbours.
        near = sorted(points, key=lambda other: abs(other - at))[:2]
        slope: Array = along / classical if fit.converged else fixed / (fixed @ fixed)
        if len(near) == 2:
            slope = (points[near[1]] - points[near[0]]) / (near[1] - near[0])
        if at not in points:
            maximum = rows.maximise(specification, points[near[0]] + slope * (at - near[0]), fixed)
            points[at], drops[at] = maximum.x, peak - maximum.llf
        return drops[at] - cutoff

    lower, upper = (_end(excess, value, sign * step) for sign in (-1, 1))
    if fit.coefficients.unsupported_along(gradient):
        lower = upper = np.nan
    with collect() as caught:
        fit.repeat_warnings()
        if np.isinf([lower, upper]).any():
            warn(
                IdentificationWarning(
                    "The profile likelihood is flat, so the data cannot bound the size effect. "
                    "Lower the threshold or add data; do not rely on this scaling."
                )
            )
    table = pd.DataFrame(sorted(drops.items()), columns=["elasticity", "drop"])
    return Profile(
        value=value,
        lower=lower,
        upper=upper,
        level=level,
        cutoff=cutoff,
        table=table[np.isfinite(table["drop"])],
        warnings=tuple(caught),
    )


def _end(excess: Callable[[float], float], value: float, step: float) -> float:
    from scipy.optimize import brentq

    inner, taken = value, 0
    while abs(inner - value) < _REACH:
        outer, taken = inner + step, taken + 1
        if np.isinf(gap := excess(outer)) and taken < 100:
            step /= 2  # the start was beyond the range of numbers
        elif gap > 0:
            return float(brentq(excess, inner, outer, xtol=1e-5 * abs(step)))
        else:
            inner, step = outer, step * (1.5 if taken > 3 else 1)
    return float(np.copysign(np.inf, step))

"""The test of the power law of Na and others (2006)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes, Seed
from opscale.data.banks import check_banks, with_covariates
from opscale.data.checks import check_count, numbers, refuse_rows
from opscale.data.losses import check_losses, thresholds_of, weights_of
from opscale.errors import DataWarning, InputError, ModelWarning, collect, listing, warn
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.resampling import replicate, resampled_pvalue
from opscale.estimation.results import Coefficients, Estimate, Result
from opscale.estimation.summary import Summary, p_value, summarise
from opscale.scaling.descriptive import grouped
from opscale.scaling.power_law import least_squares

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NaTest(Result):
    """Whether the mean and the standard deviation of losses grow with size at one rate.

    Attributes
    ----------
    mean_exponent, std_exponent, difference : Estimate
        The slopes of the log mean and of the log standard deviation in log size, and the
        second less the first, each with its least-squares interval and t-test.
    expected_difference : float
        The difference that a power law gives on average in groups as small as these.
    pvalue, pvalue_error : float
        The permutation p-value against that, and its simulation error.
    groups : pandas.DataFrame
        Each group's ``count``, ``size``, ``mean`` and ``std``.
    """

    mean_exponent: Estimate
    std_exponent: Estimate
    difference: Estimate
    expected_difference: float
    pvalue: float
    pvalue_error: float
    groups: pd.DataFrame
    _size: str

    @property
    def verdict(self) -> str:
        """What the test says of the power law, in plain words."""
        if self.pvalue <= 0.05:
            return "The two exponents differ, so one power law does not describe these losses."
        if not self.mean_exponent.pvalue < 0.05:
            return (
                "The exponent of the mean is not distinguishable from zero, so these losses do "
                "not establish a power law."
            )
        return "Losses vary with size and the exponents are compatible, as a power law requires."

    def summary(self) -> Summary:
        """The test as text, which a notebook shows as tables."""
        facts = {
            "Size": self._size,
            "Groups": len(self.groups),
            "Losses": int(self.groups["count"].sum()),
            "Difference expected under the null": self.expected_difference,
            "Equal exponents, permutation p-value": (
                f"{p_value(self.pvalue)} (simulation error {self.pvalue_error:.3f})"
            ),
        }
        table = pd.DataFrame(
            [self.mean_exponent, self.std_exponent, self.difference],
            ["mean", "standard deviation", "difference"],
        ).rename(columns={"value": "estimate", "lower": "2.5%", "upper": "97.5%"})
        note = (
            "The verdict uses the permutation p-value. The t-test of the difference rejects too "
            "often when larger groups have more losses, since small samples understate a spread."
        )
        tables = {"exponents": table[["estimate", "se", "pvalue", "2.5%", "97.5%"]]}
        return summarise(
            "Na's test of the power law", facts, tables, [self.verdict, note], self.warnings
        )

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Each group's mean and standard deviation against its size, with the fitted lines.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.estimation.plotting import BLUE, RED, literal, money_axis, panels

        figure, axes = panels(2)
        sizes = np.log(self.groups["size"].to_numpy())
        ends = np.array([sizes.min(), sizes.max()])
        parts = [
            ("mean", "Mean", self.mean_exponent),
            ("std", "Standard deviation", self.std_exponent),
        ]
        for ax, (name, label, slope) in zip(axes, parts, strict=True):
            line = np.log(self.groups[name]).mean() + slope.value * (ends - sizes.mean())
            ax.plot(self.groups["size"], self.groups[name], ".", color=BLUE)
            ax.plot(np.exp(ends), np.exp(line), color=RED)
            ax.set(xlabel=literal(self._size), ylabel=label, title=f"Exponent {slope}")
            money_axis(ax, "x")
            money_axis(ax, "y")
        return figure


def na_test(
    losses: pd.DataFrame,
    size: str = "assets",
    banks: pd.DataFrame | None = None,
    *,
    by: str | Sequence[str] = "bank",
    min_losses: int = 5,
    replicates: int = 999,
    seed: Seed = 0,
    workers: int | None = None,
) -> NaTest:
    """Regress the log mean and log standard deviation of groups' losses on their log size.

    Under a power law the groups' distributions differ only in scale, so both slopes are equal.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table.
    size : str, default "assets"
        The size, on the row or in ``banks``. A group's size is the geometric mean over its rows.
    banks : pandas.DataFrame, optional
        The bank table.
    by : str or sequence of str, default "bank"
        The groups. Na and others use business lines, each with its gross income.
    min_losses : int, default 5
        Groups with fewer losses are left out, with a warning.
    replicates, seed, workers
        The permutations, which shuffle losses between groups after dividing each by its
        group's geometric mean.

    Returns
    -------
    NaTest

    References
    ----------
    Na, H. S., van den Berg, J., Miranda, L. C. and Leipoldt, M. (2006). An econometric model to
    scale operational losses. Journal of Operational Risk 1(2).

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> test = ops.scaling.na_test(market.external, replicates=99)
    >>> test.groups.columns.tolist()
    ['count', 'size', 'mean', 'std']
    """
    with collect() as caught:
        table = check_losses(losses)
        table = with_covariates(table, None if banks is None else check_banks(banks), [size])
        sizes = numbers(table, size)
        refuse_rows(table, ~(sizes > 0), f"The size {size!r} is not positive", "Correct it.", sizes)
        amounts, weights = table["amount"].to_numpy(), weights_of(table)
        index, groups = _usable(*grouped(table, by), amounts, min_losses)
        if thresholds_of(table).any():
            warn(
                ModelWarning(
                    "The losses start at a threshold, which flattens both exponents and can make "
                    "them differ even under a true power law. Check the size effect with "
                    "TruncatedRegression."
                )
            )
    rows = np.concatenate([g[np.lexsort([weights[g], amounts[g]])] for g in groups])
    counts = np.array([len(group) for group in groups])
    codes = np.repeat(np.arange(len(groups)), counts)
    amounts, weights = amounts[rows], weights[rows]
    x, centres = (_means(np.log(values), weights, codes) for values in (sizes[rows], amounts))
    if np.ptp(x) < 1e-9:
        raise InputError(f"Every group has the same {size}. Group by a column in which it differs.")
    mean, std = _moments(amounts, weights, codes)
    difference = _slope(np.log(std / mean), x)
    # Centring on a group's own mean shrinks its log losses a little, which this undoes.
    common = np.exp((np.log(amounts) - centres[codes]) * np.sqrt(counts / (counts - 1))[codes])
    task = partial(_shuffled, common, weights, codes, (x - x.mean()) / (len(x) * x.var()))
    draws = np.array(replicate(task, replicates, seed, workers=workers, progress="Permutations"))
    centre = draws.mean()
    pvalue, error = resampled_pvalue(abs(difference.value - centre), np.abs(draws - centre))
    return NaTest(
        mean_exponent=_slope(np.log(mean), x),
        std_exponent=_slope(np.log(std), x),
        difference=difference,
        expected_difference=float(centre),
        pvalue=pvalue,
        pvalue_error=error,
        groups=pd.DataFrame({"count": counts, "size": np.exp(x), "mean": mean, "std": std}, index),
        warnings=tuple(caught),
        _size=size,
    )


def _usable(
    index: pd.Index, groups: list[Array], amounts: Array, least: int
) -> tuple[pd.Index, list[Array]]:
    check_count("min_losses", least, 2)
    usable = np.array([len(rows) >= least and np.ptp(amounts[rows]) > 0 for rows in groups])
    if usable.sum() < 3:
        raise InputError(
            f"The test needs three groups with at least {least} losses that vary, and there are "
            f"{usable.sum()}. Use wider groups or a lower min_losses."
        )
    if not usable.all():
        warn(
            DataWarning(
                f"{(~usable).sum():,} of {len(groups):,} groups have fewer than {least} losses, or "
                f"only one amount, and are left out: {listing(index[~usable], 4)}. Lower "
                "min_losses or use wider groups to keep them."
            )
        )
    return index[usable], [groups[i] for i in np.flatnonzero(usable)]


def _means(values: Array, weights: Array, codes: Array) -> Array:
    return np.bincount(codes, weights * values) / np.bincount(codes, weights)


def _moments(amounts: Array, weights: Array, codes: Array) -> tuple[Array, Array]:
    mean = _means(amounts, weights, codes)
    overlap = np.bincount(codes, weights**2) / np.bincount(codes, weights) ** 2
    return mean, np.sqrt(_means((amounts - mean[codes]) ** 2, weights, codes) / (1 - overlap))


def _slope(y: Array, x: Array) -> Estimate:
    ones = np.ones(len(y))
    line = least_squares.pooled(
        y, np.column_stack([ones, x]), ones, ones, CovarianceSpec("classical")
    )
    fitted = Coefficients.of({"line": ["level", "slope"]}, line.beta, line.covariance, len(y) - 2)
    return fitted.linear(np.array([0.0, 1.0]), 0.95)


def _shuffled(
    common: Array, weights: Array, codes: Array, contrast: Array, rng: np.random.Generator
) -> float:
    mean, std = _moments(common, weights, rng.permutation(codes))
    # Tied amounts can leave a shuffled group with no spread at all.
    return float(contrast @ np.log(np.maximum(std / mean, 1e-3)))

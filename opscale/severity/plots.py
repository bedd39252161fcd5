"""Plots of fitted severities and of tails. Import this module late."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from opscale._typing import Array
from opscale.estimation.plotting import (
    BLUE,
    COLOURS,
    RED,
    diagonal,
    literal,
    money_axis,
    panels,
    positions,
)
from opscale.severity.sample import Sample

_STYLES = [(line, colour) for line, colour in product(("-", "--", ":"), COLOURS[:5])]


def fit_plot(sample: Sample, distributions: Mapping[str, Any]) -> Figure:
    """Tail and QQ plots of distributions that start at the sample's lowest threshold."""
    figure, (tail, qq) = panels(2, height=4.2)
    draw_fits(tail, qq, sample, distributions)
    return figure


def draw_fits(tail: Any, qq: Any, sample: Sample, distributions: Mapping[str, Any]) -> None:
    """Draw both on given axes. Where thresholds differ, each fit is mixed over them."""
    observed, below = positions(sample.amounts, sample.weights)
    low, high = observed[0], observed[-1]
    tail.plot(observed, 1 - below, ".", color="black", markersize=3, label="Observed", zorder=3)
    diagonal(qq, observed)
    grid = np.geomspace(max(low / 100, sample.lowest), high * 100, 2000)
    for i, (name, distribution) in enumerate(distributions.items()):
        line, colour = _STYLES[i % len(_STYLES)]
        survival = sample.recorded_sf(distribution, grid)
        shown = (grid >= low) & (grid <= 2 * high)
        tail.plot(grid[shown], survival[shown], line, color=colour, label=literal(name))
        fitted = np.interp(below, 1 - survival, grid, left=np.nan, right=np.nan)
        qq.plot(
            observed, fitted, "." if len(distributions) == 1 else line, color=colour, markersize=4
        )
    tail.set(yscale="log", ylim=((1 - below[-1]) / 5, 1.3), title="Tail", xlabel="Loss")
    tail.set_ylabel("Share of recorded losses that are larger")
    tail.legend(frameon=False, fontsize="small", loc="lower left")
    qq.set(xlabel="Observed loss", ylabel="Fitted quantile", title="QQ plot")
    for ax, which in ((tail, "x"), (qq, "x"), (qq, "y")):
        money_axis(ax, which)


def diagnostics_plot(table: pd.DataFrame, suggested: float) -> Figure:
    """The Hill, mean-excess and shape-stability plots, against the cutoff."""
    figure, axes = panels(3)
    cutoffs: Array = table["cutoff"].to_numpy()
    titles = {
        "hill": ("Hill plot", "Hill's estimate of the shape"),
        "mean_excess": ("Mean excess", "Mean excess over the cutoff"),
        "shape": ("Shape stability", "Shape of the fitted GPD"),
    }
    for ax, (column, (title, label)) in zip(axes, titles.items(), strict=True):
        values, half = table[column].to_numpy(), 1.96 * table[f"{column}_se"].to_numpy()
        lower, upper = values - half, values + half
        if column == "mean_excess":
            lower, upper = values * np.exp(-half / values), values * np.exp(half / values)
        ax.plot(cutoffs, values, ".-", color=BLUE, markersize=4, label="Estimate")
        ax.fill_between(cutoffs, lower, upper, color=BLUE, alpha=0.15, lw=0, label="95% interval")
        ax.axvline(suggested, color=RED, linestyle="--", linewidth=1, label="Suggested cutoff")
        ax.set(title=title, xlabel="Cutoff", ylabel=label)
        money_axis(ax)
    if table["mean_excess"].notna().any():
        money_axis(axes[1], "y")
    axes[1].legend(frameon=False, fontsize="small")
    return figure

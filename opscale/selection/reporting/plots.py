"""Plots of the reporting model. This imports Matplotlib, so import it late."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.estimation.plotting import BLUE, GREY, ORANGE, RED, money_axis, panels, positions
from opscale.selection.reporting.likelihood import Excesses, log_mass

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_plot(data: Excesses, threshold: float, estimates: Array, detected: bool) -> Figure:
    """The reporting curve, and the reported losses' tail with and without it."""
    figure, (left, right) = panels(2)
    tail, midpoint, spread = estimates
    grid = np.linspace(0, data.z.max(), 200)
    amounts = threshold * np.exp(grid)
    left.plot(amounts, special.expit((np.log(amounts) - midpoint) / spread), color=RED)
    title = "Reporting curve" if detected else "Reporting curve (not identified)"
    left.set(xlabel="Loss", ylabel="Reporting probability", title=title, ylim=(0, 1.02))

    z, shares = positions(data.z, data.weights)
    right.plot(threshold * np.exp(z), 1 - shares, ".", color=BLUE, markersize=3, label="Observed")
    # Rows with thresholds of their own are mixed, at the quantiles of those thresholds.
    floors = np.quantile(
        data.floors, np.linspace(0.005, 0.995, 100), weights=data.weights, method="inverted_cdf"
    )
    reach = np.maximum(grid[:, None], floors)
    curve = (1 / tail, midpoint - np.log(threshold), 1 / spread)
    with np.errstate(divide="ignore"):
        fitted = log_mass(reach.ravel(), *curve).reshape(reach.shape) - log_mass(floors, *curve)
    right.plot(amounts, np.exp(fitted).mean(axis=1), color=RED, label="With reporting bias")
    plain = np.exp((floors - reach) / data.plain_tail).mean(axis=1)
    right.plot(amounts, plain, "--", color=GREY, label="Without")
    right.set(xlabel="Loss", ylabel="Share of reported losses above", title="Tail", yscale="log")
    right.legend(frameon=False)
    for ax in (left, right):
        money_axis(ax)
    return figure


def stability_plot(table: pd.DataFrame, suggested: float | None) -> Figure:
    """Each estimate against the threshold. Where no bias is seen only the tail is drawn."""
    figure, axes = panels(3, height=3.4)
    seen = table["pvalue"] <= 0.05
    titles = {"tail": "Tail", "midpoint": "Midpoint (log amount)", "spread": "Spread"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        shown, rest = table[seen], table[~seen]
        ax.errorbar(shown.index, shown[name], 1.96 * shown[f"{name}_se"], fmt="o-", color=BLUE)
        if len(rest) and name == "tail":
            ax.plot(rest.index, rest[name], "o", color=GREY, fillstyle="none", label="No bias seen")
        if suggested is not None:
            ax.axvline(suggested, color=ORANGE, linestyle="--", label="Suggested")
        ax.set(xlabel="Threshold", ylabel=title, xlim=(table.index[0] / 1.3, table.index[-1] * 1.3))
        money_axis(ax)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(frameon=False)
    return figure

"""The capital layer's plots. Import this module late."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from opscale._typing import Array
from opscale.estimation.plotting import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    RED,
    literal,
    money_axis,
    panels,
)
from opscale.estimation.summary import money

_SHOWN_CELLS = 10


def exceedance_plot(losses: Array, tail: Array, level: float, mean: float, method: str) -> Figure:
    """Annual losses against their exceedance probabilities. The last is the value at risk."""
    value = losses[-1]
    figure, (ax,) = panels()
    ax.plot(losses[losses > 0], tail[losses > 0], color=BLUE)
    ax.axvline(value, color=RED, ls="--", label=f"{100 * level:g}% value at risk, {money(value)}")
    if mean < np.inf:
        ax.axvline(mean, color=GREY, ls=":", label=f"Expected loss, {money(mean)}")
    ax.set(yscale="log", xlabel="Annual loss", ylabel="Exceedance probability")
    ax.set_title(f"Annual loss ({method})")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:g}%"))
    ax.legend(loc="lower left", framealpha=1, edgecolor="none")
    money_axis(ax)
    return figure


def count_plot(counts: pd.Series, fitted: pd.DataFrame, title: str) -> Figure:
    """A cell's counts over time, and their distribution function against the ``fitted`` ones."""
    figure, (left, right) = panels(2)
    period = counts.index.name
    left.plot(counts.index, counts.to_numpy(), "o-", color=BLUE, markersize=3, linewidth=1)
    left.axhline(counts.mean(), color=GREY, linewidth=1)
    left.set(ylabel=f"Losses a {period}", ylim=(0, None))
    left.yaxis.set_major_locator(MaxNLocator(integer=True))
    left.tick_params(axis="x", labelrotation=30)
    values = fitted.index.to_numpy()
    shares = np.searchsorted(np.sort(counts), values, side="right") / len(counts)
    right.step(values, shares, where="post", color=BLUE, label="Observed")
    for name, colour, style in zip(fitted.columns, (ORANGE, GREEN), ("-", "--"), strict=True):
        right.step(values, fitted[name], style, where="post", color=colour, label=name)
    right.set(xlabel=f"Losses a {period}", ylabel="Share of periods with at most this many")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(frameon=False)
    figure.suptitle(literal(title))
    return figure


def intensity_plot(counts: pd.Series, t: Array, curves: Mapping[str, Array]) -> Figure:
    """Cumulative counts with each fitted process, carried a year forward."""
    figure, (ax,) = panels()
    periods = len(counts)
    ax.axvspan(periods, t[-1], color=GREY, alpha=0.12, linewidth=0, label="Next year")
    ax.step(np.arange(1, periods + 1), counts.cumsum(), where="post", color="k", label="Observed")
    for (kind, curve), colour, style in zip(
        curves.items(), COLOURS, ("-", "-", "--"), strict=False
    ):
        label = kind[0].upper() + kind[1:]
        ax.plot(t, curve, style, color=colour, label=label)
    ax.set(xlabel=str(counts.index.name).capitalize(), ylabel="Losses so far")
    ax.set_title("Cumulative number of losses")
    ax.legend(frameon=False)
    return figure


def capital_plot(cells: pd.DataFrame, totals: pd.Series, dependence: str, level: float) -> Figure:
    """The cells with the most capital, beside the total under each kind of dependence."""
    top = cells.nlargest(_SHOWN_CELLS, "allocated")
    figure, (left, right) = panels(2, height=max(3.2, 1.5 + 0.36 * len(top)))
    figure.set_figwidth(11)
    rows = np.arange(len(top))
    left.barh(rows, top["allocated"], 0.6, color=BLUE, label="Allocated")
    left.plot(top["value_at_risk"], rows, "D", color=ORANGE, label="Value at risk alone")
    left.set_title(f"Cells: the largest {len(top)} of {len(cells)}" if len(top) > 1 else "The cell")
    colours = [BLUE if name == dependence else GREY for name in totals.index]
    bars = right.barh(np.arange(len(totals)), totals, 0.6, color=colours)
    right.bar_label(bars, [money(value) for value in totals], padding=3)
    right.set_title(f"Total at {100 * level:g}%")
    for ax, labels, width in ((left, top.index, 42), (right, totals.index, 18)):
        ax.set_yticks(
            range(len(labels)), [literal(textwrap.fill(x, width)) for x in labels], size=8
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: money(value)))
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.margins(x=0.18)
        ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def sources_plot(table: pd.DataFrame, level: float, confidence: float) -> Figure:
    """Each source's capital, with its interval."""
    figure, (ax,) = panels(height=2.9)
    for row, ((_, figures), colour) in enumerate(
        zip(table.iterrows(), (GREY, ORANGE, BLUE), strict=True)
    ):
        if figures["capital"] > 0:
            ax.plot(figures[["lower", "upper"]].to_numpy(float), [row, row], color=colour, lw=2.5)
            ax.plot(figures["capital"], row, "o", color=colour, markersize=8)
            ax.text(figures["capital"], row - 0.17, money(figures["capital"]), ha="center")
        else:
            words = "zero" if figures["capital"] == 0 else "no figure"
            ax.text(0.02, row, words, color=GREY, va="center", transform=ax.get_yaxis_transform())
    intervals = f", with {100 * confidence:g}% intervals" if table["lower"].notna().any() else ""
    ax.set_yticks(range(len(table)), [textwrap.fill(name, 16) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.6), title=f"Capital at {100 * level:g}%{intervals}")
    if (ends := table[["capital", "lower", "upper"]].stack().loc[lambda x: x > 0]).size:
        ax.set_xlim(ends.min() / 1.5, ends.max() * 1.5)
        money_axis(ax)
    return figure

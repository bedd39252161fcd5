"""Plots of comparisons and backtests. Matplotlib is slow to import, so import this late."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from opscale._typing import Array
from opscale.estimation import plotting
from opscale.estimation.plotting import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    RED,
    literal,
    money_axis,
    panels,
)
from opscale.estimation.summary import money
from opscale.validation.samples import Losses, choose_floor
from opscale.validation.two_sample.matching import NoOverlapError, Pair, Side, pair_up
from opscale.validation.two_sample.power import Experiment


def comparison_plot(run: Experiment, unscaled: Losses | None, kind: str) -> Figure:
    """The panels of one kind, or of all."""
    before = ["before"] if unscaled is not None else []
    wanted = {"all": [*before, "after", "tail", "qq"], "cdf": [*before, "after"]}.get(kind, [kind])
    figure, axes = panels(len(wanted), columns=2 if len(wanted) == 4 else 3)
    for name, ax in zip(wanted, axes, strict=True):
        if name == "before" and unscaled is not None:
            _before(ax, unscaled, run)
        elif name == "after":
            _distributions(ax, run.pair, "After scaling", "Scaled", BLUE)
        elif name == "tail":
            _tails(ax, run.pair)
        else:
            _quantiles(ax, run)
    return figure


def _steps(side: Side) -> tuple[Array, Array, Array]:
    """Sorted amounts, with the share up to each and the share from each upward."""
    order = np.argsort(side.losses.amounts)
    shares, keep = side.shares[order], plotting.thinned(len(order))
    upward = shares[::-1].cumsum()[::-1]
    return side.losses.amounts[order][keep], shares.cumsum()[keep], upward[keep]


def _titled(title: str, pair: Pair) -> str:
    return f"{title}, from {money(pair.floor)}" if pair.floor else title


def _before(ax: Any, unscaled: Losses, run: Experiment) -> None:
    # Unscaled losses have other thresholds, so they need a floor of their own.
    try:
        pair = pair_up(unscaled, run.internal, choose_floor(unscaled, run.internal))
    except NoOverlapError:
        ax.text(0.5, 0.5, "No losses in common above\nthe external threshold", ha="center")
        ax.set(title="Before scaling", xticks=[], yticks=[])
    else:
        _distributions(ax, pair, "Before scaling", "External", GREY)


def _distributions(ax: Any, pair: Pair, title: str, label: str, colour: str) -> None:
    for side, name, shade in ((pair.scaled, label, colour), (pair.internal, "Internal", ORANGE)):
        amounts, below, _ = _steps(side)
        ax.step(
            np.r_[amounts[0], amounts],
            np.r_[0, below],
            where="post",
            color=shade,
            label=f"{name} ({len(side.losses):,})",
        )
    ax.set(xlabel="Loss", ylabel="Share up to this amount", title=_titled(title, pair))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, loc="lower right")
    money_axis(ax)


def _tails(ax: Any, pair: Pair) -> None:
    for side, name, colour in ((pair.scaled, "Scaled", BLUE), (pair.internal, "Internal", ORANGE)):
        amounts, _, upward = _steps(side)
        ax.step(amounts, upward, where="pre", color=colour, label=name)
    ax.set(xlabel="Loss", ylabel="Share from this amount upward", title="Tails", yscale="log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, loc="lower left")
    money_axis(ax)


def _quantiles(ax: Any, run: Experiment) -> None:
    """A QQ plot in Doksum and Sievers's band, which is the KS test inverted."""
    pair = run.pair
    internal, levels = plotting.positions(pair.internal.losses.amounts, pair.internal.shares)
    scaled = pair.scaled.quantiles(levels)
    low, high = min(internal.min(), scaled.min()) / 1.2, max(internal.max(), scaled.max()) * 1.2
    reach = np.quantile(run.null.statistics[:, 0], 1 - run.alpha)
    fine = np.unique(np.r_[np.linspace(0, 1, 400), levels])
    ax.fill_between(
        pair.scaled.quantiles(fine),
        np.where(fine > reach, pair.scaled.quantiles(fine - reach), low),
        np.where(fine + reach < 1, pair.scaled.quantiles(fine + reach), high),
        color=BLUE,
        alpha=0.15,
        linewidth=0,
        label=f"{100 * (1 - run.alpha):.4g}% band for all points",
    )
    plotting.diagonal(ax, np.array([low, high]))
    ax.plot(scaled, internal, ".", color=ORANGE, markersize=5, label="Internal losses")
    ax.set(xlabel="Scaled quantile", ylabel="Internal quantile", title="QQ plot")
    ax.set(xlim=(low, high), ylim=(low, high))
    ax.legend(frameon=False, loc="upper left")
    money_axis(ax)
    money_axis(ax, "y")


def interval_plot(
    table: pd.DataFrame, column: str, label: str, marked: Array, mark: str, *, log: bool = False
) -> Figure:
    """A row for each estimate and its interval, against no difference. Open ends leave the axes."""
    figure, (ax,) = panels(height=1.3 + 0.3 * len(table))
    values, neutral = table[[column, "lower", "upper"]].to_numpy(), float(log)
    shown = np.r_[values[np.isfinite(values) & ((values > 0) | (not log))], neutral]
    margin = 0.08 * np.ptp(shown) or 1.0
    ends = (
        (shown.min() / 1.2, shown.max() * 1.2)
        if log
        else (shown.min() - margin, shown.max() + margin)
    )
    values, rows = np.clip(values, *ends), np.arange(len(table))
    for chosen, colour, shape, name in ((~marked, BLUE, "o", None), (marked, RED, "D", mark)):
        if chosen.any():
            ax.hlines(rows[chosen], *values[chosen, 1:].T, color=colour)
            ax.plot(values[chosen, 0], rows[chosen], shape, color=colour, label=name)
    ax.axvline(neutral, color=GREY, linewidth=1, zorder=1)
    if log:
        ax.set_xscale("log")
        ax.set_xlim(ends)
        money_axis(ax)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set(xlim=ends, ylim=(len(table) - 0.5, -0.5), xlabel=f"{label}\n(95% intervals)")
    ax.set_yticks(rows, [plotting.literal(name) for name in table.index])
    figure.set_figwidth(min(12, 5.5 + 0.08 * max(len(str(name)) for name in table.index)))
    if marked.any():
        figure.legend(frameon=False, loc="outside upper right")
    return figure


def backtest_plot(forecasts: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """Each model's probability integral transforms against the uniform, and its pinball loss."""
    figure, (left, right) = panels(2)
    colours = [*(COLOURS * len(table))[: len(table) - 2], GREY, "black"]
    styles = [*"-" * (len(table) - 2), "--", ":"]
    for name, colour, style in zip(table.index, colours, styles, strict=True):
        pit = np.sort(forecasts["pit"][forecasts["model"] == name])
        shares = np.arange(len(pit) + 2).clip(max=len(pit)) / len(pit)
        left.step(np.r_[0, pit, 1], shares, style, where="post", color=colour, label=literal(name))
    band = 1.36 / np.sqrt(len(pit))
    left.fill_between([0, 1], [-band, 1 - band], [band, 1 + band], color=GREY, alpha=0.15, lw=0)
    left.set(xlim=(0, 1), ylim=(0, 1), title="Calibration (right within the band)")
    left.set(xlabel="Forecast probability of no more than the total", ylabel="Share of bank-years")
    left.legend(loc="upper left", frameon=False)
    places = np.arange(len(table))[::-1]
    right.hlines(places, table["vs_own_lower"], table["vs_own_upper"], colors=colours)
    right.scatter(table["vs_own"], places, color=colours, zorder=3)
    right.axvline(1, color=GREY, lw=0.8)
    right.set_yticks(places, [literal(name) for name in table.index])
    right.set(ylim=(-0.6, len(table) - 0.4), title="Forecast error (lower is better)")
    right.set_xlabel("Pinball loss over own history's")
    return figure

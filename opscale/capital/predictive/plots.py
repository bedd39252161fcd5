"""The forecast's plots. Import this module late."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from opscale._typing import Array
from opscale.estimation.plotting import BLUE, GREY, ORANGE, RED, literal, money_axis, panels

_MOST_NAMED = 30
AHEAD, ASSESSED, PAST = "Forecast", "With the assessments", "At the sizes and years of own losses"
_STYLES: dict[str, dict[str, Any]] = {
    AHEAD: {"color": BLUE},
    ASSESSED: {"color": ORANGE, "ls": "--"},
    PAST: {"color": "black", "ls": ":", "lw": 1},
}


def return_level_plot(
    periods: Array,
    curves: Mapping[str, Array],
    own: Array,
    exposure: float,
    experts: Mapping[str, Mapping[float, float]],
) -> Figure:
    """Single losses against their return periods. ``own`` are sorted, from ``exposure`` years."""
    figure, (ax,) = panels()
    for name, losses in curves.items():
        ax.plot(periods, losses, label=name, **_STYLES[name])
    seen = exposure / np.arange(len(own), 0, -1)
    if (seen >= 1).any():
        ax.plot(seen[seen >= 1], own[seen >= 1], "o", color="black", ms=4, label="Own losses")
    for (name, points), marker in zip(experts.items(), cycle("Ds^vP"), strict=False):
        ax.plot(
            list(points),
            list(points.values()),
            marker,
            color=RED,
            label=literal(f"Experts: {name}"),
        )
    ax.set(xscale="log", xlabel="Return period, years", ylabel="Single loss", title="Return levels")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda years, _: f"{years:,g}"))
    ax.legend(loc="lower right", frameon=False)
    money_axis(ax, "y")
    return figure


def standing_plot(standing: pd.DataFrame, effects: pd.DataFrame) -> Figure:
    """The peers' factors in rising order, and the target's with its interval."""
    shown = standing.dropna(subset="factor")
    figure, axes = panels(len(shown))
    titles = {"frequency": "Number of losses", "severity": "Size of losses"}
    for ax, (name, own) in zip(axes, shown.iterrows(), strict=True):
        peers = effects[name].dropna().sort_values()
        place = 1 + int((peers < own["factor"]).sum())
        places = np.arange(1, len(peers) + 1)
        places += places >= place
        ax.axhline(1, color=GREY, lw=0.8)
        ax.plot(places, peers, "o", color=BLUE, ms=3, alpha=0.7, label="Peers")
        spread = np.maximum([[own["factor"] - own["lower"]], [own["upper"] - own["factor"]]], 0)
        ax.errorbar(place, own["factor"], spread, fmt="D", color=RED, capsize=4, label="The target")
        ax.set(title=titles[str(name)], xlabel="Banks, in rising order")
        ax.set_ylabel("Multiple of a peer of its size")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if 0 < len(peers) <= _MOST_NAMED and peers.index.dtype.kind != "i":
            ax.set_xticks(places, [literal(bank) for bank in peers.index], rotation=90, size=7)
        low, high = min([own["lower"], *peers]), max([own["upper"], *peers])
        ax.set_ylim(min(low / 1.1, 0.45), max(high * 1.1, 2.2))
        money_axis(ax, "y")
    axes[0].legend(loc="upper left", frameon=False)
    return figure

"""The report's own plots. The rest come from the results that it shows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from opscale._typing import Array
from opscale.data.checks import numbers
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import InputError, collect
from opscale.estimation import plotting
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.study.outcome import Outcome

LEVELS = (0.5, 0.9, 0.99)
_SIZES, _MOST_POINTS = 7, 5000


def fitted_quantiles(fit: Any, size: str, sizes: Array) -> tuple[Array, float | None]:
    """A row of quantiles of a loss for each size, and the threshold that they are given.

    Those of a distribution are for the losses' median threshold and year, so that they can be set
    beside the losses. A method without one has the quantiles of its scaled losses.
    """
    losses, levels = fit.require_data(), np.array(LEVELS)
    if not isinstance(fit, DistributionalFit):
        scaled = (fit.scale(losses, {size: x}) for x in sizes)
        rows = [
            np.quantile(s["amount"], levels, weights=weights_of(s), method="inverted_cdf")
            for s in scaled
        ]
        return np.array(rows), None
    threshold = float(np.quantile(thresholds_of(losses), 0.5, method="lower"))
    trend = getattr(getattr(fit, "structure", None), "trend", False)
    when = {"year": float(losses["year"].median())} if trend else {}
    rows = [fit.distribution({size: x} | when, threshold).ppf(levels) for x in sizes]
    return np.array(rows), threshold


def losses_against_size(outcome: Outcome, size: str) -> Figure:
    """The external losses against their banks' size, with the threshold and fitted quantiles."""
    figure, (ax,) = plotting.panels(height=4.2)
    figure.set_figwidth(9.2)
    losses, ours = outcome.fit.require_data(), outcome.inputs.latest.get(size, {})
    targets = list(ours.values()) if isinstance(ours, Mapping) else [ours]
    x, y, floors = numbers(losses, size), losses["amount"].to_numpy(), thresholds_of(losses)
    shown = np.lexsort((x, y))[plotting.thinned(len(y), _MOST_POINTS)]
    label = "External losses" if len(shown) == len(y) else f"{len(shown):,} of the external losses"
    ax.plot(x[shown], y[shown], ".", color=plotting.GREY, alpha=0.35, ms=3.5, mew=0, label=label)
    if floors.min() == floors.max() > 0:
        ax.axhline(floors[0], color="black", lw=1, label=f"Threshold, {money(floors[0])}")
    elif len(cut := shown[floors[shown] > 0]):
        ax.plot(x[cut], floors[cut], "_", color="black", ms=4, label="Their thresholds")
    sizes = np.geomspace(min([x.min(), *targets]), max([x.max(), *targets]), _SIZES)
    try:
        with collect(quiet=True):  # the scaling has already warned of a target beyond the data
            curves, given = fitted_quantiles(outcome.fit, size, sizes)
    except InputError:
        ax.set_title("The fit gives no quantiles by this size alone", size="medium")
    else:
        kind = "Scaled losses'" if given is None else "Fitted"
        for level, curve, style in list(zip(LEVELS, curves.T, ("-", "--", ":"), strict=True))[::-1]:
            ax.plot(sizes, curve, style, color=plotting.BLUE, label=f"{kind} {level:.0%} point")
    for place, at in enumerate(targets):
        ax.axvline(at, color=plotting.RED, lw=1, label=None if place else "The target's size")
    if (internal := outcome.inputs.internal) is not None and len(targets) == 1:
        own = np.sort(internal["amount"][internal["amount"] >= floors.min()].to_numpy())
        own = own[plotting.thinned(len(own))]
        if len(own):
            ax.plot(targets * len(own), own, "_", color=plotting.RED, ms=9, label="Its own losses")
    ax.set(xlabel=plotting.literal(size.replace("_", " ").capitalize()), ylabel="Loss")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    plotting.money_axis(ax)
    plotting.money_axis(ax, "y")
    return figure


def before_and_after(scaled: pd.DataFrame) -> Figure:
    """The external losses as recorded and as scaled, and each loss's factor."""
    figure, (left, right) = plotting.panels(2)
    for prefix, label, colour in (
        ("original_", "As recorded", plotting.ORANGE),
        ("", "Scaled to the target", plotting.BLUE),
    ):
        amounts, weights = (scaled[prefix + name].to_numpy() for name in ("amount", "weight"))
        values, shares = plotting.positions(amounts, weights)
        left.plot(values, 1 - shares, color=colour, label=label, linestyle="--" if prefix else "-")
    left.set(xlabel="Loss", ylabel="Share of losses that are larger", yscale="log")
    left.set_title("Before and after scaling")
    left.legend(frameon=False)
    plotting.money_axis(left)
    factors = (scaled["amount"] / scaled["original_amount"]).to_numpy()
    edges = np.geomspace(factors.min() / 1.05, factors.max() * 1.05, 31)
    right.hist(factors, edges, color=plotting.BLUE)
    right.set(xlabel="Factor", ylabel="Losses", title="Scaling factors")
    plotting.money_axis(right)
    return figure

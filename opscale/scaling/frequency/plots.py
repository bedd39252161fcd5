"""The diagnostic plot of a count regression. Matplotlib is slow to import, so import this late."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from opscale._typing import Array
from opscale.estimation import plotting


def counts_plot(counts: Array, weights: Array, means: Array, expected: list[Array]) -> Figure:
    """Observed against fitted counts. ``expected`` is the number of periods with 0, 1, 2, ..."""
    values = np.arange(len(expected))
    figure, (left, right) = plotting.panels(2)
    seen = [weights[counts == value].sum() for value in values]
    left.bar(values, seen, color=plotting.BLUE, alpha=0.5, label="Observed")
    left.plot(values, expected, "o-", color=plotting.RED, markersize=4, label="Fitted")
    left.set(xlabel="Losses in a period", ylabel="Periods", title="Counts")
    left.legend(frameon=False)
    bins = np.array_split(np.argsort(means), min(10, len(means)))
    fitted, observed = (np.array([x[rows].mean() for rows in bins]) for x in (means, counts))
    plotting.diagonal(right, fitted, observed)
    right.plot(fitted, observed, "o", color=plotting.BLUE)
    right.set(xlabel="Fitted mean count", ylabel="Observed mean count", title="By tenth")
    return figure

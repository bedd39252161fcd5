"""The report's own plot, and any plot as a picture inside the page."""

from __future__ import annotations

import base64
import io

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from opscale.estimation import plotting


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


def embedded(figure: Figure) -> str:
    """A figure as the address of a picture that needs no file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()

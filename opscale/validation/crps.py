"""A proper score for scaled losses, taken as a forecast of a bank's real ones."""

from __future__ import annotations

import numpy as np

from opscale._typing import Array
from opscale.data.losses import logs
from opscale.severity.sample import Sample
from opscale.validation.samples import SLACK

_AT_RISK = 30  # losses that must be at risk for their hazard to be used
_EXTENSION_STEPS = 50


def ranked_probability_score(
    forecast: Sample, threshold: float, amounts: Array
) -> tuple[Array, Array]:
    """The CRPS of each log amount, given that it is at or above a threshold. Lower is better.

    The forecast is the product-limit estimate from scaled losses. Its own sampling variance is
    taken off, as in Ferro's (2014) fair score, so a method does not lose merely because it leaves
    fewer losses at risk.

    Returns
    -------
    scores, extended : ndarray
        The scores, and whether each amount lies below where the scaled losses reach.
    """
    y = np.log(amounts)
    if forecast.amounts[-1] < threshold * (1 - SLACK):
        return y - np.log(threshold), np.ones(len(y), dtype=bool)
    kept = forecast.take(forecast.amounts >= threshold * (1 - SLACK))
    anchor = _anchor(kept, threshold)
    knots, survival, variance = _product_limit(kept.take(kept.amounts >= anchor * (1 - SLACK)))
    if anchor > threshold * (1 + SLACK) and threshold > 0:
        knots, survival, variance = _extended(
            knots, survival, variance, *logs(np.r_[threshold, anchor])
        )
    widths = np.diff(knots)
    below = np.r_[0, np.cumsum((1 - survival[:-1]) ** 2 * widths)]
    above = np.r_[np.cumsum((survival[:-1] ** 2 * widths)[::-1])[::-1], 0]
    outside = np.abs(y - np.clip(y, knots[0], knots[-1]))
    scores = np.interp(y, knots, below + above) + outside - variance[:-1] @ widths
    return scores, amounts < anchor * (1 - SLACK)


def _anchor(sample: Sample, threshold: float) -> float:
    """The lowest amount from the threshold upward at which enough losses are at risk."""
    starts = np.sort(np.maximum(sample.thresholds, threshold))
    at_risk = np.searchsorted(starts, starts * (1 + SLACK), side="right")
    at_risk -= np.searchsorted(sample.amounts, starts * (1 - SLACK))
    return float(starts[np.argmax(at_risk >= min(_AT_RISK, at_risk.max()))])


def _product_limit(sample: Sample) -> tuple[Array, Array, Array]:
    """Log amounts, and just after each the survival function and its Greenwood variance."""
    weights = sample.weights / sample.weights.max()
    total, squares = (np.maximum(sample.at_risk(w), w) for w in (weights, weights**2))
    hazards, others = weights / total, total - weights
    # A loss that is alone at risk must not end the distribution while larger ones follow.
    alone = sample.at_risk(np.ones(len(sample))) < 1.5
    hazards[alone], others[alone] = 0.5, np.inf
    survival = np.cumprod(1 - hazards)
    survival[-1] = 0.0
    others_spread = np.minimum((squares - weights**2) / np.maximum(others**2, 1e-300), 1)
    variance = survival**2 * np.cumsum(hazards**2 * (1 + others_spread))
    return np.log(sample.amounts), survival, np.minimum(variance, survival * (1 - survival))


def _extended(
    knots: Array, survival: Array, variance: Array, floor: float, anchor: float
) -> tuple[Array, Array, Array]:
    """Extend the distribution below the anchor as a Pareto, with its lowest quarter's hazard."""
    last = int(np.argmax(survival <= 0.75))
    exposure = np.r_[1, survival[:last]] @ np.diff(np.r_[anchor, knots[: last + 1]])
    hazard = (1 - survival[last]) / max(exposure, 1e-9)
    edges = np.linspace(floor, anchor, _EXTENSION_STEPS + 1)
    left = np.exp(-hazard * (edges[1:] - floor))
    return (
        np.r_[(edges[1:] + edges[:-1]) / 2, knots],
        np.r_[left, left[-1] * survival],
        np.r_[np.zeros(_EXTENSION_STEPS), left[-1] ** 2 * variance],
    )

"""Checks that let the data contradict a scaling fit, whatever its method."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import distinct_banks
from opscale.data.losses import effective_size, thresholds_of, weights_of
from opscale.errors import (
    DominantBankWarning,
    ImplausibleScalingWarning,
    TailFitWarning,
    ThresholdWarning,
    collect,
    warn,
)
from opscale.estimation.results import Estimate
from opscale.estimation.summary import money

_LEVEL = 0.01  # of each test, so that a warning's several tests stay below 5% together
# By tail probability, the ratio of observed to expected losses that matters in any sample size.
_MATERIAL_RATIO = {0.01: 1.5, 0.1: 1.2}
_MATERIAL_SHIFT = 0.05  # of the elasticity
_ENOUGH_ROWS = 10_000  # to show any material misfit
_FEWEST_ABOVE = 30  # losses above the higher threshold
_MOST_GROWTH = 10.0  # of the largest loss under scaling
_MOST_ABOVE_SIZE = 0.002  # of the scaled losses: a heavy tail alone puts a few above the assets

_checking: ContextVar[bool] = ContextVar("checking", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip `check_fit` in a block that refits a model many times."""
    token = _checking.set(False)
    try:
        yield
    finally:
        _checking.reset(token)


def check_fit(fit: Any) -> None:
    """Warn of a dominant bank, and once of whatever shows that the model does not fit."""
    if not _checking.get():
        return
    losses = fit.require_data()
    clusters = np.arange(len(losses))
    if "bank" in losses and losses["bank"].notna().all():
        codes, names = distinct_banks(losses)
        if len(names) > 1:
            clusters = codes
            _check_dominance(np.bincount(codes), names)
    if not fit.converged:
        return
    with collect(quiet=True), np.errstate(all="ignore"):
        rows, tail, shift = _systematic_sample(losses, fit.covariates), "", ""
        part = fit if len(rows) == len(losses) else replace(fit, data=losses.iloc[rows])
        size = next(iter(part.size_columns), None)
        estimate = part.elasticity(size) if size else None
        if hasattr(part, "log_exceedance"):
            logq = part.log_exceedance()
            tail = _tail_misfit(logq, weights_of(part.data), clusters[rows])
            if size and estimate:
                shift = _threshold_shift(fit, rows, logq, clusters, size, estimate)
    also = "".join(f" {finding}" for finding in (shift, tail) if finding)
    if estimate and estimate.lower > 1:
        warn(
            ImplausibleScalingWarning(
                f"The elasticity of {size} is {_with_interval(estimate)}, wholly above 1: losses "
                f"would grow faster than the bank, and scaled ones can exceed its assets.{also} "
                "This usually comes from a mix of routine and major losses. Raise the threshold, "
                "or add the kind of loss to the formula, before you use this scaling."
            )
        )
    elif shift:
        warn(
            ThresholdWarning(
                f"{also.strip()} The size effect does not hold for the large losses, which set "
                "capital. Refit from the higher threshold, and report both results."
            )
        )
    elif tail:
        warn(
            TailFitWarning(
                f"{tail} Raise the threshold or try another family before you rely on the model's "
                "high quantiles."
            )
        )


def check_scaled(fit: Any, losses: pd.DataFrame, scaled: pd.DataFrame) -> None:
    """Warn of scaled losses that are absurd beside the data or the target's size."""
    if not len(scaled):
        return
    amounts, known = scaled["amount"].to_numpy(), losses if fit.data is None else fit.data
    largest, top = max(known["amount"].max(), losses["amount"].max()), amounts.max()
    finding = ""
    # A size is an amount in the losses' unit, rather than staff or millions, if it bounds them.
    sizes = [c for c in fit.size_columns if (known["amount"] < known[c]).mean() > 0.99]
    if sizes:
        size = max(sizes, key=lambda name: known[name].median())
        above = amounts > scaled[size].to_numpy(float)
        if above.mean() > _MOST_ABOVE_SIZE or (amounts[above] > 2 * largest).any():
            finding = (
                f"Scaling puts {above.sum():,} of {len(above):,} losses above the target's {size}, "
                f"the largest at {money(amounts[above].max())}."
            )
    # A few losses alone do not show how large a loss can be.
    if not finding and top > _MOST_GROWTH * largest and (fit.data is not None or len(known) >= 100):
        finding = (
            f"The largest scaled loss, {money(top)}, is {top / largest:,.0f} times the largest "
            "in the data."
        )
    if finding:
        earlier = (w for w in fit.warnings if isinstance(w, ImplausibleScalingWarning))
        message = (
            f"{finding} Check the target's size and its unit. If they are right, the model is "
            "stretched beyond its data: refit from a higher threshold, or to banks more like the "
            "target, before you use these losses."
        )
        warn(next(earlier, ImplausibleScalingWarning(message)))


def _with_interval(estimate: Estimate) -> str:
    return f"{estimate.value:.2f} ({estimate.lower:.2f} to {estimate.upper:.2f})"


def _systematic_sample(losses: pd.DataFrame, covariates: list[str]) -> Array:
    """Every row, or in a large table rows that are evenly spaced in the order of the amounts."""
    step, amounts = len(losses) // _ENOUGH_ROWS, losses["amount"].to_numpy()
    if step < 2:
        return np.arange(len(losses))
    order = np.argsort(amounts)
    if not np.diff(amounts[order]).all():  # the order of rows must not break the ties
        names = [c for c in (*covariates, "bank", "year", "threshold", "weight") if c in losses]
        order = np.lexsort([*(pd.factorize(losses[c], sort=True)[0] for c in names), amounts])
    return np.sort(order[step // 2 :: step])


def _check_dominance(counts: Array, names: list[str]) -> None:
    share = counts.max() / counts.sum()
    # Among few banks, their sizes alone give the largest a large share.
    if share > np.clip(1.7 / np.sqrt(len(counts)), 0.2, 0.9):
        warn(
            DominantBankWarning(
                f"One bank of {len(counts):,}, {names[counts.argmax()]!r}, has {share:.0%} of "
                "the losses, so the fit largely describes that bank. Refit without it, or from a "
                "threshold that leaves it fewer, and compare."
            )
        )


def _tail_misfit(logq: Array, weights: Array, clusters: Array) -> str:
    """What exact binomial tests at the design's effective size find (Korn and Graubard, 1998)."""
    n, groups = len(logq), max(len(np.unique(clusters)), 2)
    deflation = (special.ndtri(_LEVEL) / special.stdtrit(groups - 1, _LEVEL)) ** 2
    for expected, material in _MATERIAL_RATIO.items():
        above = logq < np.log(expected)
        share, size = weights @ above / n, effective_size(weights)
        totals = np.bincount(clusters, weights * (above - share)) / n
        if totals @ totals > 0:
            size = min(size, share * (1 - share) / (totals @ totals))
        k, rest = deflation * size * share, deflation * size * (1 - share)
        many = share > expected * material and special.betainc(k, rest + 1, expected) < _LEVEL
        few = share < expected / material and special.betaincc(k + 1, rest, expected) < _LEVEL
        if many or few:
            effect = "understates" if many else "overstates"
            return (
                f"The fitted {1 - expected:.0%} point is exceeded by {100 * share:.2g}% of the "
                f"losses, not {expected:.0%}, so the model {effect} large losses."
            )
    return ""


def _threshold_shift(
    fit: Any, rows: Array, logq: Array, clusters: Array, size: str, estimate: Estimate
) -> str:
    """The elasticity in the largest quarter of some rows, if it contradicts the fit's.

    A refit on a quarter of the rows often leaves the interval by chance. So it is made only if
    those rows reject the fit, which also keeps the check cheap.
    """
    losses = fit.require_data()
    amounts = losses["amount"].to_numpy()
    quartile = np.quantile(amounts[rows], 0.75, method="lower")
    rows, logq = (values[amounts[rows] > quartile] for values in (rows, logq))
    if len(rows) < _FEWEST_ABOVE or not np.isfinite(estimate.upper - estimate.lower):
        return ""
    # Halfway to the next amount, so that rounded amounts do not pile up on the threshold.
    threshold = quartile * np.sqrt(amounts[rows].min() / quartile)
    upper = losses.iloc[rows]
    floors = np.maximum(thresholds_of(upper), threshold)
    excess = replace(fit, data=upper.assign(amount=floors)).log_exceedance() - logq
    if not _rejects(excess, np.log(upper[size].to_numpy(float)), weights_of(upper), clusters[rows]):
        return ""
    refitter = fit.refitter()
    values = refitter.guarded(refitter.above, upper.assign(threshold=floors), rows)
    higher = fit.elasticity_of(size)(refitter.as_fit(values))
    if estimate.lower <= higher <= estimate.upper or abs(higher - estimate.value) < _MATERIAL_SHIFT:
        return ""
    return (
        f"The elasticity moves from {_with_interval(estimate)} to {higher:.2f} when the threshold "
        f"rises to {money(threshold)}."
    )


def _rejects(excess: Array, sizes: Array, weights: Array, clusters: Array) -> bool:
    """Whether residuals are not standard exponential, in mean, in spread or across sizes."""
    sizes = sizes - np.average(sizes, weights=weights)
    sizes = sizes / (np.sqrt(np.average(sizes**2, weights=weights)) or 1.0)
    critical = -special.stdtrit(max(len(np.unique(clusters)) - 1, 1), _LEVEL / 2)
    # Under the model each of these has a mean of 0 and a variance of 1.
    for moment in (excess - 1, excess**2 / 2 - 2 * excess + 1, (excess - 1) * sizes):
        totals = np.bincount(clusters, weights * (moment - np.average(moment, weights=weights)))
        if abs(weights @ moment) > critical * np.sqrt(max(totals @ totals, weights @ weights)):
            return True
    return False

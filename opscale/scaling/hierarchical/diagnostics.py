"""Warnings that belong to the hierarchical model: its sample, priors, curve and counts."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.losses import effective_size
from opscale.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    ModelWarning,
    TailFitWarning,
    listing,
    warn,
)
from opscale.estimation.summary import money
from opscale.scaling.hierarchical.model_selection import (
    CLEAR_CURVE,
    CURVE_STATISTIC,
    Candidate,
    Choice,
)
from opscale.scaling.hierarchical.panel import COUNT
from opscale.scaling.hierarchical.penalised import Mode, Penalty
from opscale.scaling.hierarchical.severity import Losses
from opscale.scaling.reporting_curve import log_reported
from opscale.scaling.truncated.specification import quick_family

MOSTLY_PRIOR, _WEAKLY_KNOWN = 1 / 3, 0.1  # weights of the prior in the elasticity
_MOST_TIED = 0.2  # of the losses at one amount


def _size(candidate: Candidate) -> tuple[Penalty | None, float]:
    """The prior of the first size's elasticity, and that elasticity."""
    for one in candidate.mode.penalties:
        if one.name.startswith("elasticity of "):
            return one, float(one.rows[0] @ candidate.mode.values)
    return None, np.nan


def review(
    choice: Choice, jacobian: float, least_reported: float, reporting: object
) -> tuple[pd.DataFrame, float]:
    """Warn of what shaped the severity. Give the table of specifications and the prior's weight."""
    chosen, (prior, elasticity), weight = choice.chosen, _size(choice.chosen), np.nan
    if not chosen.mode.converged:
        warn(
            ConvergenceWarning(
                "The severity has no posterior mode that could be found, so the estimates cannot "
                "be trusted. Raise the threshold, simplify the formulas, or name another family."
            )
        )
    elif prior is not None:
        row, mode = prior.rows[0], chosen.free or chosen.mode
        weight = min(float(row @ mode.covariance("classical") @ row) / prior.sd**2, 1.0)
        if weight > MOSTLY_PRIOR:
            warn(
                IdentificationWarning(
                    f"The prior has a weight of {weight:.0%} in the {prior.name} "
                    f"({elasticity:.2f}, from a prior of {prior.mean:g} give or take {prior.sd:g})"
                    ": the losses are too few, or too close to Pareto, to show a size effect. "
                    "Try another prior, and report the range."
                )
            )
        elif weight > _WEAKLY_KNOWN and elasticity < 0 < prior.mean:
            warn(
                IdentificationWarning(
                    f"The {prior.name} is negative ({elasticity:.2f}) and poorly determined, so "
                    "losses grow when they are scaled to a smaller bank. Losses that are few, or "
                    "close to Pareto, give such noise. Use the fitted distribution in place of the "
                    "scaled losses, or a narrower prior, and report the range."
                )
            )
    _review_curve(choice, least_reported, reporting is True)
    rows = {
        str(c.specification): {
            "llf": c.mode.llf - jacobian,
            "elasticity": _size(c)[1],
            "reported": c.reported_share,
            "outcome": "chosen" if c is chosen else "not used" if c.mode.converged else "no mode",
        }
        for c in choice.candidates
    }
    return pd.DataFrame.from_dict(rows, orient="index"), weight


def _review_curve(choice: Choice, least_reported: float, forced: bool) -> None:
    biased = choice.candidates[-1]
    if not biased.specification.estimated:
        if biased.curve and biased.reported_share > 0.999:
            warn(
                ModelWarning(
                    "The fixed reporting curve has no effect on these losses. Its first number is "
                    "an amount in plain currency units, not a log: check it."
                )
            )
        return
    theirs, plain = _size(biased)[1], _size(choice.plain)[1]
    both = f" The elasticity is {theirs:.2f} with it and {plain:.2f} without." * int(
        np.isfinite(plain)
    )
    found = (
        f"says that {100 * biased.reported_share:.2g}% of the losses above the threshold were "
        f"reported (likelihood-ratio statistic {choice.statistic:.1f})"
    )
    if biased is choice.chosen:
        weak = forced and (
            choice.statistic <= CURVE_STATISTIC or biased.reported_share < least_reported
        )
        advice = (
            "The data gives it little support, and without real reporting bias it understates "
            "large losses. Keep it only on outside evidence."
            if weak
            else "It makes the typical loss smaller and the frequency higher. If the source "
            "records every loss, switch the curve off."
        )
        warn(ModelWarning(f"A reporting curve moves the answer: it {found}.{both} {advice}"))
    elif choice.competing is not None:
        warn(
            ModelWarning(
                "The data cannot tell the fitted heavy tail from a reporting curve, which "
                f"{found}.{both} The slopes' intervals allow for both. If the source is known to "
                "miss smaller losses, switch the curve on."
            )
        )
    elif choice.statistic > CLEAR_CURVE and biased.mode.converged:
        warn(
            ModelWarning(
                f"A reporting curve fits better but was not used, because it {found}, which is "
                f"implausible.{both} It more likely stands in for a shape that no family has: "
                "treat the size effect as less certain than its interval says."
            )
        )


def review_sample(losses: Losses) -> None:
    """Warn of ties and weights that leave far less information than the likelihood assumes."""
    n, tied = len(losses.y), np.unique(losses.y, return_counts=True)[1].max()
    if tied > max(_MOST_TIED * n, 5):
        warn(
            DataWarning(
                f"{tied / n:.0%} of the losses share one amount, but the model takes amounts as "
                "exact, so its shape and size effect are distorted. Use unrounded amounts, or a "
                "threshold above that amount."
            )
        )
    if (size := effective_size(losses.weights)) < n / 10:
        warn(
            DataWarning(
                f"The weights give the {n:,} losses an effective sample size of {size:,.0f}, so a "
                "few losses set the fit and its intervals are too narrow. Check the weights, or "
                "cap the largest."
            )
        )


def review_effects(chosen: Candidate, effects: Array) -> None:
    """Warn if the rows' estimated bank effects have absorbed the losses' own upper tail."""
    losses, family = chosen.losses, quick_family(chosen.specification.family)
    likelihood, x = chosen.mode.likelihood, chosen.mode.x
    location, spread, *shape = (
        block.basis @ x[part] if i < 2 else x[part][0]
        for i, (block, part) in enumerate(zip(likelihood.blocks, likelihood.parts, strict=True))
        if i < len(family.parameters)
    )
    eta = (location + effects, spread, *shape, *chosen.curve)
    with np.errstate(all="ignore"):
        beyond, recorded = (
            log_reported(family, t, *eta) if chosen.curve else family.above(t, *eta)
            for t in (losses.y, losses.t)
        )
    share = np.average(beyond - recorded < np.log(0.05), weights=losses.weights)
    size = int(effective_size(losses.weights))
    if (
        chosen.mode.converged
        and share < 0.025
        and special.bdtr(int(share * size), size, 0.05) < 1e-3
    ):
        warn(
            TailFitWarning(
                f"Once their banks' estimated effects are taken out, {100 * share:.2g}% of the "
                "losses exceed the fitted 95% point, not 5%, so the scaled losses understate the "
                "tail. The banks may have too few losses each: use the fitted distribution, or "
                "compare with the bank effects switched off."
            )
        )


def review_counts(
    mode: Mode,
    panel: pd.DataFrame,
    losses: pd.DataFrame,
    banks: pd.DataFrame,
    threshold: float,
    remarks: list[str],
) -> None:
    """Warn of what could mislead the frequency, and note what it leaves out."""
    if not mode.converged:
        warn(
            ConvergenceWarning(
                "The frequency has no posterior mode that could be found, so it cannot be "
                "trusted. Remove from the bank table any bank whose losses were not collected, or "
                "simplify the frequency's formula."
            )
        )
    if panel[COUNT].all() and np.exp(-panel[COUNT]).sum() > 5:
        warn(
            DataWarning(
                "Every row of the bank table has a loss. If it lists only such years, the "
                "frequency is overstated: add the years without one."
            )
        )
    outside = np.unique(banks["year"][~banks["year"].between(*losses["year"].agg(["min", "max"]))])
    if len(outside):
        remarks.append(
            f"The frequency leaves out the bank table's years {listing(outside)}, which are "
            "before the first loss or after the last."
        )
    below = int((losses["amount"] < threshold).sum())
    text = (
        f"The thresholds differ, so the frequency counts from the highest, {money(threshold)}, "
        f"which leaves out {below:,} of {len(losses):,} losses."
    )
    if below > 0.8 * len(losses):
        warn(DataWarning(f"{text} If few rows have that threshold, check them or leave them out."))
    elif below:
        remarks.append(text)

"""The warnings of a truncated regression."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale.errors import ConvergenceWarning, IdentificationWarning, ModelWarning, warn
from opscale.estimation.summary import money
from opscale.scaling.truncated.model_selection import CURVE_STATISTIC, Candidate, Choice


def review(choice: Choice, evidence: pd.DataFrame, least_reported: float) -> None:
    """Warn of whatever makes the chosen specification unreliable."""
    chosen, refused = choice.chosen, choice.refused
    if not choice.identified:
        warn(
            IdentificationWarning(
                "The data cannot identify the size effect. Above the threshold the losses are "
                "as good as Pareto, and a Pareto tail looks the same at every scale, so the "
                "intervals are unbounded. Lower the threshold or add data; do not rely on "
                "this scaling."
            )
        )
    elif not chosen.maximum.converged:
        warn(
            ConvergenceWarning(
                "The likelihood has no maximum that could be found, so the estimates cannot be "
                "trusted. Merge levels with very few losses, or simplify the formulas"
                + (", or set reporting=False." if chosen.specification.estimated else ".")
            )
        )
    if (
        chosen.specification.estimated
        and (ratio := choice.best_plain.behind(chosen)) <= CURVE_STATISTIC
    ):
        warn(
            ModelWarning(
                "The data gives little support to the reporting curve that was asked for "
                f"(its likelihood-ratio statistic is {ratio:.1f}). Without real reporting bias, "
                "such a curve understates large losses badly. Keep it only on outside "
                'evidence, and compare with reporting="auto".'
            )
        )
    if refused:
        warn(ModelWarning(_refusal(choice, refused, evidence, least_reported)))
    for candidate in (c for c in (chosen, refused) if c and c.specification.estimated):
        amount, spread = np.exp(candidate.maximum.x[-2:])
        if spread < 0.03 * np.std(candidate.rows.y):
            warn(
                ModelWarning(
                    f"The reporting curve is a step at about {money(amount)}, which suggests "
                    "that losses were recorded only from there. If so, set that threshold."
                )
            )
    if chosen.reported < least_reported:
        warn(
            ModelWarning(
                f"The reporting curve implies that only {chosen.reported:.2%} of the "
                "recordable losses were reported, so a few losses carry nearly all the "
                'weight. It may stand in for a wrong family: compare with reporting="auto".'
            )
        )
    if chosen.specification.curve and chosen.reported > 0.999:
        warn(
            ModelWarning(
                "The fixed reporting curve has no effect on these losses. Its first number is "
                "an amount in plain currency units, not a log: check it."
            )
        )


def _refusal(
    choice: Choice, refused: Candidate, evidence: pd.DataFrame, least_reported: float
) -> str:
    both = "."
    if "elasticity" in evidence:
        theirs, ours = (
            evidence["elasticity"][str(c.specification)] for c in (refused, choice.chosen)
        )
        both = f": it gives an elasticity of {theirs:.2f}, against {ours:.4f} here."
    if refused.reported < least_reported:
        reason = (
            f"It implies that only {100 * refused.reported:.2g}% of the recordable losses "
            "were reported, which is implausible; it more likely stands in for a wrong family."
        )
    else:
        reason = "Its likelihood has no maximum, so its estimates are arbitrary."
    return (
        f"A model with reporting bias fits better (its likelihood-ratio statistic is "
        f"{choice.best_plain.behind(refused):.1f}) but was not used{both} {reason} Treat the "
        "size effect as less certain than its interval says, and see reporting=True."
    )

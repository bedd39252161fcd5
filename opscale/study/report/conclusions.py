"""A study's answer in plain words."""

from __future__ import annotations

import numpy as np

from opscale.estimation.summary import money
from opscale.study.cautions import section_of
from opscale.study.remedies import Reader, reworded
from opscale.study.runner import Outcome


def answer(outcome: Outcome, reader: Reader = "file") -> dict[str, str]:
    """The scaling, whether it validates, and the capital."""
    missing = outcome.missing
    tested = (
        outcome.results.get("conclusion") or f"The scaling was not tested. {missing['validation']}"
    )
    found = {"scaling": _scaling(outcome), "validation": tested, "capital": _capital(outcome)}
    return {topic: reworded(text, reader, section_of(topic)) for topic, text in found.items()}


def target_in_words(outcome: Outcome) -> str:
    """The target, as in ``a bank with assets 446bn``."""
    target = outcome.inputs.target
    if outcome.scaled.attrs.get("tuned_on_internal"):
        return "the location and scale of the internal losses"
    parts = []
    for name in (c for c in target if len(target) == 1 or c not in ("year", "quarter")):
        show = money if target[name].dtype.kind == "f" and name != "year" else str
        ends = dict.fromkeys(map(show, (target[name].min(), target[name].max())))
        parts.append(f"{name} {' to '.join(ends)}")
    return f"a bank with {' and '.join(parts)}"


def _scaling(outcome: Outcome) -> str:
    scaled, estimate = outcome.scaled, outcome.elasticities.get(outcome.label)
    low, middle, high = (scaled["amount"] / outcome.inputs.external["amount"]).quantile([0, 0.5, 1])
    text = (
        f"{len(scaled):,} external losses were scaled to {target_in_words(outcome)}, by the method "
        f"'{outcome.label}'. They were multiplied by between {money(low)} and {money(high)}; the "
        f"median factor is {money(middle)}."
    )
    if estimate is None:
        return text
    if np.isfinite([estimate.lower, estimate.upper]).all():
        return (
            f"{text} The size elasticity is {estimate.value:.4f} (95% interval "
            f"{estimate.lower:.4f} to {estimate.upper:.4f}): at twice the "
            f"{outcome.sizes[outcome.label]}, a typical loss is "
            f"{money(2**estimate.value)} times as large."
        )
    return (
        f"{text} The size elasticity is {estimate.value:.4f}, but the data cannot bound it: do not "
        "rely on this scaling."
    )


def _capital(outcome: Outcome) -> str:
    sources = outcome.results.get("capital")
    if sources is None:
        return f"There is no capital figure. {outcome.missing['capital']}"
    table, result = sources.table, sources.results["scaled"]
    row = table.loc["scaled"]
    interval = ""
    if not np.isnan(row["lower"]):
        interval = (
            f" ({sources.confidence:.0%} interval {money(row['lower'])} to {money(row['upper'])})"
        )
    counted = f" from {money(result.threshold)} upward" if result.threshold else ""
    text = (
        f"With the scaled losses, the {100 * sources.level:.10g}% annual loss is "
        f"{money(row['capital'])}{interval}, at {money(result.cells['frequency'].sum())} losses a "
        f"year{counted}."
    )
    if len(outcome.inputs.target) > 1:
        text += " It is for the target as it is in its last period."
    others = {"internal": "The internal losses alone", "unscaled": "Unscaled external losses"}
    for name, words in others.items():
        if not np.isnan(table["capital"][name]):
            text += f" {words} give {money(table['capital'][name])}."
    figures = outcome.results["severities"]["capital"].dropna()
    if len(figures) > 1:
        low, high = money(figures.min()), money(figures.max())
        text += f" The choice of severity alone moves the first figure between {low} and {high}."
    if outcome.inputs.internal is not None and "validation" in outcome.missing:
        text += (
            " But the scaled and internal losses could not be compared: do not use these figures "
            "until you have checked that both are in one unit (--unit, --internal-unit)."
        )
    return text

"""What was scaled, whether the tests bear it out, and what moved it, for a reader in a hurry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from opscale.estimation.summary import money, p_value
from opscale.scaling.hierarchical.diagnostics import MOSTLY_PRIOR
from opscale.scaling.hierarchical.structure import TREND
from opscale.study.outcome import Outcome
from opscale.study.report.conclusions import target_in_words

_PARTLY_PRIOR = 0.15
_WIDE = 9.0  # the ratio of the ends of an interval that allows a threefold gap either way
_CURVE = "with reporting bias"  # in the name of a specification that has a reporting curve


@dataclass(frozen=True)
class Finding:
    """A question's short answer, with its reason. ``tone`` sets the answer's colour."""

    topic: str
    verdict: str
    tone: Literal["good", "open", "bad", "plain"]
    reason: str


def scaling(outcome: Outcome) -> str:
    """What was scaled, to what, and by how much."""
    external, estimate = outcome.inputs.external, outcome.elasticities.get(outcome.label)
    low, middle, high = (outcome.scaled["amount"] / external["amount"]).quantile([0, 0.5, 1])
    whose = f"{external['bank'].nunique():,} other banks" if "bank" in external else "other banks"
    text = (
        f"{len(external):,} losses of {whose} were restated for {target_in_words(outcome)}, by "
        f"the method '{outcome.label}'. Each was multiplied by a factor between {money(low)} and "
        f"{money(high)}; the median is {money(middle)}."
    )
    if estimate is not None and np.isfinite([estimate.lower, estimate.upper]).all():
        text += (
            f" At twice the {outcome.sizes[outcome.label]}, a typical loss is "
            f"{money(2**estimate.value)} times as large: a size elasticity of {estimate.value:.2f} "
            f"(95% interval {estimate.lower:.2f} to {estimate.upper:.2f})."
        )
    elif estimate is not None:
        text += (
            f" The size elasticity is {estimate.value:.2f}, but the data cannot bound it: do not "
            "rely on this scaling."
        )
    if others := [e.value for k, e in outcome.elasticities.items() if k != outcome.label]:
        ends = " to ".join(dict.fromkeys(f"{x:.2f}" for x in (min(others), max(others))))
        text += f" By the other scaling method{'s' * (len(others) > 1)} it is {ends}."
    if (trend := yearly_trend(outcome.fit)) is not None:
        text += (
            f" The factors include a trend of {np.expm1(trend):+.1%} a year in the size of "
            f"losses, which is not carried beyond {outcome.fit.structure.years[1]}."
        )
    return text


def yearly_trend(fit: Any) -> float | None:
    """The change of a log loss in a year, if the model has a trend."""
    key = "location", TREND
    return fit.params[key] / 10 if key in fit.params.index else None


def checks(outcome: Outcome) -> list[Finding]:
    """The test against the bank's own losses, the backtest, and the comparison with peers."""
    return [_own_losses(outcome), _backtest(outcome), *_peers(outcome)]


def _own_losses(outcome: Outcome) -> Finding:
    topic, check = "Own losses", outcome.results.get("validation")
    if check is None:
        given = outcome.inputs.internal is not None
        reason = (
            "They could not be compared with the scaled ones."
            if given
            else "The study was given none."
        )
        return Finding(topic, "Not tested", "bad" if given else "open", reason)
    n, evidence = check.n_internal, f"(p-value {p_value(check.pvalue)})"
    compared = f"The {n:,} that could be compared"
    if check.verdict == "inconsistent":
        way = "smaller" if "they are larger" in check.conclusion else "larger"
        reason = f"{compared} are on the whole {way} than the scaled losses {evidence}."
        return Finding(topic, "No", "bad", reason)
    reason = f"{compared} show no clear difference from the scaled losses {evidence}."
    if "agreement is no evidence" in check.conclusion:
        reason += " But they shaped the scaling, so that is no evidence for it."
        return Finding(topic, "No evidence", "open", reason)
    errors = {"small": check.detectable_understatement, "large": check.detectable_overstatement}
    missed = [
        f"up to {money(round(factor, 1))} times too {way}"
        if np.isfinite(factor)
        else f"far too {way}"
        for way, factor in errors.items()
    ]
    reason += f" The test could miss scaled losses that are {', or '.join(missed)}."
    if check.verdict == "consistent":
        return Finding(topic, "Yes", "good", reason)
    return Finding(topic, "Cannot tell", "open", reason)


def _backtest(outcome: Outcome) -> Finding:
    topic, test = "Backtest", outcome.results.get("backtest")
    if test is None:
        failed = any(stage == "backtest" for stage, _ in outcome.warnings)
        reason = (
            "The data could not support one."
            if failed
            else outcome.why_missing().get("backtest", "The study did not ask for one.")
        )
        return Finding(topic, "Not tested", "open", reason)
    row, tail = test.table.loc[outcome.label], test.exceedances.loc[outcome.label, 0.99]
    rivals = {"own": "each bank's own history", "assets": "peers' losses in proportion to size"}
    words = {
        rival: "better than"
        if row[f"vs_{key}_upper"] < 1
        else "worse than"
        if row[f"vs_{key}_lower"] > 1
        else "about as well as"
        for key, rival in rivals.items()
    }
    hows = set(words.values())
    against = ", and ".join(f"{how} {rival}" for rival, how in words.items())
    against = f"{hows.pop()} both {' and '.join(words)}" if len(hows) == 1 else against
    reason = (
        f"In {test.nobs:,} forecasts of peers' past years, the method did {against}. Its "
        f"1-in-100-year figure was exceeded in {tail['observed']:.0f} of them, against "
        f"{tail['expected']:.1f} expected. So few years cannot test a rarer figure."
    )
    if any(caution.cause == "backtest" for caution in outcome.cautions):
        fault = "Some level was exceeded clearly too often or too seldom."
        return Finding(topic, "Failed", "bad", f"{reason} {fault}")
    if "worse than" in words.values():
        return Finding(topic, "In part", "open", reason)
    return Finding(topic, "Passed", "good", reason)


def _peers(outcome: Outcome) -> Iterator[Finding]:
    if (peers := outcome.results.get("peers")) is None:
        return
    rows = {"number of losses": peers.frequency.iloc[0], "typical loss": peers.severity.iloc[0]}
    rows = {name: row for name, row in rows.items() if np.isfinite(row["lower"])}
    parts = [
        f"the bank's {name} is {row['ratio']:,.2f} times as large (95% interval "
        f"{row['lower']:,.2f} to {row['upper']:,.2f})"
        for name, row in rows.items()
    ]
    if parts:
        reason = f"Against a typical peer of its size, {' and '.join(parts)}."
        if any(row["verdict"] in ("higher", "lower") for row in rows.values()):
            yield Finding("Among peers", "Differs", "open", reason)
        elif any(row["upper"] > _WIDE * row["lower"] for row in rows.values()):
            yield Finding("Among peers", "Cannot tell", "open", reason)
        else:
            yield Finding("Among peers", "No clear gap", "good", reason)


def influences(outcome: Outcome) -> list[Finding]:
    """What shaped the answer besides the peers' losses."""
    found = [_curve(outcome.fit), _prior(outcome.fit)]
    headline, ahead = outcome.headline, outcome.results.get("forecast")
    if ahead is None or headline is None or headline.source != "forecast":
        return found
    if outcome.inputs.internal is not None:
        frequency, severity = ahead.credibility[["frequency", "severity"]]
        reason = (
            f"It has a weight of {frequency:.0%} in the number of losses and {severity:.0%} in "
            "their size. The rest comes from the peers."
        )
        found.append(Finding("Own record", "Counted", "plain", reason))
    if ahead.assessments:
        verdicts = outcome.results["challenge"]["verdict"]
        reason = (
            f"The figure includes {len(verdicts)} assessed loss{'es' * (len(verdicts) > 1)}, and "
            f"from the data alone it is {money(outcome.results['unassessed'])}."
        )
        if verdicts.str.endswith("model's interval").any():
            above, below = (verdicts.str.startswith(side).sum() for side in ("above", "below"))
            reason += f" Assessed losses above the model's interval: {above}; below it: {below}."
        found.append(Finding("Experts", "Counted", "plain", reason))
    return found


def has_curve(fit: Any) -> bool:
    """Whether a fit corrects for reporting bias. A GAMLSS keeps a curve that it did not use."""
    curve = getattr(fit, "reporting", None)
    return curve is not None and getattr(curve, "detected", True)


def _curve(fit: Any) -> Finding:
    topic, tried = "Reporting curve", getattr(fit, "evidence", None)
    best: dict[bool, float] = {}  # the elasticity of the best fit with a curve, and without
    if tried is not None and "elasticity" in tried:
        tried = tried[tried["outcome"] != "no mode"].dropna(subset=["llf", "elasticity"])
        best = {_CURVE in name: x for name, x in tried.sort_values("llf")["elasticity"].items()}
    if not has_curve(fit):
        reason = "The other banks' losses are taken as fully reported above the threshold."
        if True in best:
            reason += (
                " Allowing for missed ones, which the fit did not choose, would make the "
                f"elasticity {best[True]:.2f}."
            )
        return Finding(topic, "Not used", "good", reason)
    reason = "Smaller losses are taken to be under-reported, and the missed ones are added back."
    if (share := getattr(fit, "reported_share", None)) is not None:
        reason = (
            f"Only {100 * share:.2g}% of the losses above the threshold are taken to be reported, "
            "and the rest are added back."
        )
    if len(best) == 2:
        reason += f" Without the curve, the elasticity is {best[False]:.2f}."
    return Finding(topic, "Moved it", "bad", reason)


def _prior(fit: Any) -> Finding:
    topic, weight = "Priors", getattr(fit, "prior_weight", None)
    if weight is None:
        return Finding(topic, "Not used", "good", "This method has no prior on the size effect.")
    priors, weights = fit.structure.priors, {"the size elasticity": weight}
    parts = [f"{weight:.0%} in the size elasticity"] if np.isfinite(weight) else []
    if priors.shape and ("shape", "Q") in fit.bse:
        # The standard error is never below the posterior's own, so this bounds the weight.
        weights["shape"] = min((fit.bse["shape", "Q"] / priors.shape[1]) ** 2, 1.0)
        parts.append(f"at most {weights['shape']:.0%} in the shape of the tail")
    if not parts:
        reason = "The model has priors, which the appendix lists. Their weight was not measured."
        return Finding(topic, "Not measured", "open", reason)
    reason = f"Prior judgements, as against the data, have a weight of {' and '.join(parts)}."
    if weight > MOSTLY_PRIOR:
        return Finding(topic, "Moved it", "bad", reason)
    if (most := np.nanmax(list(weights.values()))) > MOSTLY_PRIOR:
        return Finding(topic, "May have", "open", reason)
    if most > _PARTLY_PRIOR:
        return Finding(topic, "Somewhat", "open", reason)
    return Finding(topic, "Little", "good", reason)

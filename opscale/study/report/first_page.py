"""The report's first page: the figure, the facts beside it, and the reasons to doubt it."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opscale.data.parsing.column_names import MONEY
from opscale.estimation.summary import money
from opscale.study.cautions import IMPACTS
from opscale.study.outcome import Headline, Outcome
from opscale.study.report.facts import capital_facts
from opscale.study.report.findings import Finding, checks, influences, scaling, yearly_trend

MOST_CAUTIONS = 5
_CAUTION_LENGTH = 270  # in characters, so that five fit the page
_INVALIDATES, _SEVERAL_FOLD, _MODERATE = IMPACTS[:3]
_SEVERAL, _NOTABLE = 3.0, 1.5  # the ratios that count as several-fold and as moderate
_TESTABLE = 0.99  # the highest level that a backtest can say much of
_ROUGH = 0.1  # a relative simulation error that the reader of an interval should know of


@dataclass(frozen=True)
class Fact:
    """A figure to set beside the capital."""

    name: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class FirstPage:
    """What the page says. ``unshown`` counts the cautions for which it has no room."""

    meaning: str
    facts: list[Fact]
    scaling: str
    checks: list[Finding]
    influences: list[Finding]
    cautions: list[tuple[str, str]]
    unshown: int


def first_page(outcome: Outcome) -> FirstPage:
    """The page's content. The study's warnings and the facts' own doubts are ranked together."""
    headline, facts = outcome.headline, capital_facts(outcome)
    warnings = [
        (c.impact, "Under a stress: " * (c.stage == "stress") + c.text()) for c in outcome.cautions
    ]
    ranked = sorted([*warnings, *_doubts(outcome, facts)], key=lambda c: IMPACTS.index(c[0]))
    shown = ranked[:MOST_CAUTIONS]
    return FirstPage(
        brief(outcome.why_missing()["capital"])
        if headline is None
        else " ".join(_meaning(outcome, headline, facts)),
        [] if headline is None else [*_facts(outcome, headline, facts), *_beside(outcome)],
        scaling(outcome),
        checks(outcome),
        influences(outcome),
        [(impact, brief(text)) for impact, text in shown],
        sum(warning not in shown for warning in warnings),
    )


def brief(text: str, length: int = _CAUTION_LENGTH) -> str:
    """As many of a text's first sentences as fit."""
    if len(text) <= length:
        return text
    ends = [end.end() for end in re.finditer(r"\.(?= [A-Z])", text) if end.end() <= length]
    return f"{text[: ends[-1]]} …" if ends else textwrap.shorten(text, length, placeholder=" …")


def _meaning(outcome: Outcome, headline: Headline, facts: dict[str, float]) -> Iterator[str]:
    counted = f" of {money(headline.threshold)} or more" if headline.threshold else ""
    yield (
        f"A year's operational losses{counted} should add up to more than this once in "
        f"{money(1 / (1 - headline.level))} years."
    )
    mean = headline.expected_loss
    cost = f"costs {money(mean)}" if np.isfinite(mean) else "has no finite cost"
    yield f"The average year has {money(headline.frequency)} such losses and {cost}."
    if 0 < facts.get("own_worst_year", 0.0) < mean < np.inf:
        yield "That is above the bank's worst year, since it includes rare, very large losses."
    if headline.source == "forecast" and outcome.inputs.internal is None:
        yield "With no own losses given, it is the figure of a typical bank of this size."
    if headline.source == "calculate":
        yield "It comes from the loss distribution approach, with the scaled losses."
    if (kind := outcome.study.capital.dependence) in ("gaussian", "t"):
        yield f"A {kind.replace('g', 'G')} copula links the kinds of loss."
    if not np.isnan(headline.lower):
        experts = " or wrong experts" * ("challenge" in outcome.results)
        yield f"The interval allows for error in the estimates, not for a wrong model{experts}."
        if headline.source == "forecast":
            error = outcome.results["interval"]["simulation_error"].iloc[0]
            if error > _ROUGH:
                yield f"Its ends come from a simulation, and may be off by {error:.0%}."


def _facts(outcome: Outcome, headline: Headline, facts: dict[str, float]) -> Iterator[Fact]:
    size, internal = outcome.sizes.get(outcome.label), outcome.inputs.internal
    if "share_of_size" in facts and size in MONEY:
        share = f"{money(100 * facts['share_of_size'])}%"
        yield Fact(f"The figure's share of {size.replace('_', ' ')}", share)
    if "own_worst_year" in facts and internal is not None:
        span = " to ".join(dict.fromkeys(f"{y:.0f}" for y in internal["year"].agg(["min", "max"])))
        yield Fact("The bank's own worst year", money(facts["own_worst_year"]), f"of {span}")
    if "peer_worst_year" in facts:
        note = f"in proportion to {size}; of peers at least a tenth as large"
        yield Fact("A peer's worst year, at this size", money(facts["peer_worst_year"]), note)
    if "lowest" in facts:
        count = outcome.results["severities"]["capital"].count() + ("forecast" in outcome.results)
        note = f"{count} ways to find the annual loss, with the same scaling"
        ends = f"{money(facts['lowest'])} to {money(facts['highest'])}"
        yield Fact("Range over methods", ends, note)


def _beside(outcome: Outcome) -> Iterator[Fact]:
    """The figures of whatever else the study asked for."""
    results = outcome.results
    if "basel" in results:
        yield Fact("Basel III's standardised approach", money(results["basel"].capital))
    if (table := results.get("projection")) is not None:
        totals = table["value_at_risk"].groupby("scenario", sort=False).last()
        years = max(len(table.loc["baseline"]) - 1, 1)
        name = f"The {100 * outcome.study.capital.level:.10g}% loss"
        name += f" over {years} years" * (years > 1)
        if len(stresses := totals.drop("baseline")):
            worst = textwrap.shorten(str(stresses.idxmax()), 40, placeholder="…")
            note = f"under '{worst}', against {money(totals['baseline'])} in the baseline"
            yield Fact(f"{name}, stressed", money(stresses.max()), note)
        else:
            yield Fact(name, money(totals["baseline"]))
    if "value_at_risk" in (table := results.get("targets", ())):
        ends = " to ".join(map(money, table["value_at_risk"].iloc[-2:]))
        note = "independent, to perfectly dependent; from the peers alone"
        yield Fact(f"The {len(table) - 2} named targets together", ends, note)


def _impact(ratio: float) -> str:
    return _SEVERAL_FOLD if round(ratio, 1) >= _SEVERAL else _MODERATE


def _doubts(outcome: Outcome, facts: dict[str, float]) -> Iterator[tuple[str, str]]:
    """Reasons for doubt that show only when the stages' results are set side by side."""
    check, headline = outcome.results.get("validation"), outcome.headline
    if check is None and outcome.inputs.internal is not None:
        yield (
            _INVALIDATES,
            "The scaled losses and the bank's own could not be compared. Do not use these figures "
            "until you have checked that both are in one unit.",
        )
    if check is not None and check.verdict == "inconsistent":
        yield (
            _SEVERAL_FOLD,
            "The bank's own losses contradict the scaled ones. Either it is unlike its peers, or "
            "the scaling is wrong.",
        )
    if headline is not None and headline.value_at_risk > 0:
        yield from _capital_doubts(outcome, headline.value_at_risk, facts)
    yield from _trend_doubts(outcome)
    if check is None and outcome.inputs.internal is None:
        yield _MODERATE, "No loss of the bank's own was given, so nothing shows that it is typical."
    if check is not None and check.verdict == "too little data to tell":
        yield (
            _MODERATE,
            "The bank's own losses cannot confirm the scaling: a large error could have passed "
            "their test.",
        )


def _trend_doubts(outcome: Outcome) -> Iterator[tuple[str, str]]:
    if (trend := yearly_trend(outcome.fit)) is None:
        return
    last, middle = outcome.fit.structure.years[1], round(outcome.fit.data["year"].median())
    if (ratio := np.exp(abs(trend) * (last - middle))) >= _NOTABLE:
        way, error = ("larger", "high") if trend > 0 else ("smaller", "low")
        yield (
            _impact(ratio),
            f"Losses are taken at the level of {last}, when the trend makes them {ratio:.1f} times "
            f"{way} than in {middle}, the middle of the data. If that change does not last, the "
            f"answer is too {error}.",
        )


def _capital_doubts(
    outcome: Outcome, capital: float, facts: dict[str, float]
) -> Iterator[tuple[str, str]]:
    if facts.get("lowest") and (spread := facts["highest"] / facts["lowest"]) >= _NOTABLE:
        assessed = " Only the forecast includes the experts' assessments."
        yield (
            _impact(spread),
            f"The methods give from {money(facts['lowest'])} to {money(facts['highest'])} on the "
            f"same losses, a range of {spread:,.1f} times, so the figure depends on the choice."
            + assessed
            * ("without_assessments" in facts),
        )
    own, peer = (facts.get(f"{whose}_worst_year", 0.0) for whose in ("own", "peer"))
    warned = any(caution.cause == "beyond the data" for caution in outcome.cautions)
    if (worst := max(own, peer)) and capital / worst >= _NOTABLE and not warned:
        basis = "assumed shape of the tail" + " and on the experts" * (
            "without_assessments" in facts
        )
        whose = "that any peer had, at this size" if peer > own else "that the bank has had"
        yield (
            _impact(capital / worst),
            f"The figure is {capital / worst:,.1f} times the worst year {whose}. It rests on the "
            f"{basis}, which so few years cannot test.",
        )
    elif not warned and (level := outcome.study.capital.level) > _TESTABLE:
        yield (
            _MODERATE,
            f"No test reaches a level of {100 * level:.10g}%. So far out, the figure rests on the "
            "assumed shape of the tail more than on the data.",
        )
    if peer > capital:
        yield (
            _MODERATE,
            f"A peer's worst year, at this size, is {money(peer)}, above the figure. If "
            "such a year could happen here, the figure may be too low. But taking a smaller "
            "bank's year in proportion overstates it, where losses grow more slowly than size.",
        )

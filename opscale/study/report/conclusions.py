"""A study's answer in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opscale.data.parsing.column_names import MONEY
from opscale.estimation.summary import money
from opscale.scaling.line_sizes import line_columns
from opscale.study.cautions import section_of
from opscale.study.outcome import Outcome
from opscale.study.registry import whole_bank
from opscale.study.remedies import Reader, reworded
from opscale.study.report.facts import capital_facts


def answer(outcome: Outcome, reader: Reader = "file") -> dict[str, str]:
    """The scaling, whether it validates, the capital, and whatever else the study found."""
    missing = outcome.missing
    tested = (
        outcome.results.get("conclusion") or f"The scaling was not tested. {missing['validation']}"
    )
    found = {"scaling": _scaling(outcome), "validation": tested, "capital": _capital(outcome)}
    results = outcome.results
    found |= {name: results[name].conclusion for name in ("backtest", "peers") if name in results}
    others = {
        "challenge": _challenge,
        "projection": _projection,
        "targets": _targets,
        "basel": _basel,
    }
    found |= {name: words(outcome) for name, words in others.items() if name in results}
    return {topic: reworded(text, reader, section_of(topic)) for topic, text in found.items()}


def target_in_words(outcome: Outcome, *, of_capital: bool = False) -> str:
    """The target, as in ``a bank with assets 446bn``, in every period or in the capital's."""
    table = outcome.inputs.target
    if of_capital:
        own = outcome.capital_target
        table = pd.DataFrame([{name: own[name] for name in table if name in own}])
    target, by_line = whole_bank(table), line_columns(table)
    if outcome.scaled.attrs.get("tuned_on_internal"):
        return "the location and scale of the internal losses"
    parts = []
    for name in (c for c in target if len(target) == 1 or c not in ("year", "quarter")):
        show = money if target[name].dtype.kind == "f" and name != "year" else str
        ends = dict.fromkeys(map(show, (target[name].min(), target[name].max())))
        parts.append(f"{name} {' to '.join(ends)}" + " over its business lines" * (name in by_line))
    first = "" if outcome.study.target else f"{next(iter(outcome.inputs.targets))!r}, "
    return f"{first}a bank with {' and '.join(parts)}"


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
    if (headline := outcome.headline) is None:
        return f"There is no capital figure. {outcome.missing['capital']}"
    interval = ""
    if not np.isnan(headline.lower):
        ends = f"{money(headline.lower)} to {money(headline.upper)}"
        interval = f" ({headline.confidence:.0%} interval {ends})"
    counted = f" from {money(headline.threshold)} upward" if headline.threshold else ""
    figure = (
        f"{100 * headline.level:.10g}% annual loss is {money(headline.value_at_risk)}{interval}, "
        f"at {money(headline.frequency)} losses a year{counted}."
    )
    words = _forecast if headline.source == "forecast" else _calculated
    text = " ".join([*words(outcome, figure), *_facts(outcome)])
    if outcome.inputs.internal is not None and "validation" in outcome.missing:
        text += (
            " But the scaled and internal losses could not be compared: do not use these figures "
            "until you have checked that both are in one unit (--unit, --internal-unit)."
        )
    return text


def _forecast(outcome: Outcome, figure: str) -> Iterator[str]:
    ahead, sources = outcome.results["forecast"], outcome.results.get("capital")
    year = f" for {ahead.years[0]}" if ahead.years[0] > 1 else ""
    yield f"In the forecast{year}, the {figure}"
    if ahead.assessments:
        alone = money(outcome.results["unassessed"])
        yield f"That includes the experts' assessments, without which it is {alone}."
    if outcome.inputs.internal is None:
        yield "With no internal losses, it is that of a new bank of this size."
    else:
        frequency, severity = ahead.credibility[["frequency", "severity"]]
        yield (
            f"The bank's own record has a weight of {frequency:.0%} in the frequency and "
            f"{severity:.0%} in the severity."
        )
    if sources is not None:
        names = {"scaled": "with the scaled losses", "internal": "with the internal losses alone"}
        figures = sources.table["capital"].dropna()
        parts = [f"{money(figures[k])} {words}" for k, words in names.items() if k in figures]
        yield f"For comparison, the loss distribution approach gives {' and '.join(parts)}."


def _calculated(outcome: Outcome, figure: str) -> Iterator[str]:
    yield f"With the scaled losses, the {figure}"
    if len(outcome.inputs.target) > 1:
        yield "It is for the target as it is in its last period."
    figures = outcome.results["capital"].table["capital"].dropna()
    others = {"internal": "The internal losses alone", "unscaled": "Unscaled external losses"}
    yield from (f"{words} give {money(figures[k])}." for k, words in others.items() if k in figures)


def _facts(outcome: Outcome) -> Iterator[str]:
    facts, size = capital_facts(outcome), outcome.sizes.get(outcome.label)
    if "lowest" in facts:
        ends = f"{money(facts['lowest'])} and {money(facts['highest'])}"
        yield f"The choice of method and severity moves the first figure between {ends}."
    if "share_of_size" in facts and size in MONEY:
        yield f"It is {money(100 * facts['share_of_size'])}% of the {size}."
    if "own_worst_year" in facts:
        yield f"The bank's worst year cost {money(facts['own_worst_year'])}."
    if "peer_worst_year" in facts:
        yield f"A peer's worst year, at this size, would cost {money(facts['peer_worst_year'])}."


def _challenge(outcome: Outcome) -> str:
    table = outcome.results["challenge"]
    text = f"The experts assessed {len(table):,} loss{'es' * (len(table) > 1)}."
    counts = table["verdict"][table["verdict"].str.endswith("model's interval")].value_counts()
    if len(counts):
        parts = [f"{n} lie{'s' * (n == 1)} {verdict}" for verdict, n in counts.items()]
        text += f" Of those, {', '.join(parts)}."
    if table["ratio"].notna().any():
        row = table.reset_index().loc[np.nanargmax(np.abs(np.log(table["ratio"])))]
        text += (
            f" The furthest from the model is the 1-in-{row['years']:g}-year loss of "
            f"{row['assessment']!r}: {money(row['assessed'])} against {money(row['model'])}."
        )
    return text


def _projection(outcome: Outcome) -> str:
    table, level = outcome.results["projection"], 100 * outcome.study.capital.level
    totals, years = table.groupby("scenario", sort=False).last(), len(table.loc["baseline"])
    period = f"Over {years - 1} years" if years > 1 else "In the year ahead"
    base = totals.loc["baseline"]
    text = (
        f"{period}, the baseline's median loss is {money(base['median'])} and its {level:.10g}% "
        f"loss {money(base['value_at_risk'])}."
    )
    for name, row in totals.drop("baseline").iterrows():
        text += (
            f" Under {name!r} they are {money(row['median'])} and {money(row['value_at_risk'])}."
        )
    return text


def _targets(outcome: Outcome) -> str:
    table, level = outcome.results["targets"], 100 * outcome.study.capital.level
    own = table["median_factor"].dropna()
    text = f"The median factor is {', '.join(f'{money(v)} for {k!r}' for k, v in own.items())}."
    if "value_at_risk" not in table:
        return f"{text} {outcome.missing.get('targets', 'The capital is not found for each.')}"
    independent, dependent = map(money, table["value_at_risk"].iloc[-2:])
    return (
        f"{text} From the peers alone, their joint {level:.10g}% annual loss is {independent} if "
        f"they are independent and {dependent} if they are perfectly dependent."
    )


def _basel(outcome: Outcome) -> str:
    basel, headline = outcome.results["basel"], outcome.headline
    euro = outcome.study.basel.euro if outcome.study.basel else 1.0
    text = (
        f"Basel III's standardised approach gives {money(basel.capital)}, with an internal loss "
        f"multiplier of {basel.multiplier:.2f} and a euro taken as {euro:g} in these amounts."
    )
    if headline is not None:
        text += (
            f" The model's capital is {money(headline.value_at_risk / basel.capital)} times that."
        )
    return " ".join([text, *(str(c.warning) for c in outcome.comparison_warnings("basel"))])

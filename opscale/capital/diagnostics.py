"""The warnings of a capital calculation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from opscale.capital.aggregate.copula import Link
from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.aggregate.risk import Risk, warn_of_infinite_mean
from opscale.capital.cell_severity.assign import Choice
from opscale.capital.cells import name_of
from opscale.capital.frequency.counts import Count
from opscale.capital.observed import warn_if_reached
from opscale.capital.plan import Plan
from opscale.capital.results import Capital
from opscale.errors import InputError, ModelWarning, TailWarning, collect, listing, warn
from opscale.estimation.summary import money

_FAR = 10  # a capital this many times the largest loss rests on the model, not on the data
_ROUGH = 1e-3  # the FFT's tolerance for a figure that only a warning quotes


def diagnose(
    result: Capital, plan: Plan, choices: Mapping[int, Choice], model: Mapping[int, Any]
) -> None:
    """Warn of whatever makes a result doubtful."""
    warn_if_reached(result.capital, result.level, plan.internal, result.threshold)
    _check_tail(result, plan)
    _check_rules(result, plan, choices)
    _check_dispersion(result, plan, plan.risks(choices))
    for cell in plan.scenarios:
        _check_scenario(result, plan, cell, model)


def _names(plan: Plan, cells: Iterable[int]) -> str:
    return listing((name_of(plan.recipe.cells.keys[cell]) for cell in cells), 3)


def _check_tail(result: Capital, plan: Plan) -> None:
    table = result.cells
    infinite = np.flatnonzero(np.isinf(table["expected_loss"]))
    if len(infinite):
        warn_of_infinite_mean(f"The severity of {_names(plan, infinite)}")
    elif np.isnan(result.allocation_level) and result.capital:
        warn(
            TailWarning(
                "The expected loss exceeds the value at risk, so no shortfall can equal it and "
                "capital is allocated by value at risk. The mean rests on losses far beyond the "
                "data: check the severity."
            )
        )
    largest = (plan.own + plan.other).amount.max(initial=0)
    if largest and result.capital > _FAR * largest * max(1, table["frequency"].sum() / 100):
        warn(
            TailWarning(
                f"The capital of {money(result.capital)} is {money(result.capital / largest)} "
                "times the largest loss in the data, so it rests on the shape assumed for the "
                "tail. Compare other severities before you rely on it."
            )
        )
    if (table["rule"] == "mixture").any():
        warn(
            TailWarning(
                "An empirical severity has no loss much above the largest observed, which can "
                'understate a high quantile. Compare with severity="splice".'
            )
        )


def _check_rules(result: Capital, plan: Plan, choices: Mapping[int, Choice]) -> None:
    """Warn where Jöhnemark's (2012) rules for sparse cells decide a severity."""
    wanted, table = plan.recipe.severity, result.cells
    if wanted == "pooled":
        return
    got = table["rule"].str.startswith(wanted).to_numpy()
    sparse = [cell for cell, choice in choices.items() if choice.borderline]
    if not got.any():
        warn(
            ModelWarning(
                f"No cell got the {wanted!r} severity that was asked for. See the reasons in "
                ".cells, and try fewer cells (by) or a higher threshold."
            )
        )
    elif sparse and wanted != "model" and len(table) > 1:
        share = table["allocated"].iloc[sparse].sum() / (result.capital or 1)
        warn(
            ModelWarning(
                f"The losses are too few, or only just enough, for the {wanted!r} severity in "
                f"{_names(plan, sparse)}, with {share:.0%} of the capital. One more loss can "
                'change a cell\'s rule or weights, and so the capital. severity="pooled" and '
                "ops.forecast have no such rule."
            )
        )


def _check_dispersion(result: Capital, plan: Plan, risks: Mapping[int, Risk]) -> None:
    """Warn if the years' total counts vary more than the cells' counts allow, and it matters."""
    if isinstance(plan.dependence, Link) and any(risk.count.shared for risk in risks.values()):
        warn(
            ModelWarning(
                "The count regression's busy years are common to all cells, but under a copula "
                "only the copula links them. Compare with the total under independence, which "
                "keeps them common."
            )
        )
    record = plan.record
    if not plan.counted or record is None or not record.dated or plan.dependence != "independent":
        return
    counts = record.counts("year").sum(axis=1)
    if len(counts) < 3 or not counts.any() or any("type" in r.source for r in plan.rates.values()):
        return
    relative = np.ones(len(counts))
    if plan.growth is not None:
        slope = plan.growth.exposure(record).elasticity
        relative = np.exp(-slope * plan.growth.at(counts.index.year.to_numpy(float)))
    means = counts.sum() * relative / relative.sum()
    rates = np.array([(risk.count.mean, risk.count.dispersion) for risk in risks.values()])
    modelled = (rates[:, 0] ** 2) @ rates[:, 1] / rates[:, 0].sum() ** 2
    squares, df = (counts.to_numpy() - means) ** 2, len(counts) - 1
    if special.chdtrc(df, (squares / (means + modelled * means**2)).sum()) > 0.01:
        return
    dispersion = max((squares.sum() * len(counts) / df - means.sum()) / (means**2).sum(), 0)
    common = {
        cell: replace(risk, count=Count(risk.count.mean, dispersion, shared=True))
        for cell, risk in risks.items()
    }
    total = Portfolio(common, _ROUGH, result.capital).total("independent", 0, 1)
    if (wider := total.value_at_risk(result.level)) > 1.1 * result.capital:
        warn(
            ModelWarning(
                f"The bank had between {counts.min():,} and {counts.max():,} losses a year, which "
                f"is more variation than the cells' counts allow. With it the capital would be "
                f'{money(wider)}. Use frequency="negbin" with by=[], or ops.forecast; if the '
                "bank grew, give its past sizes."
            )
        )


def _check_scenario(result: Capital, plan: Plan, cell: int, model: Mapping[int, Any]) -> None:
    scenario, baseline, name = plan.scenarios[cell], plan.baseline, _names(plan, [cell])
    row = result.cells.iloc[cell]
    exceeded = row["frequency"] * (1 - scenario.level)
    if scenario.frequency is None and exceeded > 0.05:
        warn(
            ModelWarning(
                f"The worst case for {name} is the {100 * scenario.level:g}% point of a single "
                f"loss. With {row['frequency']:,.3g} losses a year, it is exceeded once in "
                f"{1 / exceeded:.2g} years. For a loss of one year in many, use "
                "ops.capital.Assessment with ops.forecast."
            )
        )
    if baseline is None or cell not in baseline.active:
        return
    try:
        with collect(quiet=True):
            choices = baseline.recipe.choices([cell], plan.own, plan.other, model)
            before = Portfolio(baseline.risks(choices), _ROUGH).cells[cell]
            value = before.value_at_risk(result.level)
    except InputError:  # without the scenario the cell has no severity
        return
    if row["value_at_risk"] < 0.99 * value or row["expected_loss"] < 0.99 * before.expected_loss:
        warn(
            ModelWarning(
                f"The scenario for {name} replaces that cell's losses, and lowers it: its value at "
                f"risk goes from {money(value)} to {money(row['value_at_risk'])}, and its expected "
                f"loss from {money(before.expected_loss)} to {money(row['expected_loss'])}. To add "
                'a risk on top of the data, use ops.capital.Assessment(..., combine="add") with '
                "ops.forecast."
            )
        )

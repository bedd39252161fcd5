"""One call from internal and scaled losses to capital."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Seed
from opscale.capital.aggregate.annual_loss import check_level
from opscale.capital.aggregate.copula import Copula, Link
from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.aggregate.risk import Risk, warn_of_infinite_mean
from opscale.capital.cell_severity.assign import Choice
from opscale.capital.cell_severity.estimators import model_laws
from opscale.capital.cell_severity.scenario import Scenario
from opscale.capital.cells import name_of
from opscale.capital.inputs import Plan, make_plan
from opscale.capital.results import LEFT_OUT, Capital
from opscale.errors import InputError, ModelWarning, TailWarning, collect, listing, warn
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.summary import money

_FAR = 10  # a capital this many times the largest loss rests on the model, not on the data


def calculate(
    internal: pd.DataFrame | None,
    scaled: pd.DataFrame | None = None,
    *,
    window: tuple[Any, Any] | None = None,
    threshold: float | None = None,
    by: str | Iterable[str] | None = None,
    frequency: Any = "poisson",
    severity: Any = "pooled",
    fit: Any = None,
    target: Any = None,
    tail: str = "pooled",
    tail_threshold: float | None = None,
    internal_weight: float | None = None,
    scenarios: Mapping[Any, Scenario] | None = None,
    sparse: str = "lognormal",
    min_losses: int = 11,
    dependence: str | Copula = "independent",
    level: float = 0.999,
    seed: Seed = 0,
    workers: int | None = None,
) -> Capital:
    """Capital by the loss distribution approach, over the business line by event type matrix.

    Parameters
    ----------
    internal : pandas.DataFrame or None
        The target's own losses. They give the frequencies, and enter the severities.
    scaled : pandas.DataFrame, optional
        External losses, usually from ``fit.scale``. They enter the severities alone, each with
        its own threshold and weight.
    window : (int, int) or (date, date), optional
        The first and last year or day over which internal losses are counted. Losses outside it
        still enter the severities. By default, with a warning, the years of the first and last.
    threshold : float, optional
        Frequency and severity both refer to the losses from this amount up. By default the
        highest internal threshold.
    by : str or sequence of str, optional
        The columns that make the cells, or ``[]`` for one cell. By default those of a given
        frequency, or else the Basel categories that both tables have.
    frequency : str, float, pandas.Series, mapping or FrequencyFit
        ``"poisson"``, ``"negbin"`` or ``"auto"`` as in `fit_frequency`; ``"trend"`` for next
        year's rate from `fit_intensity`, where a cell shows a trend; or the annual rates or
        SciPy count distributions themselves, by cell.
    severity : str, distribution or mapping
        ``"pooled"``: a lognormal with one spread and an effect of each category. The name of a
        family: a fit for each cell. ``"mixture"``: the weighted sum of the smoothed internal
        and scaled distributions. ``"splice"``: that body with a GPD tail. ``"model"``: the
        distribution that ``fit`` gives for ``target``. Or the distributions themselves, by cell.
    fit, target
        The scaling fit and its target, for ``severity="model"``.
    tail : {"pooled", "own"}
        Whether a splice's tail is fitted to all cells or to each.
    tail_threshold : float, optional
        Where it starts. By default below the largest 6% of the losses, and at least 25.
    internal_weight : float, optional
        The internal losses' share of a severity. By default every loss counts the same.
    scenarios : mapping of cell to Scenario, optional
        Expert views, which replace the severity of their cells.
    sparse : {"lognormal", "loglogistic", "pooled"}
        A cell with too few losses for its severity gets this family through the pivot cell, or
        the pooled severity if that is chosen or the pivot cannot be used.
    min_losses : int, default 11
        The fewest losses for which a cell is not sparse.
    dependence : {"independent", "perfect", "gaussian", "t"} or Copula
        How the cells add up.
    level : float, default 0.999
        The level of the value at risk.
    seed, workers
        For a copula, which is simulated. Everything else is computed by the FFT.

    Returns
    -------
    Capital
    """
    level, modelled = check_level(level), isinstance(severity, str) and severity == "model"
    if not modelled and (fit is not None or target is not None):
        raise InputError('fit and target belong to severity="model". Set that, or leave them out.')
    with collect() as caught:
        plan = make_plan(
            internal,
            scaled,
            window=window,
            threshold=threshold,
            by=by,
            frequency=frequency,
            severity=severity,
            scenarios=scenarios,
            dependence=dependence,
            tail=tail,
            tail_threshold=tail_threshold,
            internal_weight=internal_weight,
            sparse=sparse,
            min_losses=min_losses,
        )
        recipe, model = plan.recipe, {}
        if modelled:
            laws = model_laws(fit, target, recipe.cells, plan.active, recipe.threshold)
            model = {cell: law(fit) for cell, law in laws.items()}
        choices = recipe.choices(plan.active, plan.own, plan.other, model)
        result = _capital(plan, choices, level, seed_sequence(seed), workers)
        _doubt(result)
    return replace(result, warnings=tuple(caught))


def _capital(
    plan: Plan,
    choices: dict[int, Choice],
    level: float,
    seed: np.random.SeedSequence,
    workers: int | None,
) -> Capital:
    portfolio = Portfolio({c: Risk(plan.rates[c].count, choices[c].law) for c in plan.active})
    totals = {kind: portfolio.total(kind, seed, workers) for kind in ("independent", "perfect")}
    link = plan.dependence if isinstance(plan.dependence, Link) else None
    name = str(link.copula if link else plan.dependence)
    if link:
        totals[name] = portfolio.total(link, seed, workers)
    allocated, allocation_level = portfolio.allocate(totals[name], level)
    table = pd.concat([total.table([level]) for total in totals.values()])
    return Capital(
        capital=totals[name].value_at_risk(level),
        cells=_cell_table(plan, choices, portfolio, allocated, level),
        totals=table.set_axis(pd.Index(totals, name="dependence")),
        total=totals[name],
        dependence=name,
        correlation=link.correlation if link else None,
        level=level,
        threshold=plan.recipe.threshold,
        allocation_level=allocation_level,
        _plan=plan,
        _portfolio=portfolio,
        _seed=seed,
    )


def _cell_table(
    plan: Plan, choices: dict[int, Choice], portfolio: Portfolio, allocated: Any, level: float
) -> pd.DataFrame:
    cells, shares = plan.recipe.cells, dict(zip(portfolio.risks, allocated, strict=True))
    own, other = (losses.above(plan.recipe.threshold) for losses in (plan.own, plan.other))
    rows = []
    for cell in range(len(cells)):
        rate, annual = plan.rates.get(cell), portfolio.cells.get(cell)
        absent = "its frequency is 0" if rate else "no loss was counted and no frequency given"
        choice = choices.get(cell) or Choice(None, LEFT_OUT, absent)
        rows.append(
            {
                "internal": int((own.cell == cell).sum()),
                "external": int((other.cell == cell).sum()),
                "frequency": rate.count.mean if rate else 0.0,
                "frequency_rule": rate.source if rate else "none",
                "rule": choice.rule,
                "reason": choice.reason,
                "expected_loss": annual.expected_loss if annual else 0.0,
                "value_at_risk": annual.value_at_risk(level) if annual else 0.0,
                "expected_shortfall": annual.expected_shortfall(level) if annual else 0.0,
                "allocated": shares.get(cell, 0.0),
            }
        )
    return pd.DataFrame(rows, cells.index)


def _doubt(result: Capital) -> None:
    plan, table = result._plan, result.cells
    infinite = np.flatnonzero(np.isinf(table["expected_loss"]))
    if len(infinite):
        names = listing((name_of(plan.recipe.cells.keys[cell]) for cell in infinite), 3)
        warn_of_infinite_mean(f"The severity of {names}")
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
    wanted = plan.recipe.severity
    if wanted != "pooled" and not table["rule"].str.startswith(wanted).any():
        warn(
            ModelWarning(
                f"No cell got the {wanted!r} severity that was asked for. See the reasons in "
                ".cells, and try fewer cells (by) or a higher threshold."
            )
        )
    if (table["rule"] == "mixture").any():
        warn(
            TailWarning(
                "An empirical severity has no loss much above the largest observed, which can "
                'understate a high quantile. Compare with severity="splice".'
            )
        )

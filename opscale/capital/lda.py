"""One call from internal and scaled losses to capital."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Seed
from opscale.capital.aggregate.annual_loss import check_level
from opscale.capital.aggregate.copula import Copula, Link
from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.aggregate.risk import Severity
from opscale.capital.cell_severity.assign import Choice
from opscale.capital.cell_severity.estimators import model_distributions
from opscale.capital.cell_severity.scenario import Scenario
from opscale.capital.cells import Label
from opscale.capital.diagnostics import diagnose
from opscale.capital.exposure import WindowLike
from opscale.capital.frequency.counts import Frequency
from opscale.capital.frequency.fit import FrequencyFit
from opscale.capital.frequency.growth import last_period
from opscale.capital.inputs import Options, make_plan
from opscale.capital.plan import Plan
from opscale.capital.results import LEFT_OUT, Capital
from opscale.errors import ExtrapolationWarning, InputError, collect, warn
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.summary import money
from opscale.scaling.base import ScalingFit
from opscale.scaling.frequency.cell_mix import warn_of_market_mix
from opscale.scaling.target import TargetLike
from opscale.severity.results import MOST_BELOW


def calculate(
    internal: pd.DataFrame | None,
    scaled: pd.DataFrame | None = None,
    *,
    window: WindowLike | None = None,
    threshold: float | None = None,
    by: str | Iterable[str] | None = None,
    frequency: Literal["poisson", "negbin", "auto", "trend"]
    | Frequency
    | Mapping[Label, Frequency]
    | pd.Series
    | FrequencyFit = "poisson",
    cell_shares: Literal["credibility", "internal"] = "credibility",
    gross_up: bool = False,
    severity: str | Severity | Mapping[Label, Severity] = "pooled",
    family: Literal["auto", "lognormal", "loglogistic"] = "auto",
    fit: ScalingFit | None = None,
    target: TargetLike | None = None,
    history: pd.DataFrame | None = None,
    tail: Literal["pooled", "own"] = "pooled",
    tail_threshold: float | None = None,
    internal_weight: float | None = None,
    scenarios: Mapping[Label, Scenario] | None = None,
    sparse: Literal["lognormal", "loglogistic", "pooled"] = "lognormal",
    min_losses: int = 11,
    dependence: Literal["independent", "perfect", "gaussian", "t"] | Copula = "independent",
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
        External losses, usually from ``fit.scale``. They enter the severities, each with its own
        threshold and weight, and the cells' shares. Those of the target itself are left out.
    window : (int, int) or (date, date), optional
        The first and last year or day over which internal losses are counted. Losses outside it
        still enter the severities. By default, with a warning, the years of the first and last.
    threshold : float, optional
        Frequency and severity both refer to the losses from this amount up. By default the
        threshold of a frequency from `FrequencyScaling`, or else the highest internal one.
    by : str or sequence of str, optional
        The columns that make the cells, or ``[]`` for one cell. By default those of a given
        frequency, or else the Basel categories that both tables have.
    frequency : str, float, pandas.Series, mapping or FrequencyFit
        ``"poisson"``, ``"negbin"`` or ``"auto"`` as in `fit_frequency`; ``"trend"`` for next
        year's rate from `fit_intensity`, where a cell shows a trend; or the annual rates or
        SciPy count distributions themselves, by cell.
    cell_shares : {"credibility", "internal"}
        How a counted frequency is split. By default the bank's own mix is weighted with that of
        the scaled and the older losses, so that a cell without a loss so far has a frequency too.
        With ``"internal"``, as in Jöhnemark (2012), such a cell is left out.
    gross_up : bool, default False
        Model the losses below the threshold too: each frequency is divided by its severity's
        probability of reaching the threshold, and the severity is not truncated.
    severity : str, Distribution or mapping
        ``"pooled"``: one truncated regression with an effect of each category. The name of a
        family: a fit for each cell. ``"mixture"``: the weighted sum of the smoothed internal
        and scaled distributions. ``"splice"``: that body with a GPD tail. ``"model"``: the
        distribution that ``fit`` gives for ``target``. Or the distributions themselves, by cell.
    family : {"auto", "lognormal", "loglogistic"}
        The pooled severity's. ``"auto"`` starts from the family of ``fit``, or the lognormal, and
        moves to the other as the likelihood-ratio statistic for it goes from 4 to 12.
    fit, target
        The scaling fit and its target. ``severity="model"`` needs them. With any severity they
        give the family, the mix of banks of the target's size, and the restatement of a bank that
        grew. For a target by period, the capital is that of the last.
    history : pandas.DataFrame, optional
        The bank's sizes by ``year``. Its losses and their frequency are restated at the target's
        size. By default the sizes come from a target by period, or from the internal losses' rows.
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

    Warns
    -----
    TailWarning
        If one of the bank's years or losses reaches the capital, or it lies far beyond the data.
    ModelWarning
        If a scenario lowers its cell, or the years vary more than the frequency allows.

    Notes
    -----
    The capital is the quantile of ``S = sum_c sum_{i <= N_c} X_ci`` over the cells ``c``. With
    ``n_c`` of ``n`` internal losses in ``T`` years and a share ``p_c`` among the other losses,
    ``E[N_c] = ((1 - w) n_c + w n p_c) / T``, where ``w`` is the posterior mean of ``a / (a + n)``
    under a Dirichlet-multinomial model of concentration ``a``. ``gross_up`` divides it by
    ``1 - F_c(threshold)``.

    References
    ----------
    Jöhnemark, A. (2012). Modeling Operational Risk. Master's thesis, KTH Royal Institute of
    Technology.

    Giacometti, R., Rachev, S., Chernobai, A., Bertocchi, M. and Consigli, G. Practical
    Operational Risk.

    Examples
    --------
    >>> import opscale as ops
    >>> from scipy import stats
    >>> rates = {"Retail Banking": 70, "Commercial Banking": 30}
    >>> result = ops.capital.calculate(None, frequency=rates, severity=stats.lognorm(2))
    >>> round(result.capital, -1)
    5850.0
    """
    return calculation(internal, scaled, Options.of(locals()))[0]


def calculation(
    internal: pd.DataFrame | None, scaled: pd.DataFrame | None, options: Options
) -> tuple[Capital, Plan]:
    """`calculate`, with the plan that a bootstrap runs again."""
    level = check_level(options.level)
    with collect() as caught:
        plan, model = make_plan(internal, scaled, options), {}
        recipe, fit, target = plan.recipe, options.fit, last_period(options.target)
        if options.rule == "model":
            found = model_distributions(fit, target, recipe.cells, plan.active, recipe.start)
            model = {cell: distribution(fit) for cell, distribution in found.items()}
            remedy = "Make cells of them with by=, or use ops.forecast."
            warn_of_market_mix(fit, target, recipe.threshold, recipe.cells.by, remedy)
        choices = recipe.choices(plan.active, plan.own, plan.other, model)
        portfolio = Portfolio(plan.risks(choices))
        if recipe.gross_up:
            _check_gross_up(plan, portfolio)
        seed = seed_sequence(options.seed)
        result = _capital(plan, choices, portfolio, level, seed, options.workers)
        diagnose(result, plan, choices, model)
    return replace(result, warnings=tuple(caught)), plan


def _check_gross_up(plan: Plan, portfolio: Portfolio) -> None:
    counted = sum(plan.rates[cell].count.mean for cell in plan.active)
    below = 1 - counted / sum(risk.count.mean for risk in portfolio.risks.values())
    found = f"The severity puts {below:.3%} of all losses below {money(plan.recipe.threshold)}"
    if below > MOST_BELOW:
        raise InputError(
            f"{found}, so a grossed-up frequency would be an artefact of the family. Leave out "
            "gross_up, or use losses with a lower threshold."
        )
    if below > 0.9:
        warn(
            ExtrapolationWarning(
                f"{found}, so the grossed-up frequency rests on the family where there is no data. "
                "Compare with the capital without gross_up."
            )
        )


def _capital(
    plan: Plan,
    choices: dict[int, Choice],
    portfolio: Portfolio,
    level: float,
    seed: np.random.SeedSequence,
    workers: int | None,
) -> Capital:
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
        threshold=plan.recipe.start,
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
        grossed = f", grossed up by {1 / choice.recorded:.3g}" if choice.recorded < 1 else ""
        rows.append(
            {
                "internal": int((own.cell == cell).sum()),
                "external": int((other.cell == cell).sum()),
                "frequency": rate.count.mean / choice.recorded if rate else 0.0,
                "frequency_rule": rate.source + grossed if rate else "none",
                "rule": choice.rule,
                "reason": choice.reason,
                "expected_loss": annual.expected_loss if annual else 0.0,
                "value_at_risk": annual.value_at_risk(level) if annual else 0.0,
                "expected_shortfall": annual.expected_shortfall(level) if annual else 0.0,
                "allocated": shares.get(cell, 0.0),
            }
        )
    return pd.DataFrame(rows, cells.index)

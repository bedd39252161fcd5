"""The forecast of a bank's losses, and the total of a group's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Seed
from opscale.capital.aggregate.annual_loss import Transformed, check_level
from opscale.capital.aggregate.copula import Copula
from opscale.capital.aggregate.fft import Product
from opscale.capital.exposure import WindowLike
from opscale.capital.observed import warn_if_reached
from opscale.capital.predictive.assessment import Assessment
from opscale.capital.predictive.diagnostics import (
    explain_infinite_mean,
    review,
    warn_if_beyond_data,
)
from opscale.capital.predictive.layout import lay_out
from opscale.capital.predictive.periods import read_periods
from opscale.capital.predictive.plan import Plan
from opscale.capital.predictive.rates import TOLERANCE
from opscale.capital.predictive.record import read_record
from opscale.capital.predictive.results import Forecast, check_assessments
from opscale.data.checks import check_count, check_number
from opscale.errors import InputError, ModelWarning, check_choice, collect, warn
from opscale.estimation.resampling import seed_sequence
from opscale.scaling.base import ScalingFit
from opscale.scaling.target import TargetLike


def can_forecast(fit: object) -> bool:
    """Whether a fit has the one model of severity and frequency that `forecast` needs."""
    return hasattr(fit, "structure") and hasattr(fit, "check_target")


def forecast(
    fit: ScalingFit,
    target: TargetLike | None = None,
    *,
    bank: str | int | None = None,
    internal: pd.DataFrame | None = None,
    history: pd.DataFrame | None = None,
    window: WindowLike | None = None,
    threshold: float | None = None,
    scenarios: Sequence[Assessment] = (),
    years: int = 1,
    level: float = 0.999,
    dependence: Literal["model", "perfect", "gaussian", "t"] | Copula = "model",
    seed: Seed = 0,
    workers: int | None = None,
) -> Forecast:
    r"""The predictive distribution of a bank's losses, with credibility for its own record.

    Parameters
    ----------
    fit : HierarchicalFit
        It may have been saved without data, unless ``bank`` is given.
    target : mapping or pandas.DataFrame, optional
        The bank's covariates in the years ahead: each one value, a list with one for each year, or
        a size for each business line. Of a table by ``year``, the rows after the data's last year
        are those ahead, or else the last row is, and the earlier rows give past sizes. A covariate
        that it does not name keeps its latest known value, and ``regime`` follows its chain.
    bank : str, optional
        The target's name in the fit, which then supplies its losses and its history.
    internal : pandas.DataFrame, optional
        The bank's own losses, which replace any that the fit has of it. An empty table says that
        it had none from the fit's threshold, or from a higher ``threshold``.
    history : pandas.DataFrame, optional
        Its rows of a bank table: its past sizes, and the years that its losses cover.
    window : (int, int) or (date, date), optional
        The first and last year or day that its losses cover, if the history does not say.
    threshold : float, optional
        The amount from which losses are forecast. By default that of ``internal``, or the fit's.
    scenarios : sequence of Assessment
        Experts' losses, added or spliced.
    years : int, default 1
        The number of years whose total is forecast. They share the bank's effects.
    level : float, default 0.999
        The level of the capital and of its allocation.
    dependence : {"model", "perfect", "gaussian", "t"} or Copula
        In the model, cells share the bank's effects, the regime and a busy or quiet year. Any
        other choice keeps each cell's distribution and replaces that dependence. A copula named
        here links the cells' losses.
    seed, workers
        For a copula, which is simulated. Everything else is computed by the FFT.

    Returns
    -------
    Forecast
        With ``annual``, ``frequency``, ``cells``, ``credibility``, ``return_levels()``,
        ``interval()``, ``stress()``, ``challenge()`` and ``peers()``.

    Warns
    -----
    ModelWarning
        If the bank's record is unlike any peer's.
    TailWarning
        If a year of its own reaches the capital, or the capital lies far beyond all the data.

    Notes
    -----
    Given the bank's effects :math:`u` and :math:`v` and the year's gamma factor :math:`G`, losses
    above :math:`x` in cell :math:`c` arrive at the rate

    .. math:: G \, e^{z'\alpha + v} \, \pi_c \, S_c(x \mid u) / R_c(t \mid u),

    where :math:`R_c` is the probability of being reported from the fit's threshold :math:`t`. The
    bank's amounts update :math:`u`, its discounted counts :math:`v` and the variance of :math:`G`,
    and its cells :math:`\pi`. The compound distribution is mixed over these posteriors by Gauss
    quadrature. Losses below :math:`t` recur as in the bank's record, at a rate moved to its size.

    References
    ----------
    Bühlmann, H. and Gisler, A. (2005). A Course in Credibility Theory and its Applications.
    Springer.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=1000)
    >>> fit = ops.HierarchicalModel("log(assets)").fit(market.external, market.banks)
    >>> ahead = ops.forecast(fit, market.target, internal=market.internal, window=(2013, 2024))
    >>> ahead.threshold, round(ahead.frequency / market.frequency)
    (100000.0, 1)
    >>> bool(ahead.capital > ahead.return_levels()[1000] > ahead.return_levels()[20])
    True
    """
    return _forecast(dict(locals()), None)


def _forecast(given: dict[str, Any], changes: Mapping[str, object] | None) -> Forecast:
    fit, dependence, threshold = given["fit"], given["dependence"], given["threshold"]
    if not can_forecast(fit):
        raise InputError(
            f"A forecast needs a fitted HierarchicalModel, not {type(fit).__name__}. For the fit "
            "of another method use opscale.capital.calculate."
        )
    if not isinstance(dependence, Copula):
        check_choice("dependence", dependence, ("model", "perfect", "gaussian", "t"))
        dependence = (
            Copula(dependence, on="loss") if dependence in ("gaussian", "t") else dependence
        )
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
    level, count = check_level(given["level"]), check_count("years", given["years"])
    assessments, structure = check_assessments(given["scenarios"]), fit.structure
    with collect() as caught, np.errstate(under="ignore"):
        own = given["bank"], given["internal"], given["history"], given["window"]
        record, history, name = read_record(fit, structure, *own, threshold)
        periods = read_periods(fit, given["target"], record, history, count, changes)
        layout = lay_out(fit, structure, periods, record, threshold)
        plan = Plan(layout, fit.coefficients, assessments, dependence, seed_sequence(given["seed"]))
        update = plan.update()
        model, notes = update.rates(), review(update)
        rates = plan.assessed(model)
        annual = plan.total(rates, workers=given["workers"])
        capital = annual.value_at_risk(level)
        if annual.expected_loss == np.inf:
            explain_infinite_mean(rates, assessments)
        if count == 1 and record is not None:
            losses = record.losses if record.dated else record.losses.drop(columns="year")
            warn_if_reached(capital, level, losses, layout.threshold)
        if count == 1 and not assessments and fit.data is not None:
            warn_if_beyond_data(capital, level, [fit.data, *([record.losses] if record else [])])
    counted = structure.counts is not None
    weights = {
        "frequency": update.central.credibility if counted else 1.0,
        "severity": update.severity.credibility,
        "mix": update.mix[1],
    }
    effects = {
        "frequency": update.central.mean if counted else np.nan,
        "severity": update.severity.mean,
    }
    return Forecast(
        annual=replace(annual, warnings=tuple(caught)),
        capital=capital,
        level=level,
        frequency=float(rates.mixed().rate(np.zeros(1))[0]),
        threshold=layout.threshold,
        years=tuple(map(int, periods.years)),
        credibility=pd.Series(weights, name="credibility"),
        relative=np.exp(pd.Series(effects, name="relative")),
        assessments=assessments,
        warnings=tuple(caught),
        _fit=fit,
        _name=name,
        _plan=plan,
        _model=model,
        _rates=rates,
        _notes=tuple(notes),
        _changed=partial(_forecast, given),
    )


def group_total(forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
    """Several entities' forecasts side by side, and the bounds of their group's total.

    Parameters
    ----------
    forecasts : mapping of str to Forecast
        By entity, all for the same number of years and at the same level.

    Returns
    -------
    pandas.DataFrame
        The ``frequency``, ``expected_loss`` and ``value_at_risk`` of each entity, and of the group
        if its entities are independent and if they are perfectly dependent. Entities that share a
        regime or a control failure lie between those two.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=1000)
    >>> fit = ops.HierarchicalModel("log(assets)").fit(market.external, market.banks)
    >>> sizes = {"London": 2e11, "Paris": 5e10}
    >>> forecasts = {name: ops.forecast(fit, {"assets": size}) for name, size in sizes.items()}
    >>> ops.capital.group_total(forecasts).index.tolist()
    ['London', 'Paris', 'Group, independent', 'Group, perfectly dependent']
    """
    parts = list(forecasts.values()) if isinstance(forecasts, Mapping) else []
    if not parts or not all(isinstance(one, Forecast) for one in parts):
        raise InputError("group_total takes a mapping from each entity's name to its forecast.")
    if len({(len(one.years), one.level) for one in parts}) > 1:
        raise InputError("The forecasts differ in their level or number of years. Make them alike.")
    rows = [[one.frequency, one.annual.expected_loss, one.capital] for one in parts]
    whole, joint = np.sum(rows, axis=0), np.nan
    if all(isinstance(one.annual, Transformed) for one in parts):
        aggregate = Product([one.annual.aggregate for one in parts])  # type: ignore[attr-defined]
        total = Transformed(expected_loss=whole[1], aggregate=aggregate, _tolerance=TOLERANCE)
        joint = total.value_at_risk(parts[0].level)
    else:
        warn(
            ModelWarning(
                "The total of independent entities needs the model's own dependence within each, "
                "so it is left empty. Forecast them without a copula to get it."
            )
        )
    names = [*forecasts, "Group, independent", "Group, perfectly dependent"]
    columns = ["frequency", "expected_loss", "value_at_risk"]
    return pd.DataFrame(
        [*rows, [*whole[:2], joint], whole], pd.Index(names, name="target"), columns
    )

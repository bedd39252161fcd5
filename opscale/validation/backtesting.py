"""The backtest: forecasts of later years' totals, each made from the years before."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array, Seed
from opscale.capital import calculate
from opscale.capital.aggregate.annual_loss import Transformed
from opscale.capital.aggregate.fft import Independent
from opscale.capital.aggregate.risk import Risk
from opscale.capital.frequency.counts import Count
from opscale.capital.predictive.model import can_forecast, forecast
from opscale.data.banks import bank_names, check_banks, match_rows, period_of
from opscale.data.checks import check_count, require_columns
from opscale.data.losses import check_losses, thresholds_of
from opscale.errors import DataWarning, InputError, collect, listing, warn
from opscale.estimation.formula import parse, quote
from opscale.estimation.resampling import run_all, seed_sequence
from opscale.scaling import FrequencyScaling, ScalingModel
from opscale.scaling.hierarchical.coverage import part_years
from opscale.scaling.hierarchical.panel import EXPOSURE, by_year
from opscale.severity import Empirical
from opscale.validation.backtest_results import ASSET_RATIO, LEVELS, OWN_HISTORY, Backtest, scored

_TOLERANCE = 1e-2


def backtest(
    models: ScalingModel[Any] | Sequence[ScalingModel[Any]] | Mapping[str, ScalingModel[Any]],
    losses: pd.DataFrame,
    banks: pd.DataFrame,
    *,
    size: str | None = None,
    years: int = 4,
    largest: int = 40,
    seed: Seed = 0,
    workers: int | None = None,
) -> Backtest:
    r"""Test forecasts of banks' annual totals against what happened, out of time.

    For each of the last years, every model is fitted to the earlier ones, and each large bank's
    total is forecast at its size in that year. A hierarchical model forecasts by
    `opscale.forecast`, and any other by `opscale.capital.calculate` with one cell. Two benchmarks
    are always there. **Own history** compounds the bank's own Poisson rate and amounts. The **asset
    ratio** is the other large banks' annual totals per unit of size, times the bank's size.

    Parameters
    ----------
    models : model, or a sequence or mapping of them
        Unfitted models, by name.
    losses, banks : pandas.DataFrame
        The losses with their ``bank`` and ``year``, and the bank table with the years that had
        none. Totals are of the losses from the highest threshold.
    size : str, optional
        The bank table's column that measures size. By default the first that a model takes the
        log of.
    years : int, default 4
        The number of years to forecast. At least one earlier year is kept to fit on.
    largest : int, default 40
        The number of banks to forecast, by their size in that year.
    seed : int, default 0
        For the intervals, and the probability integral transform of a year without a loss.
    workers : int, optional
        The number of processes, which does not affect the result.

    Returns
    -------
    Backtest
        With ``table``, ``exceedances``, ``conclusion``, ``forecasts`` and ``plot()``.

    Notes
    -----
    With :math:`y = \log(1 + \text{total} / \text{threshold})` and its forecast quantile :math:`q`,
    the pinball loss :math:`(y - q)(p - 1\{y < q\})` is averaged over :math:`p` = 50%, 75%, 90%
    and 99%. Lower is better.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. Journal of the American Statistical Association 102.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=40, n_losses=600)
    >>> model = ops.HierarchicalModel("log(assets)")
    >>> test = ops.validation.backtest(model, market.external, market.banks, years=1, largest=10)
    >>> sorted(test.table.index)
    ['HierarchicalModel', 'asset ratio', 'own history']
    """
    named = _named(models)
    with collect() as caught:
        if banks is None:
            raise InputError("A backtest needs a bank table, with the years that had no loss too.")
        losses, banks = check_losses(losses), check_banks(banks)
        require_columns(losses, ["bank", "year"], "the loss table")
        sizes = _sizes(named, banks, size)
        panel = _Panel.of(losses, banks, sizes, check_count("largest", largest, 2))
        jobs = [
            (name, model, year)
            for name, model in {**named, OWN_HISTORY: None, ASSET_RATIO: None}.items()
            for year in panel.last_years(check_count("years", years))
        ]
        found = run_all(partial(_forecasts, panel), jobs, workers=workers, progress="Backtesting")
        table = _complete(pd.concat(found, ignore_index=True))
        parts = scored(table, panel.threshold or losses["amount"].median(), seed_sequence(seed))
    return Backtest(threshold=panel.threshold, warnings=tuple(caught), **parts)


def _named(models: Any) -> dict[str, ScalingModel[Any]]:
    if not isinstance(models, Mapping):
        listed = list(models) if isinstance(models, list | tuple) else [models]
        kinds = [type(model).__name__ for model in listed]
        names = [k if kinds.count(k) == 1 else f"{k} {i}" for i, k in enumerate(kinds, start=1)]
        models = dict(zip(names, listed, strict=True))
    if not models:
        raise InputError("There is no model to test. Give at least one.")
    for name, model in models.items():
        if not isinstance(name, str) or name in (OWN_HISTORY, ASSET_RATIO):
            raise InputError(f"A model cannot be named {name!r}. Give it another name, as text.")
        if not isinstance(model, ScalingModel):
            raise InputError(
                f"{name!r} is a {type(model).__name__}. Give unfitted models, such as "
                '{"default": HierarchicalModel("log(assets)")}, or fit.model.'
            )
    return dict(models)


def _sizes(
    models: Mapping[str, ScalingModel[Any]], banks: pd.DataFrame, size: str | None
) -> list[str]:
    """The sizes that the models use, with the one that ranks the banks first."""
    formulas = [parse(text) for model in models.values() for text in model.formulas().values()]
    logged = [c for one in formulas for c in one.columns if c in one.logged and c in banks]
    sizes = list(dict.fromkeys([*filter(None, [size]), *logged])) or ["assets"]
    require_columns(banks, sizes[:1], "the bank table", "Name the column of sizes in size=.")
    return sizes


@dataclass(frozen=True, eq=False)
class _Panel:
    """The tables, and each whole bank-year's sizes and ``total``."""

    losses: pd.DataFrame
    banks: pd.DataFrame
    totals: pd.DataFrame
    sizes: list[str]
    threshold: float
    largest: int

    @classmethod
    def of(
        cls, losses: pd.DataFrame, banks: pd.DataFrame, sizes: list[str], largest: int
    ) -> _Panel:
        match_rows(losses, banks)
        threshold, years = float(thresholds_of(losses).max()), period_of(losses, "year")
        counted = losses["amount"].where(losses["amount"] >= threshold, 0.0)
        sums = counted.groupby([bank_names(losses), years]).sum()
        totals = by_year(banks, sizes)
        totals["total"] = sums.reindex(pd.MultiIndex.from_frame(totals[["bank", "year"]])).array
        usable = (totals[EXPOSURE] == 1) & (totals[sizes] > 0).all(axis=1)
        totals = totals[usable & totals["year"].between(years.min(), years.max())]
        return cls(losses, banks, totals.fillna({"total": 0.0}), sizes, threshold, largest)

    def last_years(self, count: int) -> list[int]:
        years = sorted(self.totals["year"].unique().tolist())
        if years and years[-1] in part_years(self.losses, None):
            warn(
                DataWarning(
                    f"The losses end on {self.losses['date'].max():%Y-%m-%d}, so {years.pop()} is "
                    "incomplete and is not backtested. Leave it out until it is whole."
                )
            )
        if len(years) < 2:
            raise InputError("A backtest needs two whole years or more in both tables.")
        return years[1:][-count:]

    def tested(self, year: int) -> pd.DataFrame:
        """The year's largest banks, of those that have an earlier year."""
        totals = self.totals
        rows = totals[(totals["year"] == year) & totals["bank"].isin(self.before(year)["bank"])]
        return rows.sort_values([self.sizes[0], "bank"], ascending=False).head(self.largest)

    def before(self, year: int) -> pd.DataFrame:
        return self.totals[self.totals["year"] < year]


def _forecasts(panel: _Panel, job: tuple[str, ScalingModel[Any] | None, int]) -> pd.DataFrame:
    """One model's forecasts of one year, with the reason for any that it could not make."""
    name, model, year = job
    tested, rows = panel.tested(year), []
    losses = panel.losses[period_of(panel.losses, "year") < year]
    try:
        each = _asset_ratio if name == ASSET_RATIO else _compounded
        rows = list(each(panel, model, losses, tested, year))
    except InputError as error:
        rows = [{"failure": str(error)}] * len(tested)
    found = pd.DataFrame(rows, tested.index).reindex(
        columns=[*LEVELS, "below", "at", "any", "failure"]
    )
    return tested[["bank", "year", "total"]].assign(model=name).join(found)


def _asset_ratio(
    panel: _Panel, _: Any, losses: pd.DataFrame, tested: pd.DataFrame, year: int
) -> Iterator[dict[Any, Any]]:
    past, size = panel.before(year), panel.sizes[0]
    past = past[past["bank"].isin(tested["bank"])]
    for bank, own, total in tested[["bank", size, "total"]].itertuples(index=False):
        totals = (past["total"] / past[size] * own)[past["bank"] != bank].to_numpy()
        if not len(totals):
            raise InputError("The asset ratio needs two banks or more.")
        ranks = {"below": np.mean(totals < total), "at": np.mean(totals <= total)}
        ranks["any"] = np.mean(totals > 0)
        yield dict(zip(LEVELS, np.quantile(totals, LEVELS), strict=True)) | ranks


def _compounded(
    panel: _Panel, model: Any, losses: pd.DataFrame, tested: pd.DataFrame, year: int
) -> Iterator[dict[Any, Any]]:
    banks, past = panel.banks[period_of(panel.banks, "year") < year], panel.before(year)
    fit, names = None if model is None else model.fit(losses, banks), bank_names(losses)
    rates, spans = None, past.groupby("bank")["year"].agg(["min", "max", "size"])
    counted = losses["amount"].to_numpy() >= panel.threshold
    if fit is not None and not can_forecast(fit):
        formula = f"log({quote(panel.sizes[0])})"
        rates = FrequencyScaling(formula).fit(losses, banks)
    for row in tested.to_dict("records"):
        mine, (first, last, span) = names == row["bank"], spans.loc[row["bank"]]
        own = losses[mine & counted]
        try:
            if fit is None:
                annual = _own_history(own["amount"].to_numpy(), span)
            else:
                target = {name: row[name] for name in panel.sizes if name in fit.covariates}
                if rates is None:
                    annual = forecast(
                        fit, target, bank=row["bank"], threshold=panel.threshold, level=0.5
                    ).reported
                else:
                    size = {panel.sizes[0]: row[panel.sizes[0]]}
                    rate = partial(rates.frequency, size, panel.threshold)
                    annual = _scaled(panel, fit, target, own, losses[~mine], rate, (first, last))
            yield _figures(annual, row["total"])
        except InputError as error:
            yield {"failure": str(error)}


def _own_history(amounts: Array, years: int) -> Transformed:
    risks = [Risk(Count(len(amounts) / years), Empirical(amounts))] if len(amounts) else []
    mean = amounts.sum() / years
    return Transformed(expected_loss=mean, aggregate=Independent(risks), _tolerance=_TOLERANCE)


def _scaled(
    panel: _Panel,
    fit: Any,
    target: dict[str, float],
    own: pd.DataFrame,
    others: pd.DataFrame,
    rate: Callable[[], Any],
    window: tuple[int, int],
) -> Any:
    scaled = (
        fit.scale(others, internal=own) if fit.model.needs_internal else fit.scale(others, target)
    )
    counted: dict[str, Any] = {"window": window} if len(own) else {"frequency": rate()}
    given = {} if fit.model.needs_internal else {"fit": fit, "target": target}
    internal = own if len(own) else None
    return calculate(internal, scaled, threshold=panel.threshold, by=[], **counted, **given).total


def _figures(annual: Transformed, total: float) -> dict[Any, float]:
    """The quantiles, and the probabilities of less than the total, of no more, and of any loss."""
    at = annual.probability(total)
    ranks = {"below": at * (total > 0), "at": at, "any": 1 - annual.aggregate.none}
    return {level: annual.value_at_risk(level) for level in LEVELS} | ranks


def _complete(table: pd.DataFrame) -> pd.DataFrame:
    """The bank-years that every model could forecast, so that all are scored on the same."""
    failed = table[table["failure"].notna()]
    places = pd.MultiIndex.from_frame(table[["bank", "year"]])
    kept = ~places.isin(pd.MultiIndex.from_frame(failed[["bank", "year"]]))
    if len(failed):
        reason = f"{listing(failed['model'].unique())} could not forecast them: "
        reason += failed["failure"].iloc[0]
        if table["bank"][kept].nunique() < 2:
            raise InputError(f"Too few bank-years are left to backtest, since {reason}")
        left = places[~kept].nunique()
        warn(
            DataWarning(
                f"The backtest leaves out {left} of {places.nunique()} bank-years, since {reason}"
            )
        )
    if not table["total"][kept].any():
        raise InputError(
            "The largest banks have no loss in the last years, so there is nothing to test."
        )
    return table[kept].drop(columns="failure")

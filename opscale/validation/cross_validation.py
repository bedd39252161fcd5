"""Cross-validation by bank: refit without some banks, scale to them, and score their losses."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.data.banks import bank_codes, bank_names, check_banks, period_of, with_covariates
from opscale.data.checks import check_count, numbers, refuse_rows, require_columns
from opscale.data.losses import check_losses, thresholds_of, weights_of
from opscale.data.quality import REVIEWED, review_covariates, review_losses
from opscale.errors import (
    InferenceWarning,
    InputError,
    OpscaleWarning,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.covariance import FEW_BANKS
from opscale.estimation.resampling import run_all
from opscale.estimation.results import Result, critical_value
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.base import ScalingFit
from opscale.scaling.misspecification import unchecked
from opscale.scaling.model import ScalingModel
from opscale.severity.sample import Sample
from opscale.validation.crps import ranked_probability_score
from opscale.validation.samples import named_columns
from opscale.validation.splits import GroupSplitter, bank_splits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_SCALING = "no scaling"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Leaderboard(Result):
    """Scaling methods ranked on held-out banks. A lower score is better.

    Attributes
    ----------
    by_bank : pandas.DataFrame
        Each method's mean score on each held-out bank.
    n_losses, n_folds : int
        The numbers of losses that were scored, and of refits of each method.
    test_from : int or None
        The first year that was scored, in an out-of-time test.
    """

    by_bank: pd.DataFrame
    n_losses: int
    n_folds: int
    test_from: int | None
    _weights: pd.Series
    _extended: pd.Series
    _failed: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The methods, best first, against no scaling. See `against`."""
        return self.against(NO_SCALING)

    @property
    def best(self) -> str:
        """The method with the lowest score, whether or not its lead is significant."""
        return str(self.table.index[0])

    def against(
        self, method: str, level: float = 0.95, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """Every method's score, and its difference from that of one method.

        Parameters
        ----------
        method : str
            The baseline.
        level : float, default 0.95
            The coverage of the intervals.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Best first: ``score``; the paired ``difference`` with its ``se``, ``lower``,
            ``upper`` and ``pvalue`` from a jackknife over banks; ``banks_better``, the share of
            banks on which the method beats the baseline; and ``extended``, the share of losses
            that lay below where its scaled losses reach.
        """
        level = confidence_level(level, alpha)
        check_choice("method", method, self.by_bank.columns)
        if method in self._failed:
            raise InputError(f"{method!r} failed in some folds, so choose another baseline.")
        scores = self.by_bank.drop(columns=list(self._failed))
        shares, count = (self._weights / self._weights.sum()).to_numpy(), len(scores)
        gaps = scores.to_numpy() - scores[[method]].to_numpy()
        difference = shares @ gaps
        without = (difference - shares[:, None] * gaps) / (1 - shares[:, None])
        se = np.sqrt((count - 1) * without.var(axis=0))
        half = critical_value(count - 1, level) * se
        ratio = np.abs(difference) / np.where(se > 0, se, np.nan)
        table = pd.DataFrame(
            {
                "score": shares @ scores.to_numpy(),
                "difference": difference,
                "se": se,
                "lower": difference - half,
                "upper": difference + half,
                "pvalue": 2 * special.stdtr(count - 1, -ratio),
                "banks_better": np.where(scores.columns == method, np.nan, (gaps < 0).mean(axis=0)),
                "extended": self._extended[scores.columns].to_numpy(),
            },
            scores.columns,
        )
        table = table.reindex(self.by_bank.columns).rename_axis("method")
        return table.sort_values("score", kind="stable")

    @property
    def conclusion(self) -> str:
        """What the ranking does and does not show, in plain sentences."""
        table = self.table.dropna(subset="score")
        better, worse = table.index[table["upper"] < 0], table.index[table["lower"] > 0]
        sentences = [
            f"Better than no scaling, at the 5% level: {listing(better, 99)}."
            if len(better)
            else "No method is shown to be better than no scaling."
        ]
        sentences += [f"Worse than no scaling: {listing(worse, 99)}."] if len(worse) else []
        competitors = self.against(self.best).drop(index=self.best)
        close = competitors.index[competitors["lower"] <= 0]
        tie = f", but the data cannot tell it from {listing(close, 99)}" if len(close) else ""
        return " ".join([*sentences, f"{self.best!r} has the best score{tie}."])

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Each method's difference from no scaling, with its interval.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.validation.plots import interval_plot

        table = self.table.dropna(subset="score")
        label = "Score less that of no scaling; lower is better"
        worse = (table["lower"] > 0).to_numpy()
        return interval_plot(table, "difference", label, worse, "Worse than no scaling")

    def summary(self) -> Summary:
        """The ranking, against no scaling."""
        facts: dict[str, Any] = {
            "Score": "CRPS of the log loss; lower is better",
            "Banks held out": f"{len(self.by_bank):,}, in {self.n_folds:,} folds",
            "Losses scored": self.n_losses,
        }
        if self.test_from is not None:
            facts["Out of time"] = f"fitted before {self.test_from}, scored from then on"
        table = self.table.drop(columns="se").rename(columns={"lower": "2.5%", "upper": "97.5%"})
        for name in ("banks_better", "extended"):
            shares = table.pop(name).map("{:.0%}".format, na_action="ignore")
            table[name.replace("_", " ")] = shares
        tables = {"Against no scaling": table}
        return summarise("Held-out banks", facts, tables, [self.conclusion], self.warnings)


Model: TypeAlias = ScalingModel[Any] | None
_SIZE_STEP = 0.2  # held-out sizes within about 10% of one value share a target


def leaderboard(
    models: Mapping[str, ScalingModel[Any]] | ScalingModel[Any],
    losses: pd.DataFrame,
    banks: pd.DataFrame | None = None,
    *,
    size: str | Sequence[str] = "assets",
    splitter: GroupSplitter | None = None,
    test_from: int | None = None,
    workers: int | None = None,
) -> Leaderboard:
    """Rank scaling methods, and no scaling, by how well they forecast banks they have not seen.

    Each model is refitted without some banks. The other banks' losses are scaled to each held-out
    bank's size, and scored against its real losses by the CRPS of the log amount.

    Parameters
    ----------
    models : mapping of str to ScalingModel, or one ScalingModel
        The methods, by name. ``"no scaling"`` is always added.
    losses : pandas.DataFrame
        A loss table with a ``bank`` column.
    banks : pandas.DataFrame, optional
        The bank table.
    size : str or sequence of str, default "assets"
        The covariates that move to the held-out bank's values, as a target's would.
    splitter : scikit-learn group splitter, optional
        By default ``GroupKFold(5)``. ``LeaveOneGroupOut()`` holds out one bank at a time.
    test_from : int, optional
        A year, for an out-of-time test: models are fitted to the other banks' earlier losses,
        and scored on the held-out banks' losses from this year on.
    workers : int, optional
        The number of processes, which does not change the result.

    Returns
    -------
    Leaderboard

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=200)
    >>> models = {"power law": ops.PowerLaw("log(assets)")}
    >>> board = ops.validation.leaderboard(models, market.external)
    >>> sorted(board.table.index)
    ['no scaling', 'power law']
    """
    with collect() as caught:
        columns = named_columns("size", size)
        methods = {NO_SCALING: None, **_checked(models, columns)}
        table, banks = check_losses(losses), None if banks is None else check_banks(banks)
        require_columns(table, ["bank"], "the loss table")
        review_losses(table)
        review_covariates(table, banks, columns, list(columns))
        table = with_covariates(table, banks, columns)
        table.attrs[REVIEWED] = True
        codes = bank_codes(table)
        folds = _in_time(bank_splits(codes, splitter), table, test_from)
        if len(scored := np.unique(codes[np.concatenate([test for _, test in folds])])) < 2:
            raise InputError(
                "Only one bank is held out, which gives the scores no uncertainty. Use a "
                "splitter that holds out more, or an earlier test_from."
            )
        task = partial(_score_fold, table, banks, _targets(table, columns), test_from)
        jobs = [(model, *fold) for model in methods.values() for fold in folds]
        done = iter(run_all(task, jobs, workers=workers, progress="Held-out banks"))
        outcomes = {name: [next(done) for _ in folds] for name in methods}
        for name, own in outcomes.items():
            _report_failures(name, own)
        _pass_on_warnings(outcomes)
        if len(scored) < FEW_BANKS:
            warn(
                InferenceWarning(
                    f"Only {len(scored)} banks were held out, so the intervals are rough. Look at "
                    "the scores bank by bank, in .by_bank, before you choose a method."
                )
            )

    rows = np.concatenate([test for _, test in folds])
    # A splitter may hold a bank out several times; its losses still count once.
    weights = weights_of(table)[rows] / np.bincount(rows)[rows]
    names = pd.Index(bank_names(table)[rows], name="bank")
    scores, extended = (
        pd.DataFrame(
            {
                name: np.concatenate([getattr(o, part) for o in own])
                for name, own in outcomes.items()
            },
            names,
        )
        for part in ("scores", "extended")
    )
    totals = pd.Series(weights, names).groupby("bank").sum()
    return Leaderboard(
        by_bank=scores.mul(weights, axis=0).groupby("bank").sum(min_count=1).div(totals, axis=0),
        n_losses=len(np.unique(rows)),
        n_folds=len(folds),
        test_from=test_from,
        warnings=tuple(caught),
        _weights=totals,
        _extended=(weights @ extended) / weights.sum(),
        _failed=tuple(name for name, own in outcomes.items() if any(o.error for o in own)),
    )


def _checked(models: Any, size: list[str]) -> dict[str, Model]:
    named = models if isinstance(models, Mapping) else {type(models).__name__: models}
    for name, model in named.items():
        if not isinstance(name, str) or name == NO_SCALING:
            raise InputError(f"A method cannot be named {name!r}. Give it another name, as text.")
        if not isinstance(model, ScalingModel):
            raise InputError(
                f"The method {name!r} is a {type(model).__name__}. Give a mapping of names to "
                'unfitted models, such as {"default": TruncatedRegression("log(assets)")}.'
            )
        if model.needs_internal:
            raise InputError(
                f"The method {name!r} scales by the target's own losses, so they cannot be held "
                "out. Leave it out of the leaderboard."
            )
        if not set(size) & set(model.covariates):
            raise InputError(
                f"The method {name!r} does not use {listing(size) or 'a size'}, so it would scale "
                f"nothing. Name its size in size=; it has {listing(model.covariates) or 'none'}."
            )
    if not named:
        raise InputError("There is no method to rank. Give at least one model.")
    return dict(named)


def _in_time(
    folds: list[tuple[Array, Array]], table: pd.DataFrame, test_from: int | None
) -> list[tuple[Array, Array]]:
    if test_from is None:
        return folds
    years = period_of(table, "year")
    late = years >= check_count("test_from", test_from)
    folds = [(train[~late[train]], test[late[test]]) for train, test in folds if late[test].any()]
    if not folds or not all(len(train) for train, _ in folds):
        raise InputError(
            f"test_from={test_from} leaves no losses on one side of a split. They run from "
            f"{years.min()} to {years.max()}: choose a year well inside."
        )
    return folds


@dataclass(frozen=True, eq=False)
class _Targets:
    """Each row's covariates as a target, and a number shared by rows that can share one."""

    values: pd.DataFrame
    groups: Array

    def of(self, rows: Array) -> dict[str, Any]:
        return {
            name: np.median(values) if values.dtype.kind == "f" else values.iloc[0]
            for name, values in self.values.iloc[rows].items()
        }


def _targets(table: pd.DataFrame, columns: list[str]) -> _Targets:
    values, steps = {}, {}
    for name in columns:
        empty = table[name].isna()
        refuse_rows(table, empty, f"Column {name!r} is empty", "Fill in or remove those rows.")
        if table[name].dtype.kind not in "fiu" or table[name].nunique() <= 10:
            values[name] = steps[name] = table[name].to_numpy(object)
            continue
        x = values[name] = numbers(table, name)
        scale = np.log(x / x.min()) / _SIZE_STEP if x.min() > 0 else 10 * (x - x.min()) / x.std()
        steps[name] = np.floor(scale + 1e-9)
    groups = pd.DataFrame(steps).groupby(columns, sort=False).ngroup().to_numpy()
    return _Targets(pd.DataFrame(values), groups)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """One method on one fold."""

    scores: Array
    extended: Array
    warnings: list[OpscaleWarning] = field(default_factory=list)
    error: str = ""


def _score_fold(
    table: pd.DataFrame,
    banks: pd.DataFrame | None,
    targets: _Targets,
    test_from: int | None,
    job: tuple[Model, Array, Array],
) -> _Outcome:
    model, train, test = job
    training, held = table.iloc[train], table.iloc[test]
    if model is None:
        return _Outcome(*_score(_forecast(training, None), held))
    if banks is not None:
        # Left in, the unseen bank-years would pass for ones with no loss in a selection model.
        unseen = set(bank_names(table)) - set(bank_names(training))
        banks = banks[~pd.Index(bank_names(banks)).isin(unseen)]
        banks = banks if test_from is None else banks[banks["year"] < test_from]
    scores, extended = np.full((2, len(test)), np.nan)
    try:
        with collect(quiet=True), unchecked():
            fit = model.fit(training, banks)
            training, used = fit.prepare(training), fit.covariates
            for group in np.unique(targets.groups[test]):
                at = np.flatnonzero(targets.groups[test] == group)
                target = {name: v for name, v in targets.of(test[at]).items() if name in used}
                scaled = fit.scaler(training, target)(fit)
                scores[at], extended[at] = _score(_forecast(scaled, fit), held.iloc[at])
    except InputError as error:
        return _Outcome(np.full(len(test), np.nan), extended, error=str(error))
    return _Outcome(scores, extended, list(fit.warnings))


def _forecast(scaled: pd.DataFrame, fit: ScalingFit | None) -> Sample:
    amounts, thresholds, weights = (
        scaled["amount"].to_numpy(),
        thresholds_of(scaled),
        weights_of(scaled),
    )
    if fit is not None and "reporting_weight" not in scaled:
        # Held-out losses are as reported, so a method's reporting curve must thin its forecast.
        corrections = fit.reporting_weights(scaled[["amount"]])
        weights = weights if corrections is None else np.maximum(weights / corrections, 1e-100)
    order = np.lexsort((weights, thresholds, amounts))
    return Sample(amounts[order], thresholds[order], weights[order], None)


def _score(forecast: Sample, held: pd.DataFrame) -> tuple[Array, Array]:
    amounts, thresholds = held["amount"].to_numpy(), thresholds_of(held)
    scores, extended = np.empty((2, len(held)))
    for threshold in np.unique(thresholds):
        at = thresholds == threshold
        scores[at], extended[at] = ranked_probability_score(forecast, threshold, amounts[at])
    return scores, extended


def _report_failures(name: str, outcomes: list[_Outcome]) -> None:
    errors = [outcome.error for outcome in outcomes if outcome.error]
    if len(errors) == len(outcomes):
        raise InputError(f"The method {name!r} failed in every fold. {errors[0]}")
    if errors:
        warn(
            InferenceWarning(
                f"The method {name!r} is not ranked, because it failed in {len(errors)} of "
                f"{len(outcomes)} folds. {errors[0]}"
            )
        )


def _pass_on_warnings(outcomes: dict[str, list[_Outcome]]) -> None:
    """Give each warning of the refits once, however many methods and folds raised it."""
    found: dict[str, tuple[OpscaleWarning, Counter[str]]] = {}
    for name, own in outcomes.items():
        for outcome in own:
            # Warnings that differ only in their figures are one.
            distinct = {re.sub(r"-?[\d.,]+", "", str(w)): w for w in outcome.warnings}
            for key, warning in distinct.items():
                found.setdefault(key, (warning, Counter()))[1][name] += 1
    for warning, counts in found.values():
        where = ", ".join(f"{name!r} in {n} of {len(outcomes[name])}" for name, n in counts.items())
        warn(type(warning)(f"{warning} (From the refits of {where} folds.)"))

"""A test of whether a bank's size still predicts its losses once they are scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import Array, Seed
from opscale.data.banks import check_banks, match_rows
from opscale.data.checks import check_count, numbers, refuse_rows, require_columns
from opscale.data.losses import check_losses, effective_size
from opscale.errors import InferenceWarning, InputError, collect, warn
from opscale.estimation.covariance import FEW_BANKS
from opscale.estimation.resampling import replicate, resampled_pvalue
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, p_value, summarise
from opscale.validation.samples import SLACK, Losses, cell_codes, matched_columns
from opscale.validation.splits import GroupSplitter, bank_splits

_BLOCK = 100
_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SizeTest(Result):
    """A classifier test of whether scaled losses are independent of their bank's size.

    Attributes
    ----------
    auc : float
        The area under the ROC curve on held-out banks. It is 0.5 under independence.
    statistic : float
        The share of the Brier score that size removes on held-out banks.
    pvalue, pvalue_se : float
        Its p-value from flipping whole banks' labels, and that p-value's simulation error.
    trend : float
        The correlation of log size with being a large loss. Above 0, larger banks' scaled
        losses are still larger.
    floor : float
        The amount from which losses were used.
    nobs, n_banks : int
        The numbers of losses and banks that are complete above it.
    """

    auc: float
    statistic: float
    pvalue: float
    pvalue_se: float
    trend: float
    floor: float
    nobs: int
    n_banks: int

    @property
    def conclusion(self) -> str:
        """The result at the 5% level, in a sentence."""
        evidence = f"(AUC {self.auc:.3f}, p-value {p_value(self.pvalue)})"
        if self.pvalue > 0.05:
            return (
                f"Size is not shown to predict the scaled losses {evidence}. That says nothing "
                "of their level, which only internal losses can test."
            )
        return (
            f"Size still predicts the scaled losses {evidence}: on the whole, those of larger "
            f"banks are {'larger' if self.trend > 0 else 'smaller'}."
        )

    def summary(self) -> Summary:
        """The test as text."""
        facts = {
            "Floor": money(self.floor),
            "Losses": self.nobs,
            "Banks": self.n_banks,
            "AUC on held-out banks": self.auc,
            "Brier skill": self.statistic,
            "P-value": f"{p_value(self.pvalue)} (simulation error {self.pvalue_se:.3f})",
        }
        title = "Does size predict the scaled loss?"
        return summarise(title, facts, None, [self.conclusion], self.warnings)


def size_test(
    scaled: pd.DataFrame,
    size: str | ArrayLike = "assets",
    banks: pd.DataFrame | None = None,
    *,
    match: bool | str | Sequence[str] = "auto",
    splitter: GroupSplitter | None = None,
    replicates: int = 999,
    seed: Seed = 0,
    workers: int | None = None,
) -> SizeTest:
    """Test whether the size of the bank that had a loss still predicts its scaled amount.

    Above a common floor, each loss is labelled as above or below its cell's median. A ridge
    classifier on a spline of log size predicts the labels of banks that it has not seen. The test
    needs no internal losses.

    Parameters
    ----------
    scaled : pandas.DataFrame
        Scaled losses, or unscaled ones to see whether there is a size effect at all.
    size : str or array-like, default "assets"
        The size of each loss's own bank: a column of ``banks``, or one value for each row, such
        as ``external["assets"]``. A scaled table's own column holds the target's size.
    banks : pandas.DataFrame, optional
        The bank table.
    match : "auto", bool, str or sequence of str
        The columns that define a cell. By default, the Basel categories that the table has.
    splitter : scikit-learn group splitter, optional
        By default ``GroupKFold(5)``.
    replicates : int, default 999
        The number of random sign flips.
    seed : int, default 0
        The result depends on it, and not on ``workers``.
    workers : int, optional
        The number of processes.

    Returns
    -------
    SizeTest

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> test = ops.validation.size_test(scaled, "assets", market.banks, replicates=99)
    >>> test.nobs <= len(scaled)
    True
    """
    from sklearn.metrics import roc_auc_score
    from sklearn.preprocessing import SplineTransformer

    check_count("replicates", replicates, 19)
    with collect() as caught:
        table = check_losses(scaled)
        require_columns(table, ["bank"], "the loss table")
        refuse_rows(table, table["bank"].isna(), "Column 'bank' is empty", "Name every bank.")
        sizes = np.log(_sizes(table, size, banks))
        (cells,), _ = cell_codes(matched_columns(match, table), table)
        floor, losses = _most_informative(Losses.of(table, cells), sizes)
        sizes, labels, weights = sizes[losses.rows], _labels(losses), losses.weights
        if len(losses) < _FEWEST_ROWS or not np.ptp(sizes) or not np.ptp(labels):
            raise InputError(
                f"Above a common floor of {money(floor)} there are {len(losses):,} losses, and the "
                f"test needs {_FEWEST_ROWS} that differ in size and, within a cell, in amount. Add "
                "data, or pass match=False."
            )
        # Rows of one bank and size are pooled, which leaves a least-squares classifier as it is.
        units, which = np.unique(
            np.column_stack([losses.banks, sizes]), axis=0, return_inverse=True
        )
        which, groups = which.ravel(), np.unique(units[:, 0], return_inverse=True)[1]
        totals = np.bincount(which, weights / weights.mean())
        means = np.bincount(which, labels * weights / weights.mean()) / totals
        splines = SplineTransformer(n_knots=3, degree=2).set_output(transform="default")
        features = splines.fit_transform(units[:, 1:])
        features -= np.average(features, axis=0, weights=totals)
        folds = _CrossValidation(features, means, totals, groups, bank_splits(groups, splitter))
        if groups.max() + 1 < FEW_BANKS:
            warn(
                InferenceWarning(
                    f"Only {groups.max() + 1} banks are complete above the floor, so the test "
                    "has little power. Do not take a pass as evidence."
                )
            )

    improvement, predicted = folds.score(np.ones((len(means), 1)))
    draws = replicate(partial(_flipped, folds), -(-replicates // _BLOCK), seed, workers=workers)
    pvalue, pvalue_se = resampled_pvalue(improvement[0], np.concatenate(draws)[:replicates])
    predicted = predicted[which, 0]
    held = np.isfinite(predicted) & (labels != 0)
    covariance = np.cov(sizes, labels, aweights=weights)
    return SizeTest(
        auc=float(roc_auc_score(labels[held] > 0, predicted[held], sample_weight=weights[held])),
        statistic=float(improvement[0] / np.average(labels**2, weights=weights)),
        pvalue=pvalue,
        pvalue_se=pvalue_se,
        trend=float(covariance[0, 1] / np.sqrt(covariance.diagonal().prod())),
        floor=floor,
        nobs=len(losses),
        n_banks=int(groups.max()) + 1,
        warnings=tuple(caught),
    )


def _sizes(table: pd.DataFrame, size: str | ArrayLike, banks: pd.DataFrame | None) -> Array:
    if isinstance(size, str):
        source = table if banks is None else check_banks(banks)
        require_columns(source, [size], "the table", "Name a column of the bank table, as banks=.")
        if banks is None and "original_amount" in table:
            raise InputError(
                f"A scaled table's {size!r} is the target's. Give the bank table as banks=, or "
                f"each loss's own size, as in size=external[{size!r}]."
            )
        values = numbers(source, size)[slice(None) if banks is None else match_rows(table, source)]
    else:
        if (
            isinstance(size, pd.Series)
            and size.index.is_unique
            and table.index.isin(size.index).all()
        ):
            size = size.loc[table.index]
        if banks is not None or np.shape(size) != (len(table),):
            raise InputError(
                f"size must name a column, or else hold one value for each of the {len(table):,} "
                "losses and come without banks=."
            )
        values = numbers(pd.DataFrame({"size": np.asarray(size)}, table.index), "size")
    refuse_rows(table, ~(values > 0), "The size is not positive", "Correct those rows.", values)
    return values


def _most_informative(losses: Losses, sizes: Array) -> tuple[float, Losses]:
    """The floor that says most about a slope in size, and the losses that are complete above it."""

    def information(floor: float) -> float:
        kept = losses.above(floor)
        return effective_size(kept.weights) * np.cov(
            sizes[kept.rows], aweights=kept.weights, ddof=0
        )

    informations = np.array([information(floor) for floor in losses.candidates])
    floor = float(losses.candidates[np.argmax(informations >= informations.max() * (1 - 1e-9))])
    return floor, losses.above(floor)


def _labels(losses: Losses) -> Array:
    """1 above the cell's weighted median and -1 below, centred in each cell."""
    order = np.lexsort((losses.amounts, losses.cells))
    totals = np.bincount(losses.cells, losses.weights)
    middles = np.searchsorted(
        losses.weights[order].cumsum(), totals.cumsum() - totals * (0.5 + 1e-9)
    )
    medians = losses.amounts[order][middles.clip(max=len(order) - 1)]
    labels = np.where(losses.amounts > medians[losses.cells] * (1 + SLACK), 1.0, -1.0)
    sums = np.bincount(losses.cells, losses.weights * labels)
    return labels - sums[losses.cells] / totals[losses.cells]


@dataclass(frozen=True, eq=False)
class _CrossValidation:
    """The features, mean labels and weights of each bank and size, and the folds."""

    features: Array
    labels: Array
    weights: Array
    banks: Array
    folds: list[tuple[Array, Array]]

    def score(self, signs: Array) -> tuple[Array, Array]:
        """For each column of signs on the labels, the fall in the Brier score and predictions."""
        from sklearn.linear_model import Ridge

        labels = self.labels[:, None] * signs
        predicted, times = np.zeros(labels.shape), np.zeros(len(labels))
        for train, test in self.folds:
            ridge = Ridge(fit_intercept=False)
            ridge.fit(self.features[train], labels[train], sample_weight=self.weights[train])
            predicted[test] += ridge.predict(self.features[test]).reshape(len(test), -1)
            times[test] += 1
        held = times > 0
        predicted /= np.where(held, times, np.nan)[:, None]
        improvements = (labels**2 - (labels - predicted) ** 2)[held]
        return np.average(improvements, axis=0, weights=self.weights[held]), predicted


def _flipped(folds: _CrossValidation, rng: np.random.Generator) -> Array:
    return folds.score(rng.choice([-1.0, 1.0], (folds.banks.max() + 1, _BLOCK))[folds.banks])[0]

"""The target's record against what peers of its size would have had."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.capital.cells import WHOLE, name_of
from opscale.capital.predictive.plan import Plan
from opscale.capital.predictive.posterior import Update
from opscale.errors import InputError
from opscale.estimation.results import Result, critical_value
from opscale.estimation.summary import Summary, money, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TYPICAL = np.zeros(1)
_KINDS = ("frequency", "severity")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeerComparison(Result):
    """Where a bank stands among peers of its size, from `Forecast.peers`.

    Attributes
    ----------
    frequency : pandas.DataFrame
        In total and by cell: the ``observed`` number of losses, the number ``expected`` of a
        typical peer with the bank's sizes in the same years, their ``ratio`` with ``lower`` and
        ``upper``, the ``pvalue`` of a ratio of 1, and a ``verdict``. The cells' verdicts allow for
        their number, by Holm's method.
    severity : pandas.DataFrame
        The same for the median loss at today's size, which is estimated from the mean normal score
        of the bank's losses under the peers' distribution.
    standing : pandas.DataFrame
        For frequency and severity: the bank's effect as a ``factor`` with ``lower`` and ``upper``,
        shrunk as the peers' are, its expected ``rank`` from the highest among so many ``banks``
        (Laird and Louis, 1989), and its ``percentile`` in the fitted distribution of effects.
    effects : pandas.DataFrame
        The peers' factors. Unless names were asked for, they are numbered in rising order.
    threshold : float
        The amount from which losses are compared.
    """

    frequency: pd.DataFrame
    severity: pd.DataFrame
    standing: pd.DataFrame
    effects: pd.DataFrame
    threshold: float

    @property
    def conclusion(self) -> str:
        """The totals in words."""
        count, size = self.frequency.iloc[0], self.severity.iloc[0]
        text = (
            f"From {money(self.threshold)} the bank had {count['observed']:,.0f} losses, where a "
            f"typical peer of its size would have had {money(count['expected'])}: {_ratio(count)}."
        )
        if np.isfinite(size["ratio"]):
            text += (
                f" Its typical loss is {money(size['observed'])}, against "
                f"{money(size['expected'])}: {_ratio(size)}."
            )
        ranks = self.standing.dropna(subset="rank")
        places = [
            f"{row['rank']:.0f} of {row['banks']:.0f} in {name}" for name, row in ranks.iterrows()
        ]
        lead = " Allowing for every bank's error, its expected rank from the highest is"
        return text + (f"{lead} {' and '.join(places)}." if places else "")

    def summary(self) -> Summary:
        """The totals, the cells that differ, and the ranks."""
        tables = {}
        for title, table in (("Number of losses", self.frequency), ("Typical loss", self.severity)):
            shown = table[(table.index == WHOLE) | table["verdict"].isin(["higher", "lower"])]
            amounts = shown.columns.drop(["pvalue", "verdict"])
            tables[title] = shown[amounts].map(money).join(shown[["pvalue", "verdict"]])
        note = "Of the cells, only those that differ are shown. The tables have them all."
        notes = [self.conclusion, *[note] * (len(self.frequency) > 1)]
        return summarise("Comparison with peers", {}, tables, notes, self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The bank's effects, with their intervals, among the peers'.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            Where to draw.
        """
        from opscale.capital.predictive.plots import standing_plot
        from opscale.estimation.plotting import draw

        return draw(standing_plot, self.standing, self.effects, ax=ax)


def _ratio(row: pd.Series) -> str:
    if not np.isfinite(row["lower"]):
        return "the peers give no figure to compare with"
    verdict = {"higher": "higher", "lower": "lower"}.get(row["verdict"], "no clear difference")
    return (
        f"{money(row['ratio'])} times ({money(row['lower'])} to {money(row['upper'])}), {verdict}"
    )


def compare_with_peers(
    plan: Plan, fit: Any, name: str | None, level: float, names: bool
) -> PeerComparison:
    """Compare the whole record, with no year discounted."""
    layout, coefficients = plan.layout, plan.coefficients
    if layout.record is None:
        raise InputError("A comparison with peers needs the bank's own losses, or its name.")
    update, cells = replace(plan.update(), discount=1.0), len(layout.cells)
    groups = np.vstack([np.ones(cells), *([np.eye(cells)] if cells > 1 else [])])
    labels = pd.Index([WHOLE, *map(name_of, layout.cells.keys)][: len(groups)], name="cell")
    tail = update.tail
    placed = groups[:, tail.cell] * tail.share
    # A loss of unknown cell counts in the total alone.
    weights = (
        placed * tail.weight * np.vstack([tail.share > 0] + [tail.share == 1] * (len(groups) - 1))
    )
    sums = weights.sum(axis=1)

    def figures(values: Array | None) -> Array:
        at = plan.update(values)
        logq = at.log_survival(tail.amount, tail.period, tail.cell)
        scores = -special.ndtri_exp(np.clip(logq, -700, -0.5 / max(sums[0], 2)))
        means = weights @ scores / np.where(sums, sums, np.nan)
        return np.r_[np.log(groups @ at.expected(_TYPICAL)[0].sum(axis=0)), means]

    half = coefficients.half_width(figures, level) * np.ones(2 * len(groups))
    errors = np.split(half / critical_value(np.inf, level), 2)
    expected, scores = np.split(figures(None), 2)
    counts = _counts(update, groups, placed.sum(axis=1), np.exp(expected), errors[0], level)
    by_loss = (
        np.array([np.bincount(tail.loss, row) for row in weights]) if len(tail.loss) else weights
    )
    with np.errstate(all="ignore"):
        error = np.sqrt((by_loss**2).sum(axis=1) / sums**2 + errors[1] ** 2)
    sizes = _sizes(update, groups, scores, error, level)
    known = _peer_effects(fit, name)
    effects = np.exp(known[list(_KINDS)])
    if not names:  # sorting each column alone leaves no way to pair a peer's two effects
        effects = pd.DataFrame(np.sort(effects, axis=0), range(1, len(known) + 1), list(_KINDS))
    return PeerComparison(
        frequency=_with_verdicts(counts.set_axis(labels), level),
        severity=_with_verdicts(sizes.set_axis(labels), level),
        standing=_standing(update, known, level),
        effects=effects,
        threshold=layout.joint,
    )


def _counts(
    update: Update, groups: Array, observed: Array, expected: Array, error: Array, level: float
) -> pd.DataFrame:
    """A negative binomial total, whose mid-p value is an incomplete beta function."""
    if update.layout.structure.counts is None:
        expected = expected * np.nan
    years = update.expected(_TYPICAL)[0].sum(axis=1)
    size = 1 / (update.parameters.dispersion * (years @ years) / years.sum() ** 2 + error**2 + 1e-9)
    below = special.betainc(size, observed + 0.5, size / (size + expected))
    odds = [
        1 / special.betaincinv(size, observed + 0.5, (1 + side * level) / 2) - 1 for side in (1, -1)
    ]
    lower, upper = (size * one / expected for one in odds)
    columns = {"observed": observed, "expected": expected, "ratio": observed / expected}
    pvalue = 2 * np.minimum(below, np.where(observed > 0, 1 - below, 0.5))
    return pd.DataFrame(
        columns | {"lower": lower * (observed > 0), "upper": upper, "pvalue": pvalue}
    )


def _sizes(
    update: Update, groups: Array, scores: Array, error: Array, level: float
) -> pd.DataFrame:
    """The peers' quantiles at the bank's mean normal score, in its own mix of cells."""
    layout, tail, cells = update.layout, update.tail, len(update.layout.cells)
    start = layout.joint or np.min(tail.amount, initial=1.0) / 1e4
    grid = np.log(start) + np.linspace(0, 6, 200) ** 2
    cell = np.repeat(np.arange(cells), len(grid))
    logq = update.log_survival(np.tile(np.exp(grid), cells), 0 * cell + layout.past, cell)
    mixes = groups * (np.bincount(tail.cell, tail.share, cells) + 1e-9 * layout.shares[layout.past])
    curves = mixes @ np.exp(logq).reshape(cells, -1) / mixes.sum(axis=1, keepdims=True)
    half = critical_value(np.inf, level) * error
    wanted = special.ndtr(-np.c_[np.zeros(len(scores)), scores, scores - half, scores + half])
    peers, own, lower, upper = np.exp(
        [np.interp(-row, -curve, grid) for row, curve in zip(wanted, curves, strict=True)]
    ).T
    ratios = {"ratio": own / peers, "lower": lower / peers, "upper": upper / peers}
    pvalue = 2 * special.ndtr(-np.abs(scores) / error)
    return pd.DataFrame({"observed": own, "expected": peers} | ratios | {"pvalue": pvalue})


def _with_verdicts(table: pd.DataFrame, level: float) -> pd.DataFrame:
    from statsmodels.stats.multitest import multipletests

    pvalues = table["pvalue"].to_numpy()
    differs, tested = pvalues < 1 - level, 1 + np.flatnonzero(np.isfinite(pvalues[1:]))
    if len(tested):
        differs[tested] = multipletests(pvalues[tested], 1 - level, "holm")[0]
    cases = [np.isnan(pvalues), ~differs, table["ratio"] > 1]
    return table.assign(verdict=np.select(cases, ["no data", "like peers", "higher"], "lower"))


def _peer_effects(fit: Any, own: str | None) -> pd.DataFrame:
    """The other banks' effects, with upper limits that are one standard deviation away."""
    try:
        return fit.bank_effects(0.6827).drop(index=[own], errors="ignore")
    except InputError:  # the fit has no bank effects, or was saved without data
        return pd.DataFrame(columns=[*_KINDS, *(f"{k}_upper" for k in _KINDS)], dtype=float)


def _standing(update: Update, effects: pd.DataFrame, level: float) -> pd.DataFrame:
    parameters, rows = update.parameters, {}
    spreads = (parameters.frequency_sd, parameters.bank_sd)
    for name, posterior, sd in zip(_KINDS, (update.central, update.severity), spreads, strict=True):
        order, others = np.argsort(posterior.nodes[0]), effects[name].dropna()
        weights = posterior.weights[0][order]
        ends = np.interp(
            [(1 - level) / 2, (1 + level) / 2],
            np.cumsum(weights) - weights / 2,
            posterior.nodes[0][order],
        )
        factor, lower, upper = np.exp([posterior.mean, *ends])
        rows[name] = {"factor": factor, "lower": lower, "upper": upper}
        if name == "frequency" and update.layout.structure.counts is None:
            rows[name] = dict.fromkeys(rows[name], np.nan)
        widths = (effects[f"{name}_upper"] - others).dropna().to_numpy()
        higher = special.ndtr((others.to_numpy() - posterior.nodes.T) / np.maximum(widths, 1e-9))
        rows[name] |= {
            "rank": np.rint(1 + posterior.weights[0] @ higher.sum(axis=1))
            if len(others)
            else np.nan,
            "banks": 1 + len(others),
            "percentile": 100 * special.ndtr(posterior.mean / sd) if sd else np.nan,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("effect")

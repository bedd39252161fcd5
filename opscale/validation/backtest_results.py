"""The scores, exceedance tests and conclusion of a backtest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.errors import ModelWarning, warn
from opscale.estimation.resampling import draw_counts
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN_HISTORY, ASSET_RATIO = "own history", "asset ratio"
LEVELS = (0.5, 0.75, 0.9, 0.99, 0.999)
_SCORED = np.array(LEVELS[:-1])
_RESAMPLES = 1999
_RIVALS = {"own": OWN_HISTORY, "assets": ASSET_RATIO}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Result):
    """Forecasts of later years' totals against what happened, from `backtest`.

    Attributes
    ----------
    table : pandas.DataFrame
        By model, in the order given: the mean ``pinball`` loss with ``lower`` and ``upper``; its
        ratio to own history's, ``vs_own``, with ``vs_own_lower`` and ``vs_own_upper``; and the same
        for the asset ratio, ``vs_assets``. The 95% intervals resample whole banks.
    exceedances : pandas.DataFrame
        By model and level: the totals ``observed`` above that quantile, the number ``expected``,
        their ``share``, and the ``pvalue`` of a binomial test that allows for clustering by bank
        or by year.
    forecasts : pandas.DataFrame
        Each model's quantiles for each bank and year, the ``total`` that happened, its
        probability integral transform ``pit``, and the ``pinball`` loss.
    threshold : float
        The amount from which losses are totalled.
    """

    table: pd.DataFrame
    exceedances: pd.DataFrame
    forecasts: pd.DataFrame
    threshold: float

    @property
    def nobs(self) -> int:
        """The number of bank-years that were forecast."""
        return len(self.forecasts) // len(self.table)

    @property
    def conclusion(self) -> str:
        """How the first model did, in words."""
        name, years = self.table.index[0], self.forecasts["year"]
        row, tail = self.table.loc[name], self.exceedances.loc[name, 0.99]
        span = " to ".join(map(str, dict.fromkeys([years.min(), years.max()])))
        against = []
        for key, rival in (("own", "each bank's own history"), ("assets", "the asset ratio")):
            ratio, low, high = (row[f"vs_{key}{end}"] for end in ("", "_lower", "_upper"))
            verdict = (
                "better than" if high < 1 else "worse than" if low > 1 else "not clearly apart from"
            )
            against.append(
                f"{verdict} {rival} (error {ratio:.2f} times as large, {low:.2f} to {high:.2f})"
            )
        text = (
            f"In {self.nobs} forecasts of large banks' annual totals for {span}, each made from "
            f"the years before, '{name}' was {' and '.join(against)}. {tail['observed']:.0f} of "
            f"the totals exceeded its 99% point, where {tail['expected']:.1f} should."
        )
        fault = _miscalibration(self.exceedances.loc[name])
        return f"{text} {fault or 'No level was exceeded clearly too often or too seldom.'}"

    def summary(self) -> Summary:
        """The scores and the exceedances."""
        facts = {"Bank-years": self.nobs, "Losses from": money(self.threshold)}
        ratios = {"vs_own": "over own history's", "vs_assets": "over the asset ratio's"}
        scores = self.table[["pinball", "lower", "upper", *ratios]].rename(columns=ratios)
        counts = self.exceedances["observed"].unstack().loc[self.table.index].astype(float)
        counts.loc["expected"] = self.exceedances.loc[self.table.index[0], "expected"]
        shown = counts.map(lambda count: f"{count:.3g}").rename(columns=lambda p: f"{100 * p:g}%")
        tables = {"Pinball loss": scores, "Totals above each quantile": shown}
        note = "So few years cannot test a 99.9% quantile."
        return summarise("Backtest", facts, tables, [self.conclusion, note], self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The probability integral transforms, and the pinball losses.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            Where to draw.
        """
        from opscale.estimation.plotting import draw
        from opscale.validation.plots import backtest_plot

        return draw(backtest_plot, self.forecasts, self.table, ax=ax)


def scored(forecasts: pd.DataFrame, unit: float, seed: np.random.SeedSequence) -> dict[str, Any]:
    """A backtest's tables, from quantiles and totals that are in one order for every model."""
    rng, models = np.random.default_rng(seed), forecasts["model"].unique()
    totals, quantiles = forecasts["total"].to_numpy(), forecasts[list(LEVELS)].to_numpy(float)
    gaps = np.log1p(totals / unit)[:, None] - np.log1p(quantiles[:, :-1] / unit)
    places = np.tile(rng.random(len(forecasts) // len(models)), len(models))
    forecasts = forecasts.assign(
        pit=forecasts["below"] + places * (forecasts["at"] - forecasts["below"]),
        pinball=(gaps * (_SCORED - (gaps < 0))).mean(axis=1),
    )
    by_bank = forecasts.pivot_table("pinball", "bank", "model", ["sum", "count"])
    times = np.array([draw_counts(rng, len(by_bank)) for _ in range(_RESAMPLES)])
    times = np.vstack([np.ones(len(by_bank)), times])
    means = pd.DataFrame(
        (times @ by_bank["sum"][models].to_numpy()) / (times @ by_bank["count"][models].to_numpy()),
        columns=models,
    )
    parts = {("pinball", ""): means}
    parts |= {
        (f"vs_{k}", f"vs_{k}_"): means.div(means[name], axis=0) for k, name in _RIVALS.items()
    }
    table = pd.DataFrame(index=pd.Index(models, name="model"))
    for (name, prefix), draws in parts.items():
        table[name] = draws.iloc[0]
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            table[prefix + end] = draws[1:].quantile(level, interpolation="nearest")
    tests = {
        (name, level): _exceedances(rows, level)
        for name, rows in forecasts.groupby("model", sort=False)
        for level in LEVELS
    }
    exceedances = pd.DataFrame.from_dict(tests, orient="index").rename_axis(["model", "level"])
    for name in (name for name in models if name not in _RIVALS.values()):
        if fault := _miscalibration(exceedances.loc[name]):
            warn(ModelWarning(f"The backtest contradicts '{name}'. {fault}"))
    shown = forecasts[["model", "bank", "year", "total", *LEVELS, "pit", "pinball"]]
    shown = shown.rename(columns={level: f"{100 * level:g}%" for level in LEVELS})
    return {
        "table": table,
        "exceedances": exceedances.sort_index(),
        "forecasts": shown.reset_index(drop=True),
    }


def _exceedances(rows: pd.DataFrame, level: float) -> dict[str, float]:
    # A quantile of 0 is exceeded by any loss at all, which is rarer than its level says.
    above, nominal = (rows["total"] > rows[level]).to_numpy(), np.minimum(1 - level, rows["any"])
    n, observed, expected = len(rows), int(above.sum()), float(nominal.sum())
    residuals = above - nominal
    residuals -= residuals.mean()
    inflation = 1.0
    for key in ("bank", "year"):
        sums: Array = residuals.groupby(rows[key]).sum().to_numpy()
        if len(sums) > 1 and residuals.any():
            inflation = max(
                inflation, sums @ sums / (residuals @ residuals) * len(sums) / (len(sums) - 1)
            )
    count, rest = observed / inflation, (n - observed) / inflation
    # The incomplete beta function is the binomial distribution function, for any real count.
    at_most = special.betaincc(count + 1, rest, expected / n) if rest else 1.0
    at_least = special.betainc(count, rest + 1, expected / n) if count else 1.0
    pvalue = min(1.0, 2 * at_most, 2 * at_least)
    return {"observed": observed, "expected": expected, "share": observed / n, "pvalue": pvalue}


def _miscalibration(tests: pd.DataFrame) -> str:
    """The worst level that fails at 5% after Bonferroni's correction, in words."""
    level = tests["pvalue"].idxmin()
    observed, expected, pvalue = tests.loc[level, ["observed", "expected", "pvalue"]]
    if pvalue >= 0.05 / len(tests):
        return ""
    return (
        f"{observed:.0f} totals exceeded the {100 * level:g}% point, where {expected:.1f} should, "
        f"so its forecasts were too {'low' if observed > expected else 'high'}. Look for a change "
        "in the losses or in their collection, and fit on the years since."
    )

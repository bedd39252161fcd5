"""The leaderboard of scaling methods, with the uncertainty of each difference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale.errors import InputError, check_choice, listing
from opscale.estimation.results import Result, critical_value
from opscale.estimation.summary import Summary, summarise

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

    def against(self, method: str, level: float = 0.95) -> pd.DataFrame:
        """Every method's score, and its difference from that of one method.

        Parameters
        ----------
        method : str
            The baseline.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Best first: ``score``; the paired ``difference`` with its ``se``, ``lower``,
            ``upper`` and ``pvalue`` from a jackknife over banks; ``banks_better``, the share of
            banks on which the method beats the baseline; and ``extended``, the share of losses
            that lay below where its scaled losses reach.
        """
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
            f"Better than no scaling, beyond chance: {listing(better, 99)}."
            if len(better)
            else "No method is shown to be better than no scaling."
        ]
        sentences += [f"Worse than no scaling: {listing(worse, 99)}."] if len(worse) else []
        rivals = self.against(self.best).drop(index=self.best)
        close = rivals.index[rivals["lower"] <= 0]
        tie = f", but the data cannot tell it from {listing(close, 99)}" if len(close) else ""
        return " ".join([*sentences, f"{self.best!r} has the best score{tie}."])

    def plot(self) -> Figure:
        """Each method's difference from no scaling, with its interval."""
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

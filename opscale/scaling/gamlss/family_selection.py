"""The choice of a GAMLSS's family, before any covariate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.data.losses import check_losses, logs, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    TailWarning,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.likelihood import Block
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.gamlss.families import EXCESSES, REGRESSION_FAMILIES
from opscale.scaling.gamlss.likelihood import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAPERS_SIX = ("burr", "gamma", "log_gpd", "inverse_gaussian", "lognormal", "pareto")
_PARAMETERS = ["scale", "shape", "shape2"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyChoice(Result):
    """Families for the excess over the threshold, ranked.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each family, the best first: ``llf`` on the money scale, ``aic``, ``bic``, the
        estimated ``scale``, ``shape`` and the Burr's ``shape2``, whether a loss has a
        ``finite_mean``, and whether the fit ``converged``.
    best : str
        The first family in the table.
    family : str or None
        The first that `GAMLSS` takes, which the Burr with its three parameters is not.
    """

    table: pd.DataFrame
    best: str
    family: str | None
    _criterion: str
    _amounts: Array
    _thresholds: Array
    _weights: Array

    def summary(self) -> Summary:
        """The ranking."""
        facts = {
            "Rows": len(self._amounts),
            "Ranked by": self._criterion,
            "Best": self.best,
            "Best for GAMLSS": self.family or "none of these",
        }
        table = self.table.dropna(axis=1, how="all")
        return summarise("Choice of family", facts, {"Families": table}, (), self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The observed tail beside each family's, against the multiple of the threshold.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.estimation.plotting import COLOURS, money_axis, panels, positions

        figure, (ax,) = panels(height=4.2)
        base = self._thresholds if self._thresholds.all() else np.ones(len(self._amounts))
        ratios, shares = positions(self._amounts / base, self._weights)
        ax.plot(ratios, 1 - shares, ".", color="black", markersize=3, label="Observed")
        # Only the generalised Pareto of the amount depends on which threshold a loss has.
        rows = np.argsort(self._thresholds)[np.linspace(0, len(base) - 1, 25).astype(int)]
        grid = np.geomspace(ratios[0], ratios[-1], 200)
        y, t = np.log(np.outer(grid, base[rows])), logs(self._thresholds[rows])
        for i, (name, row) in enumerate(self.table[_PARAMETERS].iterrows()):
            sf = np.exp(EXCESSES[name].logsf(y, *np.log(row.dropna()), t)).mean(axis=1)
            ax.plot(grid, sf, "-" if i < 3 else "--", color=COLOURS[i % 6], label=name)
        label = "Loss as a multiple of its threshold" if self._thresholds.all() else "Loss"
        ax.set(xlabel=label, ylabel="Share of losses above", yscale="log", title="Base families")
        ax.set_ylim((1 - shares[-1]) / 5, 1.3)
        ax.legend(frameon=False)
        money_axis(ax)
        return figure


def choose_family(
    losses: pd.DataFrame,
    families: Sequence[str] | None = None,
    *,
    criterion: Literal["bic", "aic", "llf"] = "bic",
) -> FamilyChoice:
    """Rank families for the excess over the threshold, with no covariates.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table with thresholds. Its weights are used.
    families : sequence of str, optional
        Any of `GAMLSS`'s, and ``"burr"``. By default the six of Gericke and Raubenheimer (2020),
        all for ``log(amount / threshold)``. Their generalised Pareto is ``"log_gpd"``, which is
        ``"pareto"`` with other parameters.
    criterion : {"bic", "aic", "llf"}
        What they are ranked by.

    Returns
    -------
    FamilyChoice
        With ``table``, ``best``, ``family`` and ``plot()``.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> choice = ops.scaling.choose_family(market.external, ["gamma", "lognormal"])
    >>> model = ops.GAMLSS("log(assets)", family=choice.family)
    >>> sorted(choice.table.index)
    ['gamma', 'lognormal']
    """
    check_choice("criterion", criterion, ("bic", "aic", "llf"))
    names = list(dict.fromkeys(_PAPERS_SIX if families is None else np.ravel(families).tolist()))
    if not names:
        raise InputError("Name at least one family, or leave families out.")
    for name in names:
        check_choice("A family", name, EXCESSES)
    with collect() as caught:
        table = check_losses(losses)
        if len(table) < 5:
            raise InputError(f"There are too few losses to rank families: {len(table)}. Add data.")
        rows = pd.DataFrame([_row(table, name) for name in names], pd.Index(names, name="family"))
        # Rounding keeps the order of two parameterisations of one distribution.
        deficit = (rows[criterion] - rows[criterion].max()) * (-1 if criterion == "llf" else 1)
        rows = rows.iloc[np.argsort(deficit.round(4).to_numpy(), kind="stable")]
        choice = FamilyChoice(
            table=rows,
            best=rows.index[0],
            family=next((name for name in rows.index if name in REGRESSION_FAMILIES), None),
            _criterion=criterion,
            _amounts=table["amount"].to_numpy(),
            _thresholds=thresholds_of(table),
            _weights=weights_of(table),
        )
        _warn(choice, weights_of(table))
    return replace(choice, warnings=tuple(caught))


def _row(table: pd.DataFrame, name: str) -> dict[str, Any]:
    family, n = EXCESSES[name], len(table)
    response = Response.of(table, family)
    size = len(family.base.parameters)
    maximum = response.maximise([Block.constant(n)] * size)
    llf = maximum.llf + response.offset
    return {
        "llf": llf,
        "aic": 2 * size - 2 * llf,
        "bic": np.log(n) * size - 2 * llf,
        **dict(zip(_PARAMETERS, [*np.exp(maximum.x), np.nan], strict=False)),
        "finite_mean": bool(family.finite_mean(*maximum.x)),
        "converged": maximum.converged,
    }


def _warn(choice: FamilyChoice, weights: Array) -> None:
    rows = choice.table
    if not rows["converged"].all():
        warn(
            ConvergenceWarning(
                f"The likelihood of {listing(rows.index[~rows['converged']])} rises toward a "
                "simpler family at its limit. The criteria are the limit's; do not use those "
                "parameters."
            )
        )
    for name in dict.fromkeys(filter(None, (choice.best, choice.family))):
        if not rows.loc[name, "finite_mean"]:
            warn(
                TailWarning(
                    f"The fitted mean of a loss is infinite under the {name} family, as it is "
                    f"{EXCESSES[name].heavy}. A good rank does not make its far tail usable: look "
                    "at the plot."
                )
            )
    inflation = float(np.mean(weights**2))
    gaps = 2 * (rows["llf"].iloc[0] - rows["llf"].iloc[1:]).abs()
    close = gaps.index[(gaps > 1e-3) & (gaps < 4 * inflation)]
    if inflation > 1.5 and len(close):
        warn(
            InferenceWarning(
                f"The weights exaggerate differences in likelihood about {inflation:.1f}-fold, so "
                f"the data does not separate {choice.best!r} from {listing(close)}. Choose among "
                "those on other grounds."
            )
        )

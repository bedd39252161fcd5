"""The reporting curve across thresholds, and the threshold from which it is stable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import PlotAxes
from opscale.data.checks import check_number
from opscale.data.losses import thresholds_of
from opscale.errors import IdentificationWarning, InputError, collect, warn
from opscale.estimation.covariance import CovarianceKind
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.selection.reporting.likelihood import Excesses
from opscale.selection.reporting.model import (
    FEWEST_LOSSES,
    ReportingBias,
    ReportingBiasFit,
    fit_curve,
    point_of,
    reported,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARES_ABOVE = (1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReportingStability(Result):
    """The reporting model at several thresholds.

    Attributes
    ----------
    table : pandas.DataFrame
        By threshold: ``losses``; ``tail``, ``midpoint`` and ``spread``, each with its standard
        error; the ``pvalue`` of no bias; and ``agreement``, the p-value of this row's estimates
        in likelihood-ratio tests at all the higher thresholds, with Bonferroni's correction.
        Where no bias is seen there is no curve, and the tail is the one without it.
    suggested : float or None
        The lowest threshold with an agreement of at least 0.05, if there is one.
    """

    table: pd.DataFrame
    suggested: float | None

    def summary(self) -> Summary:
        """The table, and the suggested threshold."""
        suggested = "none" if self.suggested is None else money(self.suggested)
        return summarise(
            "Reporting bias across thresholds",
            {"Suggested threshold": suggested},
            {"Estimates": self.table.rename(index=money)},
            ["The midpoint is a log amount. Where no bias is seen, the tail is the plain one."],
            self.warnings,
        )

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The tail, midpoint and spread against the threshold, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.selection.reporting.plots import stability_plot

        return draw(stability_plot, self.table, self.suggested, ax=ax)


def reporting_stability(
    losses: pd.DataFrame,
    thresholds: Sequence[float] | None = None,
    *,
    cov: CovarianceKind | None = None,
) -> ReportingStability:
    """Threshold stability of `ReportingBias`: refit it, and suggest the lowest stable threshold.

    If the model holds from one threshold, it holds with the same parameters from every higher
    one. A threshold is stable if the higher ones do not reject its estimates at the 5% level.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table.
    thresholds : sequence of float, optional
        At least two amounts. By default up to eight, that keep from all the losses to a tenth.
    cov : str, optional
        As in `ReportingBias`.

    Returns
    -------
    ReportingStability
        With ``table``, ``suggested`` and ``plot()``.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=2000, reporting=(4e6, 0.8), noise="loglaplace")
    >>> ops.selection.reporting_stability(market.external, [1e6, 2e6]).suggested
    1000000.0
    """
    with collect() as caught:
        table = reported(losses)
        if thresholds is None:
            thresholds = _default_thresholds(table)
        grid = sorted({check_number("A threshold", u, 0) for u in np.ravel(thresholds).tolist()})
        if len(grid) < 2:
            raise InputError(
                "Stability needs at least two thresholds, with enough losses above each. Give "
                "thresholds=, or add data."
            )
        fits = [fit_curve(ReportingBias(grid[0], cov=cov), table)]
        with collect(quiet=True):  # the higher thresholds repeat the first one's warnings
            fits += [fit_curve(ReportingBias(u, cov=cov), table) for u in grid[1:]]
        rows = [_row(*fitted, fits[i + 1 :]) for i, fitted in enumerate(fits)]
        estimates = pd.DataFrame(rows, pd.Index(grid, name="threshold"))
        usable = [fit.converged or not fit.detected for fit, _ in fits]
        stable = estimates.index[(estimates["agreement"] >= 0.05) & np.array(usable)]
        result = ReportingStability(table=estimates, suggested=min(stable, default=None))
        if result.suggested is None:
            warn(
                IdentificationWarning(
                    "The estimates do not settle at any of these thresholds, so the tail is not "
                    "exponential in logs there. Try higher ones, or do without reporting weights."
                )
            )
        elif estimates.loc[result.suggested, "pvalue"] > 0.05:
            warn(
                IdentificationWarning(
                    f"No reporting bias can be seen above {money(result.suggested)}, the lowest "
                    "stable threshold, so it gives no weights. Use the losses above it unweighted."
                )
            )
    return replace(result, warnings=tuple(caught))


def _default_thresholds(table: pd.DataFrame) -> list[float]:
    falling = np.sort(table["amount"].to_numpy())[::-1]
    counts = [round(share * len(falling)) for share in _SHARES_ABOVE[1:]]
    higher = [falling[count - 1] for count in counts if count >= 2 * FEWEST_LOSSES]
    return [thresholds_of(table).min() or falling[-1], *higher]


def _row(
    fit: ReportingBiasFit, data: Excesses, higher: list[tuple[ReportingBiasFit, Excesses]]
) -> dict[str, float]:
    row: dict[str, float] = {"losses": fit.nobs}
    for (_, name), value, se in zip(fit.params.index, fit.params, fit.bse, strict=True):
        row |= {name: value, f"{name}_se": se}
    if not fit.detected:
        # Without bias only the tail is identified, and the search may have ended anywhere.
        row |= dict.fromkeys(list(row)[1:], np.nan) | {"tail": data.plain_tail}
    statistics = [
        above.statistic(above.llf(point_of(other)), above.llf(point_of(fit, other.threshold)))
        for other, above in higher
    ]
    least = special.chdtrc(3, max(statistics, default=np.nan))
    return row | {"pvalue": fit.pvalue, "agreement": np.minimum(1, len(higher) * least)}

"""Where the tail starts: Hill's estimator, the mean excess and the GPD's shape, by cutoff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import Array, PlotAxes
from opscale.data.losses import effective_size
from opscale.errors import InputError, TailWarning, collect, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.severity.families import FAMILIES
from opscale.severity.fitting import estimate
from opscale.severity.sample import Amounts, Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CUTOFFS, _FEWEST = 30, 15
_BAND = 2.0  # standard errors
_CONFIRMING = 0.5  # a cutoff is confirmed only by one that leaves at most this share of its losses


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TailDiagnostics(Result):
    """Tail estimates at rising cutoffs.

    Attributes
    ----------
    table : pandas.DataFrame
        For each ``cutoff``: the number of ``exceedances``; ``hill``, ``mean_excess`` and the
        GPD's ``shape``, each with its standard error; and the GPD's ``scale``.
    suggested : float
        The lowest cutoff whose shape agrees with those of all the higher ones.
    stable : bool
        Whether there was such a cutoff with enough losses above it to tell.
    """

    table: pd.DataFrame
    suggested: float
    stable: bool

    def summary(self) -> Summary:
        """The table as text, which a notebook shows as HTML."""
        row = self.table[self.table["cutoff"] == self.suggested].iloc[0]
        facts = {
            "Suggested cutoff": money(self.suggested),
            "Losses above it": int(row["exceedances"]),
            "Shape there": f"{row['shape']:.3f} (standard error {row['shape_se']:.3f})",
        }
        shown = self.table.set_index(self.table["cutoff"].map(money)).drop(columns="cutoff")
        return summarise("Tail diagnostics", facts, {"By cutoff": shown}, (), self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The Hill, mean-excess and shape-stability plots.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.severity.plots import diagnostics_plot

        return draw(diagnostics_plot, self.table, self.suggested, ax=ax)


def tail_diagnostics(
    amounts: Amounts,
    *,
    threshold: ArrayLike = 0,
    weights: ArrayLike | None = None,
    floor: float | None = None,
) -> TailDiagnostics:
    """Hill, mean-excess and GPD shape estimates by cutoff, with a suggested cutoff.

    Parameters
    ----------
    amounts, threshold, weights, floor
        As in `peaks_over_threshold`.

    Returns
    -------
    TailDiagnostics

    Warns
    -----
    TailWarning
        If the shape does not settle.

    References
    ----------
    Hill (1975). A simple general approach to inference about the tail of a distribution. Annals of
    Statistics 3(5).

    Examples
    --------
    >>> import numpy as np
    >>> import opscale as ops
    >>> amounts = 1e4 * np.random.default_rng(0).pareto(2, 2000)  # a shape of 0.5
    >>> diagnostics = ops.severity.tail_diagnostics(amounts)
    >>> diagnostics.table.columns[:3].tolist()
    ['cutoff', 'exceedances', 'hill']
    """
    return diagnose(Sample.read(amounts, threshold, weights, floor))


def diagnose(sample: Sample) -> TailDiagnostics:
    """`tail_diagnostics`, on checked input."""
    amounts, n = sample.amounts, len(sample)
    distinct = np.unique(amounts)
    counts = np.geomspace(max(n // 2, _FEWEST), _FEWEST, _CUTOFFS).round().astype(int)
    cutoffs = np.unique(amounts[n - 1 - counts[counts < n]])
    cutoffs = cutoffs[len(distinct) - np.searchsorted(distinct, cutoffs, side="right") >= 5]
    if n < 4 * _FEWEST or len(cutoffs) < 2:
        raise InputError(
            f"Choosing a cutoff needs at least {4 * _FEWEST} losses with varied amounts; there are "
            f"{n:,}, with {len(distinct):,} different ones. Give the cutoff, or pool more data."
        )
    with collect(quiet=True):
        table = pd.DataFrame([_row(sample, cutoff) for cutoff in cutoffs])
    at, stable = _lowest_stable(table["shape"].to_numpy(), table.pop("size").to_numpy())
    with collect() as caught:
        if not stable:
            warn(
                TailWarning(
                    "The GPD's shape does not settle while there are enough losses to tell, so "
                    f"the suggested cutoff of {money(cutoffs[at])} is a weak guess. Compare "
                    "results at several cutoffs, or pool more data."
                )
            )
    return TailDiagnostics(
        table=table, suggested=float(cutoffs[at]), stable=stable, warnings=tuple(caught)
    )


def _row(sample: Sample, cutoff: float) -> dict[str, Any]:
    tail = sample.excesses(cutoff)
    size = effective_size(tail.weights)
    # Hill's estimator is the Pareto's likelihood estimate, so a row's own threshold fits in.
    ratios = np.log((tail.amounts + cutoff) / (tail.thresholds + cutoff))
    hill = float(np.average(ratios, weights=tail.weights))
    row: dict[str, Any] = {"cutoff": cutoff, "exceedances": len(tail), "size": size}
    row |= {"hill": hill, "hill_se": hill / np.sqrt(size)}
    try:
        masses = tail.masses() if not tail.lowest else np.full(len(tail), np.nan)
    except InputError:  # thresholds leave a gap just above this cutoff
        masses = np.full(len(tail), np.nan)
    mean = masses @ tail.amounts
    row |= {"mean_excess": mean, "mean_excess_se": np.linalg.norm(masses * (tail.amounts - mean))}
    fit = estimate(FAMILIES["gpd"], tail)
    scale, shape = fit.params if fit.converged else (np.nan, np.nan)
    return row | {"shape": shape, "shape_se": fit.bse["shape"], "scale": scale}


def _lowest_stable(shapes: Array, sizes: Array) -> tuple[int, bool]:
    """The first cutoff that no higher one contradicts, or else the least contradicted.

    If the GPD holds from a cutoff, the shape from a higher one differs from its shape with the
    variance ``(1 + shape) ** 2 * (1 / n_higher - 1 / n)``.
    """
    usable, worst = np.flatnonzero(np.isfinite(shapes)), np.full(len(shapes), np.inf)
    for at in usable:
        # Small samples' shapes are far from normal, and close neighbours' differences are discrete.
        higher = usable[(sizes[usable] <= 0.8 * sizes[at]) & (sizes[usable] >= 25)]
        if (sizes[higher] <= _CONFIRMING * sizes[at]).any():
            errors = max(1 + shapes[at], 0.5) * np.sqrt(1 / sizes[higher] - 1 / sizes[at])
            worst[at] = np.max(np.abs(shapes[higher] - shapes[at]) / errors)
    stable = worst <= _BAND
    return int(np.argmax(stable) if stable.any() else np.argmin(worst)), bool(stable.any())

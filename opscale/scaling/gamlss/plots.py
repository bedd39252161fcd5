"""Diagnostic plots of a fit with a full distribution. This imports Matplotlib: import it late."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, Seed
from opscale.data.checks import check_count, refuse_rows, require_columns
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import InputError
from opscale.estimation.plotting import (
    BLUE,
    GREY,
    diagonal,
    literal,
    money_axis,
    normal_qq,
    panels,
    thinned,
)
from opscale.estimation.resampling import replicate
from opscale.estimation.summary import money
from opscale.severity.family import Family

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_PARTS = 10
_QUICK_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The fitted losses, with each one's residual and its family's parameters."""

    losses: pd.DataFrame
    residuals: Array
    family: Family
    eta: list[Array]


def worm(residuals: Array, weights: Array) -> pd.DataFrame:
    """Normal quantiles, the residuals' deviations from them, and their pointwise 95% limit."""
    order = np.lexsort([weights, residuals])
    ordered, shares = residuals[order], weights[order] / weights.sum()
    p = np.clip(np.cumsum(shares) - shares / 2, 1e-15, 1 - 1e-15)
    # The variance of a weighted distribution function, which is p (1 - p) / n for equal weights.
    under = np.cumsum(shares**2) - shares**2 / 2
    variance = (1 - p) ** 2 * under + p**2 * (shares @ shares - under)
    expected = special.ndtri(p)
    limit = 1.96 * np.sqrt(2 * np.pi * variance) * np.exp(expected**2 / 2)
    return pd.DataFrame({"expected": expected, "deviation": ordered - expected, "limit": limit})


def simulated_quantiles(
    fit: FittedRows, draws: int, seed: Seed, workers: int | None
) -> pd.DataFrame:
    """Observed quantiles, those of simulated losses, and their 95% range in a sample like ours."""
    check_count("draws", draws, 100)
    losses, weights = fit.losses, weights_of(fit.losses)
    thresholds = thresholds_of(losses)
    rows = np.column_stack([weights, logs(thresholds), *fit.eta])
    task = partial(_log_losses, fit.family, rows[np.lexsort(rows.T.round(6))], -(-draws // _PARTS))
    y = np.concatenate(replicate(task, _PARTS, seed, workers=workers, progress="Simulation"))
    amounts, shown = losses["amount"].to_numpy(), thinned(len(losses))
    # The worm's band says how far each observed rank may lie from its true probability.
    band = worm(amounts, weights).iloc[shown]
    table = pd.DataFrame({"observed": np.sort(amounts)[shown]}, special.ndtr(band["expected"]))
    for name, side in (("simulated", 0), ("lower", -1), ("upper", 1)):
        shares = special.ndtr(band["expected"] + side * band["limit"])
        table[name] = np.exp(np.quantile(y, shares.to_numpy(), method="hazen"))
    return table.rename_axis(None)


def _log_losses(family: Family, rows: Array, count: int, rng: np.random.Generator) -> Array:
    _, t, *eta = rows[rng.choice(len(rows), count, p=rows[:, 0] / rows[:, 0].sum())].T
    y = family.quantile(family.above(t, *eta) - rng.standard_exponential(count), *eta)
    return np.minimum(y, 200)  # an axis cannot span much more


def _draw_worm(ax: Any, residuals: Array, weights: Array, title: str) -> None:
    points = worm(residuals, weights)
    points = points.iloc[thinned(len(points))]
    x, limit = points["expected"], points["limit"]
    ax.fill_between(x, -limit, limit, color=GREY, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(x, points["deviation"], ".", color=BLUE, markersize=3)
    reach = 1.15 * max(points["deviation"].abs().max(), 3 * limit.min())
    ax.set(xlabel="Standard normal quantile", ylabel="Deviation", ylim=(-reach, reach))
    ax.set_title(title, wrap=True)


def _draw_simulated(ax: Any, table: pd.DataFrame, draws: int) -> None:
    x = table["observed"].to_numpy()
    band = "95% range for a sample of this size"
    ax.fill_between(x, table["lower"], table["upper"], color=GREY, alpha=0.2, lw=0, label=band)
    diagonal(ax, x)
    ax.plot(x, table["simulated"], ".", color=BLUE, markersize=4, label=f"{draws:,} draws")
    ax.set(xlabel="Observed loss", ylabel="Simulated loss", title="Simulated against observed")
    ax.legend(frameon=False, loc="upper left")
    money_axis(ax, "x")
    money_axis(ax, "y")


def _groups(losses: pd.DataFrame, by: str) -> dict[str, Array]:
    require_columns(losses, [by], "the fitted losses", "Name one of those.")
    values = losses[by]
    refuse_rows(losses, values.isna(), f"Column {by!r} is empty", "Plot by another column.")
    if values.dtype.kind in "fiu" and values.nunique() > _MOST_PANELS:
        quarters = pd.qcut(values, 4, labels=False, duplicates="drop").to_numpy()
        show = money if values.abs().max() >= 1e4 else "{:.4g}".format
        masks = [quarters == quarter for quarter in np.unique(quarters)]
        return {f"{by} {show(values[m].min())} to {show(values[m].max())}": m for m in masks}
    if values.nunique() > _MOST_PANELS:
        raise InputError(
            f"Column {by!r} has {values.nunique():,} levels, and a plot holds {_MOST_PANELS}. Plot "
            "by another column, or use merge_rare_levels."
        )
    return {str(level): (values == level).to_numpy() for level in sorted(values.unique(), key=str)}


def worm_plot(fit: FittedRows, by: str | None) -> Figure:
    """Worm plots of all the residuals, or of groups of them."""
    residuals, weights = fit.residuals, weights_of(fit.losses)
    groups = {"Worm plot": np.full(len(residuals), True)} if by is None else _groups(fit.losses, by)
    figure, axes = panels(len(groups), height=3.3, columns=2 if len(groups) == 4 else 3)
    for ax, (name, rows) in zip(axes, groups.items(), strict=True):
        short = name if len(name) <= 45 else f"{name[:42]}..."
        _draw_worm(ax, residuals[rows], weights[rows], literal(short))
    return figure


def simulated_plot(fit: FittedRows, draws: int, seed: Seed, workers: int | None) -> Figure:
    """The QQ plot of simulated against observed losses."""
    figure, (ax,) = panels(height=4.5)
    _draw_simulated(ax, simulated_quantiles(fit, draws, seed, workers), draws)
    return figure


def overview(fit: FittedRows) -> Figure:
    """The residuals' QQ and worm plots, and simulated against observed losses."""
    residuals, weights = fit.residuals, weights_of(fit.losses)
    figure, axes = panels(3)
    normal_qq(axes[0], residuals, weights)
    _draw_worm(axes[1], residuals, weights, "Worm plot")
    draws = max(_QUICK_DRAWS, len(residuals))
    _draw_simulated(axes[2], simulated_quantiles(fit, draws, 0, None), draws)
    return figure

"""How a scaling moves with the threshold, and when a bank or the largest losses are left out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.data.checks import check_count, check_number
from opscale.data.losses import thresholds_of
from opscale.errors import InferenceWarning, InputError, collect, listing, warn
from opscale.estimation.resampling import run_all
from opscale.estimation.results import Estimate, Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.target import TargetLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 8  # banks in the summary and the plot


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Result):
    """A model refitted on parts of its data.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by ``(change, value)``, where the change is ``"none"``, ``"threshold"``,
        ``"without largest"`` or ``"without bank"``. It has the ``rows`` left, the
        ``elasticity`` and each of the target's quantiles, or NaN where no fit was found.
    """

    table: pd.DataFrame
    _elasticity: Estimate

    def _shown(self) -> dict[str, pd.DataFrame]:
        """The table by change, with only the banks that matter most."""
        parts = dict(iter(self.table.groupby("change", sort=False)))
        parts = {change: part.droplevel("change") for change, part in parts.items()}
        if "without bank" in parts:
            banks = parts["without bank"]
            moved = (banks["elasticity"] - self._elasticity.value).abs().fillna(np.inf)
            parts["without bank"] = banks.iloc[np.argsort(-moved.to_numpy())[:_SHOWN]]
        return parts

    def summary(self) -> Summary:
        """The table, with the banks that move the elasticity most."""
        titles = {
            "none": "As fitted",
            "threshold": "With a higher threshold",
            "without largest": "Without the largest losses",
            "without bank": "Without one bank, the most influential first",
        }
        tables = {}
        for change, part in self._shown().items():
            part = part.assign(**{name: part[name].map(money) for name in part.columns[2:]})
            tables[titles[change]] = part.rename(index=money) if change == "threshold" else part
        facts = {"Elasticity": str(self._elasticity)}
        return summarise("Sensitivity", facts, tables, warnings=self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The elasticity, and each quantile, under every change.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.estimation import plotting

        words: dict[str, Callable[[Any], str]] = {
            "none": lambda _: "As fitted",
            "threshold": lambda value: f"Threshold {money(value)}",
            "without largest": lambda value: f"Without the largest {value}",
            "without bank": lambda value: f"Without {plotting.literal(value)[:30]}",
        }
        parts = self._shown()
        labels = [words[change](value) for change, part in parts.items() for value in part.index]
        colours = [plotting.COLOURS[i] for i, p in enumerate(parts.values()) for _ in p.index]
        table = pd.concat(parts.values()).drop(columns="rows")
        figure, axes = plotting.panels(table.shape[1], height=1.2 + 0.25 * len(labels))
        for ax, name in zip(axes, table, strict=True):
            ax.scatter(table[name], range(len(table)), c=colours, zorder=3)
            ax.axvline(table[name].iloc[0], color=plotting.GREY, linewidth=1)
            ax.set_yticks(range(len(table)), labels if ax is axes[0] else [""] * len(labels))
            ax.invert_yaxis()
            if name == "elasticity":
                ends = self._elasticity.lower, self._elasticity.upper
                if np.isfinite(ends).all():
                    ax.axvspan(*ends, color=plotting.GREY, alpha=0.15, linewidth=0)
                ax.set_xlabel("Size elasticity, with its 95% interval")
            else:
                plotting.money_axis(ax)
                ax.set_xlabel(f"The target's {name}")
        return figure


def sensitivity(
    refitter: Refitter,
    target: TargetLike | None,
    levels: Sequence[float],
    threshold: float | None,
    thresholds: Sequence[float] | None,
    largest: Sequence[int],
    column: str | None,
    workers: int | None,
) -> Sensitivity:
    """Refit under each change, and read the elasticity and the quantiles."""
    fit, losses = refitter.fit, refitter.losses
    amounts, own = losses["amount"].to_numpy(), thresholds_of(losses)
    if thresholds is None:
        thresholds = np.unique(np.quantile(amounts, [0.2, 0.4, 0.6, 0.8], method="lower")).tolist()
    changes: list[tuple[str, Any]] = [("none", "")]
    changes += [
        ("threshold", check_number("A threshold", value, 0))
        for value in np.ravel(thresholds).tolist()
    ]
    changes += [
        ("without largest", check_count("largest", count)) for count in np.ravel(largest).tolist()
    ]
    if "bank" in losses and len(refitter.units.names) > 1:
        changes += [("without bank", name) for name in refitter.units.names]
    with collect() as caught:
        fit.repeat_warnings()
        quantiles, names = None, []
        if target is not None:
            floor = float(own.min()) if threshold is None else threshold
            quantiles, index = fit.log_quantiles_of(target, levels, floor, None)
            names = [f"{100 * level:g}% loss" for level in index]
        elif threshold is not None:
            raise InputError("threshold= belongs to the target's quantiles. Give the target too.")
        elasticity, estimate = fit.elasticity_of(column), fit.elasticity(column)
        refits = run_all(
            partial(_refit, refitter), changes, workers=workers, progress="Sensitivity"
        )
        rows = []
        for count, values in refits:
            other = None if np.isnan(values).all() else refitter.as_fit(values)
            figures = np.exp(quantiles(other)) if other and quantiles else [np.nan] * len(names)
            rows.append([count, elasticity(other) if other else np.nan, *figures])
        codes = [pd.factorize(pd.Index(part, dtype=object)) for part in zip(*changes, strict=True)]
        labels = pd.MultiIndex(
            [c[1] for c in codes], [c[0] for c in codes], names=["change", "value"]
        )
        table = pd.DataFrame(rows, labels, ["rows", "elasticity", *names])
        _warn(table["elasticity"], estimate)
    return Sensitivity(table=table, _elasticity=estimate, warnings=tuple(caught))


def _refit(refitter: Refitter, change: tuple[str, Any]) -> tuple[int, Array]:
    (kind, value), losses = change, refitter.losses
    amounts = losses["amount"].to_numpy()
    if kind == "none":
        return len(losses), refitter.fit.coefficients.values
    if kind == "without bank":
        counts = (refitter.units.names != value).astype(int)
        return int(counts[refitter.units.of_losses].sum()), refitter.attempt(counts)
    if kind == "threshold":
        rows = np.flatnonzero(amounts >= value)
        raised = losses.assign(threshold=np.maximum(thresholds_of(losses), value))
        return len(rows), refitter.guarded(refitter.above, raised.iloc[rows], rows)
    # Losses that tie with the last one leave together, whatever the order of rows.
    rows = np.flatnonzero(amounts < np.sort(amounts)[-min(value, len(amounts))])
    return len(rows), refitter.guarded(refitter.on_rows, losses.iloc[rows], rows)


def _warn(elasticities: pd.Series, estimate: Estimate) -> None:
    def named(mask: pd.Series) -> str:
        return listing(
            f"{kind} {money(value) if kind == 'threshold' else value}"
            for kind, value in elasticities.index[mask]
        )

    # A higher threshold leaves far less data, so its estimate may well leave the interval.
    outside = (elasticities < estimate.lower) | (elasticities > estimate.upper)
    outside &= elasticities.index.get_level_values("change") != "threshold"
    if outside.any():
        warn(
            InferenceWarning(
                f"The elasticity leaves its own 95% interval under {named(outside)}. It rests on "
                "few banks or losses: check them, and report the range."
            )
        )
    if elasticities.isna().any():
        warn(
            InferenceWarning(
                f"No fit was found under {named(elasticities.isna())}: what is left does not "
                "determine the model. Read the other rows with that in mind."
            )
        )

"""Families ranked by the four criteria of Giacometti and others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import PlotAxes, Seed
from opscale.data.checks import check_count, check_number
from opscale.data.quality import unstated_threshold, warn_of
from opscale.errors import DataWarning, InputError, ModelWarning, collect, warn
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise
from opscale.severity.edf_tests import STATISTICS, severity_table
from opscale.severity.families import FAMILIES, family_named
from opscale.severity.fitting import fit_sample
from opscale.severity.results import SeverityFit
from opscale.severity.sample import Amounts, Sample, sample_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.05
_POOR_TAIL = 1.0  # a tail that is typically off by a factor of e is plainly wrong in the plot


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ranking(Result):
    """Families from best to worst.

    Attributes
    ----------
    table : pandas.DataFrame
        For each family: ``converged``; ``mass_below`` and whether it is ``acceptable``; the number
        of ``rejections`` at 5% among the seven tests; ``tail_error``; ``llf`` and ``aic``.
    pvalues : pandas.DataFrame
        The seven tests' p-values, for the families that converged.
    fits : dict of SeverityFit
        Each family's fit, with its own warnings.
    replicates : int
        The number of simulations behind each p-value.
    """

    table: pd.DataFrame
    pvalues: pd.DataFrame
    fits: dict[str, SeverityFit]
    replicates: int

    @property
    def best(self) -> SeverityFit:
        """The fit of the first family."""
        return self.fits[self.table.index[0]]

    def summary(self) -> Summary:
        """The ranking as text, which a notebook shows as tables."""
        facts = {"Losses": self.best.nobs, "Best": self.best.family}
        shown = self.table.assign(
            rejections=[f"{r:.0f} of 7" if r >= 0 else "not run" for r in self.table["rejections"]]
        )
        notes = [
            "The tail error is the root mean square log ratio of fitted to observed exceedance "
            "probabilities over the largest tenth of the losses. The order is by convergence, a "
            f"tail error of at most {_POOR_TAIL:g}, an acceptable mass below the threshold, the "
            "fewest rejections, and the least tail error. Look at plot() too."
        ]
        tables = {"Ranking": shown}
        if len(self.pvalues):
            tables["P-values"] = self.pvalues
            error = np.sqrt(_LEVEL * (1 - _LEVEL) / self.replicates)
            facts["Simulations"] = f"{self.replicates} (a p-value of 0.05 has error {error:.3f})"
        return summarise("Ranking of severity families", facts, tables, notes, self.warnings)

    def plot(self, top: int = 5, *, ax: PlotAxes = None) -> Figure:
        """Tail and QQ plots of the best families.

        Parameters
        ----------
        top : int, default 5
            How many families to draw.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.severity.plots import fit_plot

        names = self.table.index[: check_count("top", top)]
        fitted = {name: self.fits[name].distribution for name in names}
        return draw(fit_plot, self.best.sample, fitted, ax=ax)


def rank(
    amounts: Amounts,
    families: Sequence[str] | None = None,
    threshold: ArrayLike = 0,
    weights: ArrayLike | None = None,
    *,
    max_mass_below: float = 0.9,
    replicates: int = 99,
    seed: Seed = 0,
    workers: int | None = None,
) -> Ranking:
    """Select a severity family by convergence, tail fit, truncated mass and EDF tests.

    Parameters
    ----------
    amounts, threshold, weights
        As in `fit`.
    families : sequence of str, optional
        By default all but the log-Weibull, whose fit changes with the currency unit.
    max_mass_below : float, default 0.9
        The largest share of losses below the threshold that the bank finds believable.
    replicates : int, default 99
        Refitted simulations for each family's tests: at least 19, or 0 to skip the tests.
    seed : int, default 0
        The result depends on it, and not on ``workers``.
    workers : int, optional
        The number of processes.

    Returns
    -------
    Ranking

    References
    ----------
    Giacometti, Rachev, Chernobai, Bertocchi and Consigli. Practical operational risk.

    Examples
    --------
    >>> import numpy as np
    >>> import opscale as ops
    >>> amounts = np.random.default_rng(0).lognormal(10, 2, 500)
    >>> ops.severity.rank(amounts, ["exponential", "lognormal"], replicates=0).best.family
    'lognormal'
    """
    if families is None:
        families = [name for name, family in FAMILIES.items() if family.scalable]
    chosen = [family_named(n) for n in ([families] if isinstance(families, str) else families)]
    if not chosen:
        raise InputError("Name at least one family to rank.")
    most = check_number("max_mass_below", max_mass_below, 0, 1, closed=True)
    if 0 < check_count("replicates", replicates, 0) < 19:
        raise InputError("No test can reject at 5% with under 19 replicates. Use more, or 0.")
    losses = sample_table(amounts, threshold, weights)
    sample, streams = Sample.read(losses), seed_sequence(seed)
    fits, faults = {}, []
    with collect() as caught:
        warn_of(unstated_threshold(losses))
        for family in dict.fromkeys(chosen):
            try:
                with collect(quiet=True):
                    fits[family.name] = fit_sample(family, sample)
            except InputError as error:
                faults.append(error)
                warn(DataWarning(f"The {family.name} family is not ranked. {error}"))
        if not fits:
            raise faults[0]
        tests = {
            name: severity_table(fit, replicates, streams, workers)["pvalue"]
            for name, fit in fits.items()
            if replicates and fit.converged
        }
        pvalues = pd.DataFrame(tests, list(STATISTICS)).T
        table = _table(fits, pvalues, most)
        _warn_of_best(table.iloc[0], most)
        for warning in fits[table.index[0]].warnings:
            warn(warning)
    return Ranking(
        table=table,
        pvalues=pvalues.loc[[name for name in table.index if name in tests]],
        fits={name: fits[name] for name in table.index},
        replicates=replicates,
        warnings=tuple(caught),
    )


def _table(fits: dict[str, SeverityFit], pvalues: pd.DataFrame, most: float) -> pd.DataFrame:
    rows = {
        name: {
            "converged": fit.converged,
            "mass_below": fit.mass_below,
            "acceptable": fit.mass_below <= most,
            "rejections": (pvalues.loc[name] <= _LEVEL).sum() if name in pvalues.index else np.nan,
            "tail_error": _tail_error(fit),
            "llf": fit.llf,
            "aic": fit.aic,
        }
        for name, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")
    # The Pareto and the GPD can coincide, and rounding must not decide their order.
    errors = table["tail_error"]
    keys = table.assign(near=errors <= _POOR_TAIL, tail_error=errors.round(6))
    by = ["converged", "near", "acceptable", "rejections", "tail_error", "family"]
    return table.loc[keys.sort_values(by, ascending=[False] * 3 + [True] * 3).index]


def _tail_error(fit: SeverityFit) -> float:
    """The typical vertical gap in the tail plot, over the largest tenth of the losses."""
    sample = fit.sample
    observed = (np.cumsum(sample.weights[::-1])[::-1] - sample.weights / 2) / len(sample)
    top = observed <= max(0.1, observed[-min(5, len(sample))])
    with np.errstate(divide="ignore"):
        gaps = np.log(sample.recorded_sf(fit.distribution, sample.amounts[top]) / observed[top])
    return float(np.sqrt(np.average(gaps**2, weights=sample.weights[top])))


def _warn_of_best(best: pd.Series, most: float) -> None:
    faults = [] if best["converged"] else ["has no interior optimum"]
    faults += [] if best["tail_error"] <= _POOR_TAIL else ["misses the tail"]
    faults += [] if best["acceptable"] else [f"puts more than {most:.0%} below the threshold"]
    faults += [f"fails {best['rejections']:.0f} of the 7 tests"] if best["rejections"] > 0 else []
    if faults:
        warn(
            ModelWarning(
                f"No family meets every criterion: the best, {best.name}, {' and '.join(faults)}. "
                "Look at the plots, and consider a separate tail with fit_splice."
            )
        )

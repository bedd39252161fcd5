"""Refitting a scaling model on some of its own rows, with its designs built once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_names
from opscale.errors import InputError
from opscale.estimation.design import Design, independent_columns
from opscale.estimation.resampling import draw_counts
from opscale.scaling.protocol import Fit, Model, Sample

Aliases = dict[str, dict[str, float]]  # each dropped term as a combination of the kept ones


@dataclass(frozen=True)
class Clusters:
    """What a bootstrap draws: banks, or single losses where there is no ``bank`` column.

    ``of_losses`` and ``of_banks`` number the unit of each row of the two tables.
    """

    names: Array
    of_losses: Array
    of_banks: Array | None = None

    @classmethod
    def of(cls, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> Clusters:
        """Number the units in a way that the order of rows cannot change."""
        if "bank" not in losses:
            ranks = [pd.factorize(losses[name].astype(str), sort=True)[0] for name in losses]
            order = np.lexsort([*ranks, losses["amount"].to_numpy()])
            return cls(np.arange(len(losses)), np.argsort(order))
        both = np.r_[bank_names(losses), [] if banks is None else bank_names(banks)]
        codes, names = pd.factorize(both, sort=True)
        return cls(names, codes[: len(losses)], None if banks is None else codes[len(losses) :])

    def draw(self, rng: np.random.Generator) -> Array:
        """How often each unit is in a bootstrap sample."""
        return draw_counts(rng, len(self.names))


def repeated(table: pd.DataFrame, units: Array, counts: Array) -> tuple[pd.DataFrame, Array]:
    """Each unit's rows as often as it was drawn, with their positions. Each copy is a new bank."""
    times = counts[units]
    rows = np.repeat(np.arange(len(table)), times)
    sample = table.iloc[rows].reset_index(drop=True)
    if "bank" in table:
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        sample["bank"] = (np.cumsum(counts) - counts)[units[rows]] + copy
    return sample, rows


def reduced(design: Design, matrix: Array) -> tuple[Design, Array, Aliases]:
    """A design without the columns that are collinear in a resample, and their aliases."""
    kept, aliased = independent_columns(matrix, list(range(matrix.shape[1])))
    terms = tuple(design.terms[i] for i in kept)
    lost = {design.terms[i]: dict(zip(terms, parts, strict=True)) for i, parts in aliased.items()}
    return replace(design, terms=terms, aliased={}), matrix[:, kept], lost


class Refitter:
    """Refits a fit's model on a resample, and gives the coefficients in the fit's own order.

    A coefficient that the resample cannot determine is NaN. A model with several stages, or
    with a faster way, overrides `refit` and returns its own class from ``refitter()``.
    ``model`` is the fit's model with its automatic choices fixed.
    """

    def __init__(self, fit: Fit, model: Model) -> None:
        self.fit, self.losses = fit, fit.require_data()
        self.model = replace(model, cov="classical")
        self.panel = fit.banks if model.needs_panel else None
        self.units = Clusters.of(self.losses, self.panel)
        self.matrices = fit.design_matrices(self.losses)

    def __call__(self, rng: np.random.Generator) -> Array:
        """One bootstrap draw."""
        return self.attempt(self.units.draw(rng))

    def attempt(self, counts: Array) -> Array:
        """`refit`, with NaN throughout if the resample cannot be fitted.

        Parameters
        ----------
        counts : numpy.ndarray
            How often each of ``units`` is taken.
        """
        return self.guarded(self.refit, counts)

    def guarded(self, refit: Callable[..., Array | None], *args: object) -> Array:
        """Any way of refitting, with NaN throughout if it fails.

        Parameters
        ----------
        refit : callable
            It gives the coefficients, or None.
        *args
            Its arguments.
        """
        try:
            values = refit(*args)
        except (InputError, np.linalg.LinAlgError):
            values = None
        return np.full(len(self.fit.coefficients.names), np.nan) if values is None else values

    def refit(self, counts: Array) -> Array | None:
        """The coefficients when each unit is taken ``counts`` times.

        Parameters
        ----------
        counts : numpy.ndarray
            How often each of ``units`` is taken.
        """
        table, rows = repeated(self.losses, self.units.of_losses, counts)
        panel = self.panel
        if panel is not None and self.units.of_banks is not None:
            panel = repeated(panel, self.units.of_banks, counts)[0]
        return self.estimate(table, rows, panel)

    def on_rows(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """The coefficients on a table whose covariates are those of the fitted ``rows``.

        Parameters
        ----------
        table : pandas.DataFrame
            The losses to fit.
        rows : numpy.ndarray
            Each one's position among the fitted losses.
        """
        return self.estimate(table, rows, self.panel)

    def on_simulated(self, table: pd.DataFrame) -> Array | None:
        """The coefficients on the fitted rows, with amounts that were drawn from the fit.

        Parameters
        ----------
        table : pandas.DataFrame
            The losses to fit.
        """
        return self.on_rows(table, np.arange(len(table)))

    def estimate(
        self, table: pd.DataFrame, rows: Array, panel: pd.DataFrame | None
    ) -> Array | None:
        """`on_rows`, with the bank table that goes with those rows if the model counts it.

        Parameters
        ----------
        table, rows
            As in `on_rows`.
        panel : pandas.DataFrame or None
            The bank table.
        """
        designs, matrices, lost = {}, {}, {}
        for name, design in self.fit.designs.items():
            if len(rows) <= len(design.terms):
                return None
            designs[name], matrices[name], lost[name] = reduced(design, self.matrices[name][rows])
        other = self.model.estimate(Sample(table, panel, designs, matrices))
        found = dict(zip(other.coefficients.names, other.coefficients.values, strict=True))
        return self.aligned(found, lost) if other.converged else None

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """`on_rows`, for a table whose threshold has been raised.

        Parameters
        ----------
        table, rows
            As in `on_rows`.
        """
        return self.on_rows(table, rows)

    def aligned(self, found: dict[tuple[str, str], float], lost: dict[str, Aliases]) -> Array:
        """A refit's coefficients in this fit's order, with NaN for the terms that it ``lost``.

        A lost term is held at its estimate, and the others are adjusted to keep the refit's own
        predictions. Without that, a missing reference level would shift the intercept.

        Parameters
        ----------
        found : dict
            The refit's estimates, by ``(equation, term)``.
        lost : dict
            By equation, each dropped term as a combination of the kept ones.
        """
        names, found = self.fit.coefficients.names, dict(found)
        for (equation, term), own in zip(names, self.fit.coefficients.values, strict=True):
            if (equation, term) in found:
                continue
            # Equations without a design of their own share the location's.
            aliases = lost.get(equation, lost.get("location", {}))
            for other, part in aliases.get(term, {}).items():
                found[equation, other] -= part * own
        return np.array([found.get(name, np.nan) for name in names])

    def as_fit(self, values: Array) -> Fit:
        """The fit with these coefficients, and its own in place of any that are NaN.

        Parameters
        ----------
        values : numpy.ndarray
            In the order of ``params``.
        """
        own = self.fit.coefficients.values
        return self.fit.with_params(np.where(np.isnan(values), own, values))

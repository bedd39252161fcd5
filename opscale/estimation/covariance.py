"""Classical, sandwich and bank-clustered covariance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.losses import weights_of
from opscale.errors import InferenceWarning, InputError, listing, warn
from opscale.estimation.coefficients import Coefficients
from opscale.estimation.design import Design
from opscale.estimation.likelihood import Block, Maximum

CovarianceKind = Literal["classical", "sandwich", "clustered"]
KINDS = get_args(CovarianceKind)
FEW_BANKS = 30
_FULL_LEVERAGE = 0.99


@dataclass(frozen=True)
class CovarianceSpec:
    """How a fit's standard errors are computed. ``clusters`` numbers each row's bank."""

    kind: str
    clusters: Array | None = None

    @property
    def n_banks(self) -> int:
        """The number of clusters, or 0."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def label(self) -> str:
        """The method, as a summary prints it."""
        return f"clustered by bank ({self.n_banks:,} banks)" if self.n_banks else self.kind

    def df(self, otherwise: float = np.inf) -> float:
        """The degrees of freedom of intervals and tests."""
        return self.n_banks - 1 if self.n_banks else otherwise

    def robust(self, bread: Array, scores: Array) -> Array:
        """The sandwich, with R's ``G / (G - 1)`` when clustered."""
        factor = 1.0
        if self.clusters is not None:
            scores = np.column_stack([np.bincount(self.clusters, column) for column in scores.T])
            factor = self.n_banks / (self.n_banks - 1)
        return factor * bread @ (scores.T @ scores) @ bread

    def of(self, maximum: Maximum) -> Array:
        """The covariance of all the coefficients of a maximised likelihood."""
        covariance = maximum.inverse_information()
        if self.kind != "classical":
            covariance = self.robust(covariance, maximum.likelihood.scores(maximum.x))
        back = maximum.likelihood.to_coefficients
        return back @ covariance @ back.T

    def with_leverage(
        self, coefficients: Coefficients, matrices: Mapping[str, Array], weights: Array
    ) -> Coefficients:
        """Mark the combinations of coefficients that a single bank determines.

        The fit then leaves that bank no residual along them, so its score there is zero and the
        clustered variance misses it. They are the directions in which the bank's block of the
        hat matrix has an eigenvalue of about 1. ``matrices`` has, for some equations, the design
        of their leading terms.
        """
        if self.clusters is None:
            return coefficients
        leverage = np.zeros((2, *coefficients.covariance.shape))
        for equation, matrix in matrices.items():
            at = np.flatnonzero([name == equation for name, _ in coefficients.names])
            at = at[: matrix.shape[1]]
            block = Block.of(matrix * np.sqrt(weights)[:, None])
            basis, back = (
                part / np.sqrt(len(matrix)) for part in (block.basis, block.to_coefficients)
            )
            traces = np.bincount(self.clusters, np.einsum("ij,ij->i", basis, basis))
            leverage[1][np.ix_(at, at)] = back @ back.T
            for bank in np.flatnonzero(traces > _FULL_LEVERAGE):
                own = basis[self.clusters == bank]
                eigenvalues, directions = np.linalg.eigh(own.T @ own)
                alone = back @ directions[:, eigenvalues > _FULL_LEVERAGE]
                leverage[0][np.ix_(at, at)] += alone @ alone.T
        return replace(coefficients, leverage=leverage) if leverage[0].any() else coefficients


def choose_covariance(table: pd.DataFrame, requested: str | None) -> CovarianceSpec:
    """Clustered where there are banks, else sandwich where there are weights, else classical."""
    unclustered = "sandwich" if np.ptp(weights_of(table)) > 0 else "classical"
    if requested == "classical" and unclustered == "sandwich":
        warn(
            InferenceWarning(
                "Classical standard errors treat sampling weights as counts, and are usually too "
                'small. Prefer cov="sandwich".'
            )
        )
    if requested in ("classical", "sandwich") or (requested is None and "bank" not in table):
        return CovarianceSpec(requested or unclustered)
    errors = CovarianceSpec("clustered", bank_codes(table) if "bank" in table else None)
    if errors.n_banks < 2:
        if requested:
            raise InputError(
                "Clustered errors need a 'bank' column with at least two banks. Add one, or use "
                'cov="sandwich".'
            )
        warn(
            InferenceWarning(
                f"All rows are from one bank, so standard errors are {unclustered}, not clustered. "
                "They say nothing about other banks; add those, or set cov= to accept this."
            )
        )
        return CovarianceSpec(unclustered)
    if errors.n_banks < FEW_BANKS:
        warn(
            InferenceWarning(
                f"Standard errors are clustered on only {errors.n_banks} banks. With fewer than "
                f"{FEW_BANKS} they tend to be too small: read the intervals as optimistic, and "
                "check how the result moves when a large bank is left out."
            )
        )
    return errors


def with_bank_leverage(
    coefficients: Coefficients,
    table: pd.DataFrame,
    designs: Mapping[str, Design],
    matrices: Mapping[str, Array],
) -> Coefficients:
    """`CovarianceSpec.with_leverage` for every equation that has the terms of some design."""
    if "bank" not in table or coefficients.leverage is not None:
        return coefficients
    by_terms = {tuple(design.terms): matrices[name] for name, design in designs.items()}
    terms: dict[str, tuple[str, ...]] = {}
    for equation, term in coefficients.names:
        terms[equation] = (*terms.get(equation, ()), term)
    own = {equation: by_terms[found] for equation, found in terms.items() if found in by_terms}
    for name, design in designs.items():
        if terms.get(name, ())[: len(design.terms)] == tuple(design.terms):
            own[name] = matrices[name][:, : len(design.terms)]
    errors = CovarianceSpec("clustered", bank_codes(table))
    return errors.with_leverage(coefficients, own, weights_of(table))


def warn_of_thin_support(
    coefficients: Coefficients, table: pd.DataFrame, designs: Iterable[Design] = ()
) -> None:
    """Robust errors come from how banks differ, so each level and term needs several."""
    unit = "banks" if "bank" in table and table["bank"].nunique() > 2 else "losses"
    lacking = coefficients.unsupported_terms()
    terms = [term for (_, term), lacks in zip(coefficients.names, lacking, strict=True) if lacks]
    for column in dict.fromkeys(c for design in designs for c in design.categories):
        if column not in table or column == "bank":
            continue
        grouped = table.groupby(column, observed=True)
        counts = grouped["bank"].nunique() if unit == "banks" else grouped.size()
        if (counts < 3).any():
            missing = lacking.any() and unit == "banks" and counts.min() == 1
            alone = ", or not given where it has one bank" if missing else ""
            warn(
                InferenceWarning(
                    f"In {column!r}, fewer than three {unit} have "
                    f"{listing(counts.index[counts < 3])}. Intervals that involve such a level are "
                    f"far too narrow{alone}. Merge it with another."
                )
            )
            terms = [t for t in terms if not alone or (column not in t and t != "Intercept")]
    if terms:
        warn(
            InferenceWarning(
                f"There are too few banks for {listing(dict.fromkeys(terms))}: without one of them "
                "the estimate would not exist. So there is no clustered standard error, p-value or "
                "interval for these, or for figures that rest on them. Add banks or remove terms."
            )
        )

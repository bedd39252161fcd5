"""A GAMLSS from a printed table of coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice, did_you_mean, listing
from opscale.estimation.design import Design
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money
from opscale.scaling.base import Matrices
from opscale.scaling.distributional import Mix
from opscale.scaling.from_coefficients import given_design, given_errors
from opscale.scaling.gamlss.model import GAMLSS, GAMLSSFit
from opscale.scaling.target import TargetLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GivenGAMLSSFit(GAMLSSFit):
    """A `GAMLSSFit` without data. It scales and gives distributions, but has no diagnostics."""

    @property
    def bic(self) -> float:
        """Not known without the data."""
        return np.nan

    def _needs_data(self, *_: Any) -> NoReturn:
        raise InputError(
            "This fit was built from given coefficients, and has no losses to compute that from. "
            "Fit its model to data: fit.model.fit(losses)."
        )

    _residuals = _log_exceedance = _refitter = _needs_data

    def _size_column(self, column: str | None) -> str:
        self._needs_data()

    def _has_size(self) -> bool:
        return False

    def _warn_of_size_effects(self, moved: list[str]) -> None:
        """The size effect is a mean over the fitted losses, of which there are none."""

    def _mixture(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        named = self._target(target, self._losses).columns
        left_open = [name for name in self._columns() if name not in named]
        if left_open and mix is None:
            raise InputError(
                f"The target leaves {listing(left_open)} open, and given coefficients come with no "
                "losses to take a mix from. Name them in the target, or give mix=."
            )
        return super()._mixture(target, threshold, mix)

    def _facts(self) -> dict[str, Any]:
        return {"Source": "given coefficients", "Threshold": money(self._lowest)}


def given_fit(
    coefficients: Mapping[str, Mapping[str, Any]],
    threshold: float,
    family: str,
    errors: Mapping[str, Mapping[str, Any]] | None,
    reference: Mapping[str, Any] | None,
) -> GivenGAMLSSFit:
    """Build the fit that `GAMLSS.from_coefficients` returns."""
    threshold = check_number("threshold", threshold, 0, closed=family == "gpd")
    if not all(isinstance(option, Mapping | None) for option in (errors, reference)):
        raise InputError('errors and reference are mappings, as in errors={"scale": {...}}.')
    for equation in errors or {}:
        check_choice("An equation in errors", equation, coefficients)
    # A level that has a coefficient in one equation is known to the other, with none.
    levels: dict[str, list[Any]] = {}
    for table in coefficients.values():
        for column, known in given_design(table, reference)[0].categories.items():
            levels.setdefault(column, []).extend(known)
    for column in (column for column in reference or {} if column not in levels):
        raise InputError(
            f"reference names {column!r}, which has no level among the coefficients."
            f"{did_you_mean(column, levels)}"
        )
    built = {name: given_design(table, levels) for name, table in coefficients.items()}
    designs: dict[str, Design] = {name: design for name, (design, _) in built.items()}
    terms = {name: design.terms for name, design in designs.items()}
    se = np.hstack([given_errors((errors or {}).get(name), terms[name]) for name in terms])
    # Printed errors say nothing of the covariances, which are far from zero.
    covariance = np.where(np.eye(len(se), dtype=bool), se**2, np.nan)
    return GivenGAMLSSFit(
        model=GAMLSS(designs["scale"].formula, designs["shape"].formula, family),
        family=family,
        ties=0,
        infinite_mean_share=np.nan,
        reporting=None,
        llf=np.nan,
        nobs=0,
        converged=True,
        cov_type="given",
        _coefficients=Coefficients.of(terms, [values for _, values in built.values()], covariance),
        _designs=designs,
        _losses=pd.DataFrame({"amount": [], "threshold": []}, dtype=float),
        _banks=None,
        _lowest=threshold,
        _highest=threshold,
    )

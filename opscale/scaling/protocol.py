"""What a scaling method implements, and what the code that refits it may rely on.

`ScalingModel` and `ScalingFit` implement these protocols but for a few abstract members, so a
method subclasses those two. The inference modules are typed on the protocols alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.estimation.design import Design
from opscale.estimation.results import Coefficients, Estimate
from opscale.scaling.target import Mix, TargetLike

Matrices: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Sample:
    """The losses that a model is fitted to, with a design for each of its equations."""

    table: pd.DataFrame
    banks: pd.DataFrame | None
    designs: dict[str, Design]
    matrices: Matrices


class NullSampler(Protocol):
    """The parametric bootstrap of a fit, for tests of goodness of fit.

    ``logq`` is each fitted loss's log survival probability, and ``weights`` its weight.
    """

    logq: Array
    weights: Array

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        """Simulate losses at ``logq``, and give their ``logq`` under a refit, or None."""


class Model(Protocol):
    """A specification without data: a frozen dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def needs_internal(self) -> bool:
        """Whether it scales to the internal losses in place of a target."""

    @property
    def needs_panel(self) -> bool:
        """Whether it counts the rows of the bank table that have no loss."""

    def formulas(self) -> dict[str, str]:
        """The formula of each equation, the main one first."""

    def estimate(self, sample: Sample) -> Fit:
        """Fit checked data."""


class Fit(Protocol):
    """A fitted model: a frozen dataclass. `ScalingFit` documents each member."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    # A method writes these three.

    @property
    def title(self) -> str:
        """The method's name."""

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        """Where each amount goes when its covariates change from the source's to the target's."""

    def residuals(self) -> pd.Series:
        """The fitted losses' residuals, which are standard normal if the model holds."""

    # It may override these, and `ScalingFit.refitter`.

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        """The losses' weights, if the model corrects for reporting bias."""

    def null_sampler(self) -> NullSampler | None:
        """The parametric bootstrap, if the model can simulate its losses."""

    # The base class supplies the rest.

    @property
    def model(self) -> Model:
        """The specification."""

    @property
    def designs(self) -> dict[str, Design]:
        """The design of each equation that has a formula."""

    @property
    def banks(self) -> pd.DataFrame | None:
        """The bank table."""

    @property
    def coefficients(self) -> Coefficients:
        """The estimates with their covariance."""

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum."""

    @property
    def cov_type(self) -> str:
        """How the standard errors were computed."""

    def require_data(self) -> pd.DataFrame:
        """The fitted losses."""

    def repeat_warnings(self) -> None:
        """Repeat the warnings that apply to anything computed from the fit."""

    def design_matrices(self, table: pd.DataFrame) -> Matrices:
        """Each design, evaluated on a table."""

    def with_params(self, values: Array) -> Self:
        """The same fit with other coefficients."""

    def elasticity(self, column: str | None = None, level: float = 0.95) -> Estimate:
        """The size elasticity."""

    def elasticity_of(self, column: str | None) -> Callable[[Any], float]:
        """The elasticity, as a function of a fit."""

    def log_factors_of(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None
    ) -> Callable[[Any], Array]:
        """The log scaling factors, as a function of a fit."""

    def log_quantiles_of(
        self, target: TargetLike, levels: Sequence[float], threshold: float, mix: Mix
    ) -> tuple[Callable[[Any], Array], pd.Index]:
        """The target's log quantiles, as a function of a fit, and their levels."""

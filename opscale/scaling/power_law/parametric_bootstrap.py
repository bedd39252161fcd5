"""The parametric bootstrap of a power law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.covariance import CovarianceSpec
from opscale.scaling.power_law import least_squares


@dataclass(eq=False)
class NormalSampler:
    """A `NullSampler` of normal errors with no threshold, which is what least squares assumes.

    Residuals do not depend on the coefficients, so only the errors are simulated. The Mills term
    and the regimes stay as they were estimated. ``banks`` is given under random effects.
    """

    logq: Array
    weights: Array
    x: Array
    divisor: Array
    banks: Array | None
    sigma: float
    sigma_bank: float

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        """Simulate errors at ``logq``, and give their ``logq`` under a refit."""
        y = -self.sigma * self.divisor * special.ndtri_exp(logq)
        errors = CovarianceSpec("classical")
        if self.banks is None:
            found = least_squares.pooled(y, self.x, weights, self.divisor, errors)
        else:
            y += self.sigma_bank * rng.standard_normal(self.banks.max() + 1)[self.banks]
            found = least_squares.random_effects(y, self.x, weights, self.banks, errors)
        spread = np.hypot(found.sigma * self.divisor, found.sigma_bank)
        return special.log_ndtr((self.x @ found.beta - y) / spread)

"""The absolute value of a symmetric stable variable."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import differenced
from opscale.severity import stable
from opscale.severity.family import Family, polish


def to_alpha(index: Any) -> Any:
    """Alpha, between its lowest value and 2, from its unbounded form."""
    return 2 - (2 - stable.LOWEST_ALPHA) * np.exp(special.log_expit(-index))


def to_index(alpha: Any) -> Any:
    """The inverse of `to_alpha`. Both ends of the range map to finite numbers."""
    return np.clip(
        special.logit((alpha - stable.LOWEST_ALPHA) / (2 - stable.LOWEST_ALPHA)), -50, 50
    )


class Stable(Family):
    """``eta`` is the log scale, and the logit of alpha's place in its range."""

    name = "stable"
    parameters = ("alpha", "scale")

    def natural(self, scale: Any, index: Any) -> tuple[Any, ...]:
        return to_alpha(index), np.exp(scale)

    def unbounded(self, alpha: Any, scale: Any) -> tuple[Any, ...]:
        return np.log(scale), to_index(alpha)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean - sd / 2, to_index(np.clip(1.2 / sd, 0.3, 1.5)))]

    def logpdf(self, y: Any, scale: Any, index: Any) -> Any:
        density = differenced(lambda u, i: stable.log_density(u, to_alpha(i)), y - scale, index)
        return np.log(2) + y - scale + density

    def logsf(self, y: Any, scale: Any, index: Any) -> Any:
        return differenced(lambda u, i: stable.log_beyond(u, to_alpha(i)), y - scale, index)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        return polish(
            self.logsf,
            self.logpdf,
            logq,
            eta[0] + stable.rough_quantile(logq, to_alpha(eta[1])),
            *eta,
        )

    def finite_mean(self, scale: Any, index: Any) -> Any:
        return to_alpha(index) > 1 + 1e-12  # so that an alpha given as 1 survives rounding


FAMILY = Stable()

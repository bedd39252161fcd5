"""What a scaled frequency refers to, carried with it so that a severity can refer to the same."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale.errors import DataWarning, ModelWarning, warn
from opscale.estimation.summary import money

_KEY = "frequency_basis"


class _Mean(float):
    """A number with ``attrs``, as a Series has."""

    attrs: dict[str, Any]


@dataclass(frozen=True)
class Basis:
    """The threshold of a mean annual count, and the spread of the count about that mean.

    ``zero`` is the probability of a structural zero. ``recorded`` says that the losses which a
    reporting curve would add have not been added.
    """

    threshold: float | None
    dispersion: float
    zero: float
    recorded: bool

    @classmethod
    def of(cls, frequency: object) -> Basis | None:
        """The basis of a frequency from `FrequencyScaling`. Any other has none."""
        stored = getattr(frequency, "attrs", {}).get(_KEY)
        return cls(**stored) if stored else None

    def attach(self, rates: float | pd.Series) -> float | pd.Series:
        """The rates, with this basis in their ``attrs``."""
        rates = rates if isinstance(rates, pd.Series) else _Mean(rates)
        rates.attrs = {_KEY: asdict(self)}
        return rates


def threshold_of(frequency: object, threshold: float | None, fit: Any) -> float | None:
    """The threshold for a severity that goes with a frequency, with a warning of any mismatch."""
    basis = Basis.of(frequency)
    if basis is None:
        return threshold
    data = getattr(fit, "data", None)
    if basis.recorded and data is not None:
        weights = fit.reporting_weights(data[["amount"]])
        if weights is not None and np.ptp(np.log(weights)) > 1e-9:
            warn(
                ModelWarning(
                    "The severity is corrected for reporting bias, but the frequency counts only "
                    "the reported losses, so the figures are too low. Pass the fit to "
                    "frequency(target, severity=fit)."
                )
            )
    if basis.threshold is None:  # the counts were given, without their threshold
        return threshold
    if threshold is not None and not np.isclose(threshold, basis.threshold, rtol=1e-9, atol=0):
        warn(
            DataWarning(
                f"The frequency counts the losses from {money(basis.threshold)}, but the severity "
                f"starts at {money(threshold)}, so the figures are wrong unless you have converted "
                "it. Leave out threshold=, or use frequency(target, threshold, severity=fit)."
            )
        )
    return basis.threshold if threshold is None else threshold

"""The annual loss of one frequency and one severity."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opscale.capital import fft
from opscale.capital.counts import Count, as_count
from opscale.data.checks import check_number
from opscale.errors import ConvergenceWarning, InputError, TailWarning, check_choice, collect, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise

_TOLERANCE = 2e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnnualLoss(Result):
    """The distribution of a year's total loss.

    Attributes
    ----------
    expected_loss : float
        The mean, which is infinite if the severity's is.
    """

    expected_loss: float
    _count: Count
    _severity: Any
    _grids: dict[float, tuple[fft.Lattice, float]] = field(default_factory=dict)

    def value_at_risk(self, level: float = 0.999) -> float:
        """The annual loss that is exceeded with chance ``1 - level``."""
        return float(self._solved(level)[0].quantile(level))

    def expected_shortfall(self, level: float = 0.999) -> float:
        """The mean annual loss in the worst ``1 - level`` of years."""
        quantile = self.value_at_risk(level)
        beyond = self.expected_loss - self._solved(level)[0].limited_mean(quantile)
        return quantile + max(beyond, 0.0) / (1 - level)

    def error(self, level: float = 0.999) -> float:
        """The relative change of the value at risk in the grid's last refinement."""
        return self._solved(level)[1]

    def summary(self) -> Summary:
        """The 99.9% figures as text, which a notebook shows as a table."""
        facts = {
            "Losses a year": self._count.mean,
            "Expected loss": money(self.expected_loss),
            "Value at risk, 99.9%": money(self.value_at_risk()),
            "Expected shortfall, 99.9%": money(self.expected_shortfall()),
            "Relative numerical error": f"{self.error():.0e}",
        }
        return summarise("Annual loss", facts, warnings=self.warnings)

    def _solved(self, level: float) -> tuple[fft.Lattice, float]:
        check_number("level", level, 0, 1)
        if level not in self._grids:
            if level <= self._count.none:
                return fft.Lattice(1e-300, np.ones(1), 1.0), 0.0
            self._grids[level] = fft.refine(self._count, self._severity, level, _TOLERANCE)
            error = self._grids[level][1]
            if not error < 5 * _TOLERANCE:
                warn(
                    ConvergenceWarning(
                        f"The {level:.4%} quantile still moved by {error:.2%} on the finest grid. "
                        "Trust it no further, or raise the threshold to lower the frequency."
                    )
                )
        return self._grids[level]


def compound(frequency: Any, severity: Any, method: str = "fft") -> AnnualLoss:
    """The annual loss from a frequency and a severity that refer to the same threshold.

    Parameters
    ----------
    frequency : float or frozen SciPy count distribution
        A number is the mean of a Poisson count.
    severity : Distribution or frozen SciPy distribution
        The law of one loss.
    method : {"fft"}
        The grid is chosen and refined for each level that is asked for.

    Returns
    -------
    AnnualLoss
        With ``value_at_risk(level)``, ``expected_shortfall(level)`` and ``expected_loss``.
    """
    check_choice("method", method, ("fft",))
    count = as_count(frequency)
    if not all(hasattr(severity, name) for name in ("sf", "isf", "mean", "support")):
        raise InputError(
            "The severity must be a distribution, such as fit.distribution(target), "
            "opscale.severity.Empirical(amounts) or a frozen SciPy one."
        )
    if not severity.support()[0] >= 0:
        raise InputError("The severity must have valid parameters and no negative amounts.")
    with collect() as doubts:
        mean = float(severity.mean())
        if not np.isfinite(mean):
            mean = np.inf
            warn(
                TailWarning(
                    "The severity has no finite mean, so the expected loss and shortfall are "
                    "infinite. Use the value at risk, and check the tail before you rely on it."
                )
            )
    expected = count.mean * mean if count.mean else 0.0
    return AnnualLoss(
        expected_loss=expected, warnings=tuple(doubts), _count=count, _severity=severity
    )

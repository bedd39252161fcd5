"""The log-t: Student's noise on the log amount."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import differenced
from opscale.severity.family import Family, log1mexp, polish


def _log_constant(log_df: Array) -> Array:
    # For many degrees of freedom a difference of log gammas would lose its digits.
    df = np.exp(log_df)
    series = -(1 - (1 / 6 - 1 / (5 * df**2)) / df**2) / (4 * df) - np.log(2 * np.pi) / 2
    return np.where(df > 80, series, -special.betaln(df / 2, 0.5) - log_df / 2)


def _logpdf(z: Any, log_df: Any) -> Any:
    df = np.exp(log_df)
    return differenced(_log_constant, log_df) - (df + 1) / 2 * np.log1p(np.square(z) / df)


def _logsf(z: Array, log_df: Array) -> Array:
    with np.errstate(all="ignore"):
        df, size = np.exp(log_df), np.abs(z)
        beyond = np.log(special.stdtr(df, -size))
        if np.any(far := (beyond < -600) & (size < 1e150)):
            series = 1.0  # the hypergeometric form of the tail, where SciPy's would underflow
            for k in range(7, -1, -1):
                series = 1 - series * (k + 0.5) / (df / 2 + 1 + k) * df / size**2
            tail = _logpdf(size, log_df) + np.log((1 / size + size / df) * series)
            beyond = np.where(far, tail, beyond)
    return np.where(z >= 0, beyond, log1mexp(beyond))


class LogT(Family):
    """``eta`` is the median of the log amount, then the logs of its spread and of ``df``."""

    name = "logt"
    parameters = ("location", "spread", "df")
    on_logs = True

    def natural(self, location: Any, spread: Any, df: Any) -> tuple[Any, ...]:
        return location, np.exp(spread), np.exp(df)

    def unbounded(self, location: Any, spread: Any, df: Any) -> tuple[Any, ...]:
        return location, np.log(spread), np.log(df)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(0.9 * sd), np.log(8))]

    def logpdf(self, y: Any, location: Any, spread: Any, df: Any) -> Any:
        return _logpdf((y - location) * np.exp(-spread), df) - spread

    def logsf(self, y: Any, location: Any, spread: Any, df: Any) -> Any:
        return differenced(_logsf, (y - location) * np.exp(-spread), df)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        guess = eta[0] - np.exp(eta[1]) * special.stdtrit(np.exp(eta[2]), np.exp(logq))
        return polish(self.logsf, self.logpdf, logq, guess, *eta)

    def finite_mean(self, location: Any, spread: Any, df: Any) -> Any:
        return False


FAMILY = LogT()

"""The Bayesian prior of Engel and Hamilton (1990)."""

from __future__ import annotations

from dataclasses import dataclass

from opscale.data.checks import check_number


@dataclass(frozen=True)
class Prior:
    """The normal-gamma prior of Engel and Hamilton (1990), which keeps variances from zero.

    Each regime takes ``nu * mean**2 / (2 * variance) + alpha * log(variance) + beta / variance``
    from the log-likelihood. The defaults are those behind Simitzis (2012), and
    ``Prior(0, 0, 0)`` is plain maximum likelihood.

    Parameters
    ----------
    nu : float, default 0.1
        The number of pseudo-observations at zero that pull on each mean.
    alpha, beta : float, default 0.1 and 0.5
        They pull each variance toward ``beta / alpha``, as ``2 * alpha`` observations would.
    """

    nu: float = 0.1
    alpha: float = 0.1
    beta: float = 0.5

    def __post_init__(self) -> None:
        for name in ("nu", "alpha", "beta"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), 0, closed=True))

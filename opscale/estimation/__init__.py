"""What every model shares: formulas, the optimiser, covariances, results and resampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opscale.estimation.results import Coefficients, Estimate, RegressionFit, Result
    from opscale.estimation.summary import Summary

__all__ = ["Coefficients", "Estimate", "RegressionFit", "Result", "Summary"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing one light module does not import SciPy.
    if name in __all__:
        return getattr(import_module(f"{__name__}.results"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Scale other banks' operational losses to your bank, and test the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from opscale._version import __version__
from opscale.errors import InputError, OpscaleWarning

if TYPE_CHECKING:
    from opscale import capital, data, errors, regimes, scaling, selection, severity, validation
    from opscale.capital import forecast
    from opscale.data import join_banks, read_banks, read_losses, simulate_market
    from opscale.persistence.fits import load_fit, save_fit
    from opscale.scaling import (
        GAMLSS,
        FrequencyScaling,
        HierarchicalModel,
        LocationScale,
        PowerLaw,
        QuantileScaling,
        TruncatedRegression,
    )
    from opscale.scaling.transformer import ScalingTransformer
    from opscale.study.api import StudyResult, run_study
    from opscale.validation import compare

__all__ = [
    "GAMLSS",
    "FrequencyScaling",
    "HierarchicalModel",
    "InputError",
    "LocationScale",
    "OpscaleWarning",
    "PowerLaw",
    "QuantileScaling",
    "ScalingTransformer",
    "StudyResult",
    "TruncatedRegression",
    "__version__",
    "capital",
    "compare",
    "data",
    "errors",
    "forecast",
    "join_banks",
    "load_fit",
    "read_banks",
    "read_losses",
    "regimes",
    "run_study",
    "save_fit",
    "scaling",
    "selection",
    "severity",
    "simulate_market",
    "validation",
]
_PACKAGES = ("data", "scaling", "validation", "capital", "severity", "selection", "regimes")
_MODULES = {
    "ScalingTransformer": "scaling.transformer",
    "StudyResult": "study.api",
    "run_study": "study.api",
    "load_fit": "persistence.fits",
    "save_fit": "persistence.fits",
}


def __getattr__(name: str) -> Any:
    # Everything loads on first use, so that the command line starts quickly.
    if name in _PACKAGES:
        return import_module(f"opscale.{name}")
    if name in _MODULES:
        return getattr(import_module(f"opscale.{_MODULES[name]}"), name)
    if name in __all__:
        for package in _PACKAGES:
            module = import_module(f"opscale.{package}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'opscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

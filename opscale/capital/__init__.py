"""The thin capital layer: from frequencies and severities to the annual loss and its capital."""

from opscale.capital.annual import AnnualLoss, compound
from opscale.capital.basel import BaselIII, basel_iii, basic_indicator, standardised
from opscale.capital.copula import Copula, Correlation, count_correlation
from opscale.capital.frequency import FrequencyFit, fit_frequency
from opscale.capital.intensity import Intensity, IntensityFit, fit_intensity
from opscale.capital.matrix import calculate
from opscale.capital.result import Capital
from opscale.capital.scenarios import Scenario
from opscale.capital.sources import SourceComparison, compare_sources

__all__ = [
    "AnnualLoss",
    "BaselIII",
    "Capital",
    "Copula",
    "Correlation",
    "FrequencyFit",
    "Intensity",
    "IntensityFit",
    "Scenario",
    "SourceComparison",
    "basel_iii",
    "basic_indicator",
    "calculate",
    "compare_sources",
    "compound",
    "count_correlation",
    "fit_frequency",
    "fit_intensity",
    "standardised",
]

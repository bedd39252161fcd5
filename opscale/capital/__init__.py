"""The thin capital layer: from frequencies and severities to the annual loss and its capital."""

from opscale.capital.aggregate.annual_loss import AnnualLoss, compound
from opscale.capital.aggregate.copula import Copula, Correlation, count_correlation
from opscale.capital.basel import BaselIII, basel_iii, basic_indicator, standardised
from opscale.capital.cell_severity.scenario import Scenario
from opscale.capital.comparison import SourceComparison, compare_sources
from opscale.capital.frequency.fit import FrequencyFit, fit_frequency
from opscale.capital.frequency.nhpp import Intensity, IntensityFit, fit_intensity
from opscale.capital.lda import calculate
from opscale.capital.predictive.assessment import Assessment
from opscale.capital.predictive.model import forecast, group_total
from opscale.capital.predictive.peers import PeerComparison
from opscale.capital.predictive.results import Forecast
from opscale.capital.results import Capital

__all__ = [
    "AnnualLoss",
    "Assessment",
    "BaselIII",
    "Capital",
    "Copula",
    "Correlation",
    "Forecast",
    "FrequencyFit",
    "Intensity",
    "IntensityFit",
    "PeerComparison",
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
    "forecast",
    "group_total",
    "standardised",
]

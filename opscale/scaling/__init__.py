"""The scaling models, behind one interface."""

from opscale.scaling.base import ScalingFit
from opscale.scaling.descriptive import breakdown, describe
from opscale.scaling.exponents import na_test
from opscale.scaling.family_choice import choose_family
from opscale.scaling.fit_table import side_by_side
from opscale.scaling.frequency import FrequencyScaling
from opscale.scaling.gamlss import GAMLSS
from opscale.scaling.location_scale import LocationScale
from opscale.scaling.model import ScalingModel
from opscale.scaling.power_law import PowerLaw
from opscale.scaling.quantile import QuantileScaling
from opscale.scaling.rare_levels import merge_rare_levels
from opscale.scaling.scenarios import proportional_frequency, scenario_points
from opscale.scaling.truncated import TruncatedRegression

__all__ = [
    "GAMLSS",
    "FrequencyScaling",
    "LocationScale",
    "PowerLaw",
    "QuantileScaling",
    "ScalingFit",
    "ScalingModel",
    "TruncatedRegression",
    "breakdown",
    "choose_family",
    "describe",
    "merge_rare_levels",
    "na_test",
    "proportional_frequency",
    "scenario_points",
    "side_by_side",
]

"""The scaling models, behind one interface."""

from opscale.scaling.base import ScalingFit
from opscale.scaling.frequency.model import FrequencyScaling
from opscale.scaling.gamlss.family_selection import choose_family
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.location_scale.model import LocationScale
from opscale.scaling.model import ScalingModel
from opscale.scaling.power_law.exponent_test import na_test
from opscale.scaling.power_law.model import PowerLaw
from opscale.scaling.quantile.model import QuantileScaling
from opscale.scaling.rare_levels import merge_rare_levels
from opscale.scaling.return_levels import proportional_frequency, scenario_points
from opscale.scaling.tables import breakdown, describe, side_by_side
from opscale.scaling.truncated.model import TruncatedRegression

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

"""The scaling models, behind one interface."""

from opscale.scaling.base import ScalingFit
from opscale.scaling.descriptive import breakdown, describe
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.model import FrequencyScaling, FrequencyScalingFit
from opscale.scaling.gamlss.family_selection import FamilyChoice, choose_family
from opscale.scaling.gamlss.fit import GAMLSSFit
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.gamlss.stepwise import Stepwise
from opscale.scaling.hierarchical.fit import HierarchicalFit
from opscale.scaling.hierarchical.model import HierarchicalModel
from opscale.scaling.hierarchical.priors import Priors
from opscale.scaling.inference.bootstrap import Bootstrap
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.inference.sensitivity import Sensitivity
from opscale.scaling.location_scale.model import LocationScale, LocationScaleFit
from opscale.scaling.location_scale.pooling import Pooling
from opscale.scaling.model import ScalingModel
from opscale.scaling.power_law.exponent_test import NaTest, na_test
from opscale.scaling.power_law.fit import PowerLawFit
from opscale.scaling.power_law.model import PowerLaw
from opscale.scaling.protocol import NullSampler
from opscale.scaling.quantile.model import QuantileScaling, QuantileScalingFit
from opscale.scaling.rare_levels import MergedLevels, merge_rare_levels
from opscale.scaling.return_levels import ScenarioPoints, proportional_frequency, scenario_points
from opscale.scaling.tables import FitTable, side_by_side
from opscale.scaling.truncated.model import TruncatedRegression, TruncatedRegressionFit
from opscale.scaling.truncated.profile import Profile

__all__ = [
    "GAMLSS",
    "Bootstrap",
    "DistributionalFit",
    "FamilyChoice",
    "FitTable",
    "FrequencyScaling",
    "FrequencyScalingFit",
    "GAMLSSFit",
    "HierarchicalFit",
    "HierarchicalModel",
    "LocationScale",
    "LocationScaleFit",
    "MergedLevels",
    "NaTest",
    "NullSampler",
    "Pooling",
    "PowerLaw",
    "PowerLawFit",
    "Priors",
    "Profile",
    "QuantileScaling",
    "QuantileScalingFit",
    "Refitter",
    "ScalingFit",
    "ScalingModel",
    "ScenarioPoints",
    "Sensitivity",
    "Stepwise",
    "TruncatedRegression",
    "TruncatedRegressionFit",
    "breakdown",
    "choose_family",
    "describe",
    "merge_rare_levels",
    "na_test",
    "proportional_frequency",
    "scenario_points",
    "side_by_side",
]

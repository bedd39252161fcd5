"""The scaling models, behind one interface."""

from opscale.scaling.base import ScalingFit, ScalingModel
from opscale.scaling.frequency import FrequencyScaling
from opscale.scaling.power_law import PowerLaw
from opscale.scaling.quantile import QuantileScaling
from opscale.scaling.truncated import TruncatedRegression

__all__ = [
    "FrequencyScaling",
    "PowerLaw",
    "QuantileScaling",
    "ScalingFit",
    "ScalingModel",
    "TruncatedRegression",
]

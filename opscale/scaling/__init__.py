"""The scaling models, behind one interface."""

from opscale.scaling.base import ScalingFit, ScalingModel
from opscale.scaling.power_law import PowerLaw
from opscale.scaling.truncated import TruncatedRegression

__all__ = ["PowerLaw", "ScalingFit", "ScalingModel", "TruncatedRegression"]

"""Why a loss is in the database."""

from opscale.selection.heckman import Heckman
from opscale.selection.reporting import ReportingBias
from opscale.selection.reporting_thresholds import reporting_stability

__all__ = ["Heckman", "ReportingBias", "reporting_stability"]

"""Why a loss is in the database."""

from opscale.selection.heckman.model import Heckman
from opscale.selection.reporting.model import ReportingBias
from opscale.selection.reporting.stability import reporting_stability

__all__ = ["Heckman", "ReportingBias", "reporting_stability"]

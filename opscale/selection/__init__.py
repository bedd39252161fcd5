"""Sample selection and reporting bias: why a loss is in the database."""

from opscale.selection.heckman.model import Heckman, HeckmanFit
from opscale.selection.reporting.model import BootstrapTest, ReportingBias, ReportingBiasFit
from opscale.selection.reporting.stability import ReportingStability, reporting_stability

__all__ = [
    "BootstrapTest",
    "Heckman",
    "HeckmanFit",
    "ReportingBias",
    "ReportingBiasFit",
    "ReportingStability",
    "reporting_stability",
]

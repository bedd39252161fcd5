"""Loss distributions."""

from opscale.severity.distribution import Distribution
from opscale.severity.empirical import Empirical

__all__ = ["Distribution", "Empirical"]

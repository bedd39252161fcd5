"""Scaled losses against internal ones, goodness of fit, and held-out banks."""

from opscale.validation.comparison import Comparison
from opscale.validation.thesis import ThesisComparison, thesis_comparison
from opscale.validation.two_sample import compare

__all__ = ["Comparison", "ThesisComparison", "compare", "thesis_comparison"]

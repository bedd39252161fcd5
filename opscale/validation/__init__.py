"""Scaled losses against internal ones, goodness of fit, and held-out banks."""

from opscale.validation.classifier_test import SizeTest, size_test
from opscale.validation.cross_validation import Leaderboard, leaderboard
from opscale.validation.gof import goodness_of_fit
from opscale.validation.simitzis import ThesisComparison, thesis_comparison
from opscale.validation.two_sample.by_cell import CellComparison, compare_cells
from opscale.validation.two_sample.compare import compare
from opscale.validation.two_sample.results import Comparison

__all__ = [
    "CellComparison",
    "Comparison",
    "Leaderboard",
    "SizeTest",
    "ThesisComparison",
    "compare",
    "compare_cells",
    "goodness_of_fit",
    "leaderboard",
    "size_test",
    "thesis_comparison",
]

"""Scaled losses against internal ones, goodness of fit, and held-out banks."""

from opscale.validation.cells import CellComparison, compare_cells
from opscale.validation.classifier import SizeTest, size_test
from opscale.validation.comparison import Comparison
from opscale.validation.goodness import goodness_of_fit
from opscale.validation.held_out import leaderboard
from opscale.validation.ranking import Leaderboard
from opscale.validation.thesis import ThesisComparison, thesis_comparison
from opscale.validation.two_sample import compare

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

"""Scaled losses against internal ones, goodness of fit, held-out banks and later years."""

from opscale.validation.backtest_results import Backtest
from opscale.validation.backtesting import backtest
from opscale.validation.classifier_test import SizeTest, size_test
from opscale.validation.cross_validation import Leaderboard, leaderboard
from opscale.validation.gof import goodness_of_fit
from opscale.validation.simitzis import ThesisComparison, thesis_comparison
from opscale.validation.two_sample.by_cell import CellComparison, compare_cells
from opscale.validation.two_sample.compare import compare
from opscale.validation.two_sample.results import Comparison

__all__ = [
    "Backtest",
    "CellComparison",
    "Comparison",
    "Leaderboard",
    "SizeTest",
    "ThesisComparison",
    "backtest",
    "compare",
    "compare_cells",
    "goodness_of_fit",
    "leaderboard",
    "size_test",
    "thesis_comparison",
]

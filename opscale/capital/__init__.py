"""The thin capital layer: from a frequency and a severity to the annual loss."""

from opscale.capital.annual import AnnualLoss, compound

__all__ = ["AnnualLoss", "compound"]

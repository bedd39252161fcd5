"""Compound distributions and their totals."""

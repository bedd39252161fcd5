"""Reporting bias: the probability that a loss becomes public."""

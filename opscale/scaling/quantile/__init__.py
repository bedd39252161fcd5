"""Scaling by quantile regression."""

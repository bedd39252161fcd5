"""Truncated regression, with a reporting curve."""

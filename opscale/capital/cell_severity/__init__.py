"""The severity of each cell."""

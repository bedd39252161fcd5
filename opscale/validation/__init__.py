"""Scaled losses against internal ones, goodness of fit, and held-out banks."""

__all__: list[str] = []

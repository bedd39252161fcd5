"""Markov regime switching."""

__all__: list[str] = []

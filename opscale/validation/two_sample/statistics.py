"""Distances between two distribution functions."""

from __future__ import annotations

from typing import Literal

import numpy as np

from opscale._typing import Array

Statistic = Literal["KS", "AD2", "AU2", "W2", "AD2up"]
TITLES = {
    "KS": "Kolmogorov-Smirnov",
    "AD2": "Anderson-Darling",
    "AU2": "upper-tail Anderson-Darling",
    "W2": "Cramér-von Mises",
    "AD2up": "far-tail Anderson-Darling",
}


def distances(gaps: Array, pooled: Array, size: float = 1.0) -> Array:
    """Each distance of `TITLES`, on the last axis, for one gap or a row for each of several.

    A gap is the difference between the two functions at the points where the pooled one is
    ``pooled``. The integrals are multiplied by ``size``; KS is not, as in SciPy.
    """
    masses = np.diff(pooled, prepend=0.0)
    # At the top both functions are 1, and the weights would divide zero by zero.
    above = np.where(pooled < 1 - 1e-12, 1 - pooled, np.inf)
    upper = masses / above
    weights = np.column_stack([upper / np.maximum(pooled, 1e-300), upper, masses, upper / above])
    largest = np.abs(gaps).max(axis=-1, keepdims=True)
    return np.concatenate([largest, size * (gaps**2 @ weights)], axis=-1)

"""The design matrix of a plain sum of columns, logs and categories, built directly."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.estimation.grammar import Parsed


def additive_matrix(
    parsed: Parsed, levels: Mapping[str, list[Any]], frame: pd.DataFrame
) -> tuple[Array, list[str]] | None:
    """The columns and names that formulaic would give, or None for anything unusual.

    That includes every fault in the data, which the general path then describes.
    """
    terms = [[factor.expr for factor in term.factors] for term in parsed.formula]
    if terms[0] != ["1"] or any(len(term) != 1 for term in terms):
        return None
    names, parts = ["Intercept"], [np.ones(len(frame))]
    for (factor,) in terms[1:]:
        logged = None if factor in parsed.plain else re.fullmatch(r"log\((\w+)\)", factor)
        column = logged[1] if logged else (parsed.plain | parsed.forced).get(factor)
        if column not in frame:
            return None
        values = frame[column]
        if factor in levels:
            codes, distinct = pd.factorize(values)
            place = {level: i for i, level in enumerate(levels[factor])}
            found = np.array([*(place.get(value, -1) for value in distinct.tolist()), -1])[codes]
            if (found < 0).any():
                return None
            names += [f"{factor}[T.{level}]" for level in levels[factor][1:]]
            parts += [found == i for i in range(1, len(place))]
        elif factor not in parsed.forced and values.dtype.kind in "fiu":
            numbers = values.to_numpy(float, na_value=np.nan)
            if not np.isfinite(numbers).all() or (logged and (numbers <= 0).any()):
                return None
            names.append(factor)
            parts.append(np.log(numbers) if logged else numbers)
        else:
            return None
    return np.array(parts, dtype=float).T, names

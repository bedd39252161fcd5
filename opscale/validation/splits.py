"""Splits that keep each bank on one side."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from opscale._typing import Array
from opscale.errors import InputError

_FOLDS = 5
_FEWEST_BANKS = 3


class GroupSplitter(Protocol):
    """A group splitter of scikit-learn, such as ``GroupKFold``."""

    def split(self, X: Array, y: Array, groups: Array) -> Iterable[tuple[Array, Array]]:
        """The training and test rows of each fold."""

    def get_metadata_routing(self) -> Any:
        """What says whether `split` uses the groups."""


def bank_splits(banks: Array, splitter: GroupSplitter | None) -> list[tuple[Array, Array]]:
    """The training and held-out rows of each fold, for banks numbered from 0."""
    from sklearn.model_selection import GroupKFold

    count = len(np.unique(banks))
    if count < _FEWEST_BANKS:
        raise InputError(
            f"Holding out banks needs at least {_FEWEST_BANKS}, and there are {count}. Add the "
            "losses of more banks."
        )
    splitter = GroupKFold(min(_FOLDS, count)) if splitter is None else splitter
    remedy = "Use a group splitter of scikit-learn, such as GroupKFold(5) or LeaveOneGroupOut()."
    if isinstance(splitter, type) or not hasattr(splitter, "get_n_splits"):
        raise InputError(f"splitter cannot be {splitter!r}. {remedy}")
    if "groups" not in splitter.get_metadata_routing().consumes("split", ["groups"]):
        raise InputError(f"{splitter!r} would put one bank's losses on both sides. {remedy}")
    # The splitter sees the rows in order of bank, so that their own order cannot matter.
    order = np.argsort(banks, kind="stable")
    try:
        folds = splitter.split(order, np.zeros(len(order), dtype=int), banks[order])
        return [(order[train], order[test]) for train, test in folds]
    except ValueError as error:
        raise InputError(f"The {count} banks cannot be split by {splitter!r}: {error}") from None

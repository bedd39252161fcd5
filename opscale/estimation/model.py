"""The options that every regression model shares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from opscale.errors import InputError, check_choice
from opscale.estimation.covariance import KINDS, CovarianceKind


class Frozen(Mapping[str, Any]):
    """A mapping that cannot change, and that can be hashed and sent to another process."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, kw_only=True)
class Model:
    """An immutable specification without data, which can be refitted on any resample."""

    cov: CovarianceKind | None = None
    reference: Mapping[str, Any] = Frozen({})

    def __post_init__(self) -> None:
        check_choice("cov", self.cov, (None, *KINDS))
        if not isinstance(self.reference or {}, Mapping):
            raise InputError(
                'reference must be a mapping, such as {"event_type": "External Fraud"}.'
            )
        object.__setattr__(self, "reference", Frozen(self.reference or {}))

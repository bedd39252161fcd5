"""The package's one error, its warnings, and the channel that carries them."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "DominantBankWarning",
    "DroppedRowsWarning",
    "ExtrapolationWarning",
    "IdentificationWarning",
    "ImplausibleScalingWarning",
    "InferenceWarning",
    "InputError",
    "ModelWarning",
    "OpscaleWarning",
    "SizeEffectWarning",
    "TailFitWarning",
    "TailWarning",
    "ThresholdWarning",
]


class InputError(ValueError):
    """Input that cannot be used. The message says where it is and what to do.

    Attributes
    ----------
    warnings : tuple of OpscaleWarning
        Those that had been gathered when the work stopped, which often explain why it did.
    """

    warnings: tuple[OpscaleWarning, ...] = ()


class OpscaleWarning(UserWarning):
    """A result that may be unreliable. The message says what to do."""


class DataWarning(OpscaleWarning):
    """The data can be used, but may not be what was meant."""


class DroppedRowsWarning(DataWarning):
    """Rows were left out on request.

    Attributes
    ----------
    rows : pandas.DataFrame
        The rows, whole.
    reason : str
        Why they were left out.
    """

    def __init__(self, message: str, rows: Any = None, reason: str = "") -> None:
        super().__init__(message)
        self.rows = rows
        self.reason = reason


class ModelWarning(OpscaleWarning):
    """The model's assumptions do not suit the data."""


class ImplausibleScalingWarning(ModelWarning):
    """The elasticity is wholly above 1, or scaled losses are absurdly large."""


class ThresholdWarning(ModelWarning):
    """The elasticity leaves its interval when the threshold rises."""


class TailFitWarning(ModelWarning):
    """Too many or too few losses exceed the fitted 90% or 99% point."""


class DominantBankWarning(OpscaleWarning):
    """One bank has a large share of the losses."""


class ConvergenceWarning(OpscaleWarning):
    """A numerical method stopped before it converged."""


class IdentificationWarning(OpscaleWarning):
    """The data cannot determine a parameter."""


class InferenceWarning(OpscaleWarning):
    """A standard error, interval or test means less than it seems to."""


class ExtrapolationWarning(OpscaleWarning):
    """The target lies outside the data that the model was fitted to."""


class SizeEffectWarning(OpscaleWarning):
    """The size effect is negative, or not distinguishable from zero."""


class TailWarning(OpscaleWarning):
    """A figure rests on a tail that is too heavy, or too thinly observed, to carry it."""


_collector: ContextVar[list[OpscaleWarning] | None] = ContextVar("collector", default=None)


def warn(warning: OpscaleWarning) -> None:
    """Hand a warning to the innermost `collect` block, or else raise it at the user's line."""
    found = _collector.get()
    if found is not None:
        if all(str(warning) != str(other) for other in found):
            found.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in {"opscale", "contextlib"}:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collect(*, quiet: bool = False) -> Iterator[list[OpscaleWarning]]:
    """Gather the warnings of a block so that a result can keep them.

    Unless ``quiet``, they are passed on when the block ends, or kept on the `InputError` that
    stops it. Unlike ``warnings.catch_warnings``, this is safe in threads.
    """
    found: list[OpscaleWarning] = []
    token = _collector.set(found)
    try:
        yield found
    except InputError as error:
        if not quiet:
            error.warnings = (*found, *error.warnings)
        raise
    finally:
        _collector.reset(token)
    if not quiet:
        for warning in found:
            warn(warning)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing when none is near."""
    by_fold = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[near[0]]!r}?" if near else ""


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of an option's choices."""
    known = list(choices)
    if value not in known:
        raise InputError(
            f"{option} cannot be {value!r}.{did_you_mean(value, known)} "
            f"Choose from {', '.join(map(repr, known))}."
        )

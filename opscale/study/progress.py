"""Showing a study's progress, in a terminal, a notebook or a log."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager

from opscale.estimation.resampling import showing_bars


def announce(doing: str) -> None:
    """Name the stage that starts. A notebook shows it as plain output, and not as an error."""
    print(f"{doing}...", file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


def bars(wanted: bool) -> AbstractContextManager[None]:
    """Let progress bars through only where they are wanted and can be redrawn in place."""
    on_screen = sys.stderr is not None and (_in_notebook() or sys.stderr.isatty())
    return showing_bars(wanted and on_screen)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")

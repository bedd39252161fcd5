"""Showing a study's progress, in a terminal, a notebook or a log."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stderr
from typing import Any, TextIO


def announce(doing: str) -> None:
    """Name the stage that starts. A notebook shows it as plain output, and not as an error."""
    print(f"{doing}...", file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


def bars(wanted: bool) -> AbstractContextManager[Any]:
    """Let progress bars through only where they are wanted and can be redrawn in place."""
    if sys.stderr is None or (wanted and (_in_notebook() or sys.stderr.isatty())):
        return nullcontext()
    stream: Any = _WithoutBars(sys.stderr)
    return redirect_stderr(stream)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class _WithoutBars:
    """A stream that drops what a bar writes, which always starts by returning the carriage."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("\r") else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

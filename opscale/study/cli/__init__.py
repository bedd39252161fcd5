"""The command line."""

from opscale.study.cli.app import main

__all__ = ["main"]

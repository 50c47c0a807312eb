"""The command line: arguments in, library calls, tables out."""

from lagcurve.cli.app import main

__all__ = ["main"]

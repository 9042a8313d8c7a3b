"""Warnings that point at the user's own line."""

import sys
import warnings


def alert(message: str) -> None:
    """Issue a RuntimeWarning that is attributed to the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("magnusgen."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)

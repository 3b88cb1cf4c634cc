"""Warnings that point at the caller's line, however deep in the library they arise."""

import sys
import warnings

_SKIPPED = ("gpu_dbscanpp", "cpu_fallback", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn`, attributed to the first frame outside the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

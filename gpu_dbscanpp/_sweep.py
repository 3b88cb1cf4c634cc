"""Pickles of release 0.1 look their sweep results up here."""

from gpu_dbscanpp._tools.sweep import SweepResult

__all__ = ["SweepResult"]

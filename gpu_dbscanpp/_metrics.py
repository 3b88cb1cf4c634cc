"""Pickles of release 0.1 look their metric up here."""

from gpu_dbscanpp._inputs.metrics import Cosine, Haversine, Metric, Precomputed, Tabled

__all__ = ["Cosine", "Haversine", "Metric", "Precomputed", "Tabled"]

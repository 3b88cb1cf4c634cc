"""Exact DBSCAN in parts, for data that no one worker or GPU can hold."""

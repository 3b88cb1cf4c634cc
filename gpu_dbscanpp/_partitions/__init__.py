"""Exact DBSCAN on spatial partitions, for data that no one worker or GPU can hold.

A partition's *halo* is the rows of other partitions that lie within eps of its box. Its *boundary*
is its own rows that are in some other partition's halo. Start reading at `exchange`.
"""

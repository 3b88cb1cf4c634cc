"""The "cuda" backend: CuPy host code over the kernels in `kernels/`. Nothing here is public.

Importing these modules needs neither CuPy nor a GPU. `_index` implements the backend protocol.
A "row" is a point's index in the caller's array, a "slot" its index in spatial order, and a "leaf"
32 consecutive points, which one warp handles.
"""

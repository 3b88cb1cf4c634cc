"""The "cuda" backend: CuPy host code over the kernels in `kernels/`. Nothing here is public.

Importing these modules needs neither CuPy nor a GPU. `_index` implements the backend protocol.
"""

"""The "cpu" backend: Numba kernels over a KD-tree whose leaves are SIMD vectors.

A leaf holds 32 rows, so any set of a leaf's rows is a bit mask. Kernels take the rows of one leaf
through the tree together, release the GIL, and are spread over plain Python threads.
"""

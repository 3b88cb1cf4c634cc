"""The "cpu" backend: Numba kernels over a KD-tree whose leaves are SIMD vectors.

A leaf holds 32 rows, one to each vector lane, so any set of a leaf's rows is a bit mask. The 32
queries of a leaf traverse the tree together. Kernels release the GIL and run on Python threads.
Start reading at `index`, then `traversal`.
"""

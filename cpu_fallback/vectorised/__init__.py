"""The "numpy" backend: NumPy and SciPy alone.

`stages` writes each stage once over a `search.Searcher`, which yields batches of near pairs. There
are three: `tree` (low-dimensional Euclidean), `tiles` (high-dimensional or sparse Euclidean) and
`pairwise` (other metrics). `pair_list` and `bit_matrix` keep the near pairs for all stages where
they fit in one batch. `precomputed` has an index of its own.
"""

"""The "numpy" backend: NumPy and SciPy alone.

`stages.NumpyIndex` writes each stage once, over a geometry that hands it bounded blocks of pairs:
a tree in few dimensions, matrix products in many, or any other table of distances.
"""

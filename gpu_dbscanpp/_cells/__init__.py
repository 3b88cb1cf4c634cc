"""DBSCAN with `recall` below 1: only rows that share one of some overlapping cells are compared.

docs/algorithm.md defines the result. `planning` chooses the cells, and `index` runs the usual
stages in them. Both are written once, over the two interfaces in `protocol`: `CodedRows`, which
each backend implements, and `Source`, which says where the rows are kept.
"""

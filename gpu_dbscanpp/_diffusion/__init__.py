"""A few coordinates for each row, from a random walk on the graph of nearest neighbours.

docs/topics.md defines the result. It is written once, over `CodedRows`, and large arrays stay where
that backend keeps them. Sums are of integers, so their order changes no bit.
"""

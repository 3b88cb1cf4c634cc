"""HDBSCAN: the spanning tree (`spanning`), the condensed tree (`condensing`), and its clusters.

docs/hdbscan.md defines the result. A backend supplies only `Index.core_distances` and
`Index.forest`.
"""

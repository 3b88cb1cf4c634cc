"""Other libraries' interfaces over our fits: `from gpu_dbscanpp.compat import hdbscan`."""

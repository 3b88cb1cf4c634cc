"""The compiled backend's side of a fit with `recall` below 1: see `gpu_dbscanpp/_cells`."""

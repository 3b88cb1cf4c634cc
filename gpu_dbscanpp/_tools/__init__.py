"""Functions beside the estimators: sweeps, sampling, a first eps, images."""

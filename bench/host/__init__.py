"""The host's part of a CUDA fit, at full size and without a GPU."""

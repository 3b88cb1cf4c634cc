"""`python -m gpu_dbscanpp`."""

from gpu_dbscanpp._cli import console

if __name__ == "__main__":
    raise SystemExit(console())

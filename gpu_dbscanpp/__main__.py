"""`python -m gpu_dbscanpp`."""

from gpu_dbscanpp._cli import main

if __name__ == "__main__":
    raise SystemExit(main())

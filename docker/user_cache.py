"""Give each user of the image a cache folder of their own. Every Python in it runs this first.

Users cannot share one: CuPy's files are readable only by their owner, and it fails on a file that
it cannot read. Cached kernels are also code, which one user should not take from another.
"""

import os
from contextlib import suppress

FOLDERS = {"CUPY_CACHE_DIR": "cupy", "NUMBA_CACHE_DIR": "numba", "MPLCONFIGDIR": "matplotlib"}


def configure(roots: tuple[str, ...] = ("/cache", "/tmp")) -> None:
    """Use the first of `roots` in which this user can have a folder. Set variables are kept."""
    user = os.getuid()
    for root in roots:
        folder = f"{root}/user-{user}"
        with suppress(OSError):
            os.makedirs(folder, 0o700, exist_ok=True)
            if os.stat(folder).st_uid == user and os.access(folder, os.W_OK):
                for variable, name in FOLDERS.items():
                    os.environ.setdefault(variable, f"{folder}/{name}")
                return

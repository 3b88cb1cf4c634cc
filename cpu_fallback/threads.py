"""How many threads there are to use, and holding BLAS to a number of them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_outermost: Any = None


def usable_threads() -> int:
    """The CPUs that this process may use, after affinity masks and container quotas."""
    return int(cpu_count())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # scans every loaded library, which takes milliseconds


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Limit BLAS, a process-wide setting. The last holder to leave restores the original."""
    global _holders, _outermost
    with _lock:
        limiter = _controller().limit(limits=threads, user_api="blas")
        _holders += 1
        if _holders == 1:
            _outermost = limiter
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            (limiter if _holders else _outermost).restore_original_limits()

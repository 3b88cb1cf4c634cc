"""One progress bar for each stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Shows a backend's progress under the name of the current stage, if `verbose`."""

    def __init__(self, verbose: bool = False) -> None:
        self._verbose = verbose
        self._bar: Any = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not self._verbose:
            yield
            return
        from tqdm.auto import tqdm

        layout = "{desc:<7}{percentage:3.0f}%|{bar}| {elapsed}"
        with tqdm(desc=name, total=1.0, bar_format=layout) as self._bar:
            try:
                yield
                self._bar.n = 1.0
            finally:
                self._bar = None

    def tick(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.update(min(1.0, done / max(total, 1)) - self._bar.n)

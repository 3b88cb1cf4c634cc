"""When the device was busy, and with what, from a CUDA event before and after each call.

The events are in the call's stream, so nothing waits for them and the work overlaps as it would
have. On an idle device a span also holds the call's own start, some microseconds for a launch.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from bench.hardware.calls import Call
from bench.hardware.machine import cupy


class Span(NamedTuple):
    call: Call
    start: float
    end: float
    """In seconds from the start of the timeline."""


class Timeline:
    def __init__(self) -> None:
        self._cuda = cupy().cuda
        self._origin = self._event(None)
        self._events: list[tuple[Call, Any, Any]] = []
        self._thread = threading.local()

    @contextmanager
    def around(self, call: Call) -> Iterator[None]:
        if getattr(self._thread, "inside", False):  # CuPy calls its own methods
            yield
            return
        streams = (given for given in call.arguments if hasattr(given, "wait_event"))
        stream = next(streams, None)  # None is the current one
        start, self._thread.inside = self._event(stream), True
        try:
            yield
        finally:
            self._thread.inside = False
        # Without its arguments, which would keep their memory.
        self._events.append((Call(call.name, ()), start, self._event(stream)))

    def spans(self) -> list[Span]:
        return [
            Span(call, self._seconds(start), self._seconds(end))
            for call, start, end in self._events
        ]

    def _event(self, stream: Any) -> Any:
        event = self._cuda.Event()
        event.record(stream)
        return event

    def _seconds(self, event: Any) -> float:
        event.synchronize()
        return self._cuda.get_elapsed_time(self._origin, event) / 1000


def split(spans: list[Span], seconds: float) -> dict[str, float]:
    """Parts that add up to `seconds`. Work that overlaps counts once, for the first part."""
    kernels = _covered(span for span in spans if not span.call.is_copy)
    busy = _covered(spans)
    return {"kernels, s": kernels, "copies, s": busy - kernels, "host, s": seconds - busy}


def seconds_by_name(spans: Iterable[Span]) -> dict[str, float]:
    """The longest first."""
    totals: dict[str, float] = defaultdict(float)
    for call, start, end in spans:
        totals[call.name] += end - start
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def _covered(spans: Iterable[Span]) -> float:
    total, reached = 0.0, -math.inf
    for start, end in sorted(span[1:] for span in spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total

"""Work that threads share out among themselves inside a kernel, without the GIL."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import shared_read

_FLAG = 16
"""Where the interrupt flag is: on a cache line apart from the busy counter."""


@dataclass(frozen=True, eq=False)
class Job(Struct):
    """Items 0..total, which threads claim `step` at a time."""

    taken: np.ndarray
    """The first item that nobody has claimed and, at `_FLAG`, whether the job was halted."""
    total: int
    step: int

    @classmethod
    def over(cls, total: int, step: int) -> "Job":
        return cls(np.zeros(_FLAG + 1, np.int64), total, step)

    def halt(self) -> None:
        self.taken[0], self.taken[_FLAG] = self.total, 1


@inline
def halted(job: Any) -> bool:
    """Whether the caller was interrupted. Results no longer matter then."""
    return shared_read(job.taken, _FLAG) != 0


class _Claims(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Claims) -> None:
        cell, number = types.CPointer(types.int64), types.int64
        members = {"taken": cell, "total": number, "step": number, "item": cell, "end": cell}
        super().__init__(manager, kind, list(members.items()))


@intrinsic
def claims(typing: Any, job: Any) -> Any:
    """Iterate over the items of `job` that fall to this thread."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        record = context.make_helper(builder, job, args[0])
        state = context.make_helper(builder, signature.return_type)
        state.taken, state.total, state.step = record.taken, record.total, record.step
        state.item = cgutils.alloca_once_value(builder, record.total.type(0))
        state.end = cgutils.alloca_once_value(builder, record.total.type(0))
        return state._getvalue()

    return _Claims()(job), codegen


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _next_claim(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    state = context.make_helper(builder, signature.args[0], args[0])
    with builder.if_then(builder.icmp_signed("==", *map(builder.load, (state.item, state.end)))):
        first = builder.atomic_rmw("add", state.taken, state.step, "monotonic")
        builder.store(first, state.item)
        builder.store(builder.add(first, state.step), state.end)
    item = builder.load(state.item)
    builder.store(builder.add(item, item.type(1)), state.item)
    result.set_valid(builder.icmp_signed("<", item, state.total))
    result.yield_(item)

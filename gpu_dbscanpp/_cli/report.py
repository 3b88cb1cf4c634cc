"""What the commands tell the user. Standard output is kept for results."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from gpu_dbscanpp._atomic import writing
from gpu_dbscanpp._cli.files.errors import FileError

_WORDS = "eps|m|init|linkage|grow|recall|metric|backend|edges|verbose"
_COMPOUNDS = "min_samples|link_eps|assign_all|max_mbytes_per_batch|n_jobs|random_state"
_COMPOUNDS += "|min_cluster_size|time_eps|boxsize"
_ARGUMENT = re.compile(rf"(?<![\w/.-])({_WORDS}|{_COMPOUNDS})=(?:'([^']*)'|([\w.+-]*\w))")
_MENTION = re.compile(
    rf"(?<![\w/.'-])({_COMPOUNDS}|m|(?:(?<=[Ss]et )|(?<=larger ))(?:{_WORDS}))(?![\w/'-])"
)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(result: str) -> None:
    with writing(None) as file:
        file.write(os.fsencode(f"{result}\n"))


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_flags(message: str) -> str:
    """A message of the library in the words of the command line: m='cover' is --m cover."""
    message = _ARGUMENT.sub(lambda m: f"{flag(m[1])} {m[2] or m[3]}".removesuffix(" True"), message)
    message = _MENTION.sub(lambda m: flag(m[1]), message)
    message = re.sub(r"^X\b", "The input", message).replace(", or None", "")
    message = message.replace("use HDBSCAN", "use cluster --hdbscan")
    message = re.sub(r"^sample_weight\b", "The weight", message).replace("sample_weight", "weight")
    return re.sub(r"(?<= )X(?=[ ,]|\.( |$))", "the input", message.replace("a callable or ", ""))


@contextmanager
def in_flags() -> Iterator[None]:
    """Around a call of the library, which on Dask may also read files."""
    try:
        yield
    except FileError:
        raise
    except (ValueError, RuntimeError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(as_flags(str(error))) from error


class Sizes(NamedTuple):
    rows: int
    noise: int
    clusters: int
    """Those that have rows."""
    largest: int

    @classmethod
    def of(cls, labels: Any) -> "Sizes":
        import numpy as np

        sizes = np.bincount(labels + 1)
        return cls(len(labels), sizes[0], (sizes[1:] > 0).sum(), sizes[1:].max(initial=0))


def fit_facts(model: Any) -> dict[str, object]:
    """For `summary`. Recall is rounded down, so that 100% always means an exact search."""
    if not hasattr(model, "m_"):
        return {"backend": model.backend_}
    facts = {"m": model.m_, "backend": model.backend_}
    if model.recall < 1:
        measured = f"{math.floor(model.recall_ * 10_000) / 10_000:.2%}"
        facts["recall"] = "100% (exact)" if model.recall_ == 1 else measured
    return facts


def summary(sizes: Sizes, seconds: float, kept: Any = None, **more: object) -> str:
    """One line about a clustering.

    Shares are of the rows that were `kept`. `more` holds such facts as m and the backend.
    """
    rows = sizes.rows
    facts = {
        "rows": rows,
        **({} if kept is None else {"skipped": len(kept) - rows}),
        **({"m": more.pop("m")} if "m" in more else {}),
        "clusters": sizes.clusters,
        "largest": f"{sizes.largest / rows:.1%}",
        "noise": f"{sizes.noise / rows:.1%}",
        **more,
        "time": f"{seconds:.2f} s",
    }
    return "  ".join(
        f"{name}: {value:,}" if isinstance(value, int) else f"{name}: {value}"
        for name, value in facts.items()
    )

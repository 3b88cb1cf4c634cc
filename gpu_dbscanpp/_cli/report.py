"""What the commands tell the user. Standard output is kept for results."""

import os
import sys

from gpu_dbscanpp._files.atomic import writing


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(result: str) -> None:
    with writing(None) as file:
        file.write(os.fsencode(f"{result}\n"))


def summary(rows: int, clusters: int, noise: int, seconds: float, **more: object) -> str:
    """One line about a clustering; `more` holds such facts as m and the backend."""
    facts = {
        "rows": rows,
        **({"m": more.pop("m")} if "m" in more else {}),
        "clusters": clusters,
        "noise": f"{noise / rows:.1%}",
        **more,
        "time": f"{seconds:.2f} s",
    }
    return "  ".join(
        f"{name}: {value:,}" if isinstance(value, int) else f"{name}: {value}"
        for name, value in facts.items()
    )

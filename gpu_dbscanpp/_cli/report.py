"""What the commands tell the user. Standard output is kept for results."""

import sys


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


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

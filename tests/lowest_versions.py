"""Print pip constraints that pin each dependency to the lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

_LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(\[[^\]]*\])?\s*>=\s*(?P<version>[\w.]+)")


def constraints(project: dict) -> list[str]:
    """Those of the extras too. A constraint has no effect on a package that is not installed."""
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    bounds = filter(None, map(_LOWER_BOUND.match, requirements))
    return sorted({f"{bound['name']}=={bound['version']}" for bound in bounds})


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print("\n".join(constraints(tomllib.loads(text)["project"])))

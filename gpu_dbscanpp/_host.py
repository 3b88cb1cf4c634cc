"""Bring arrays from a GPU to the host, for the tools that work there."""

from typing import Any


def on_host(array: Any) -> Any:
    """A CuPy array or sparse matrix as NumPy's or SciPy's; anything else as it is.

    CuPy refuses an implicit copy. A data frame has a `get` too, with another meaning.
    """
    cupy = type(array).__module__.startswith("cupy") or hasattr(array, "__cuda_array_interface__")
    return array.get() if cupy and hasattr(array, "get") else array

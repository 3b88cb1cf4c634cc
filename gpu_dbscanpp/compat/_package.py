"""The hdbscan package. We fill its private attributes, so only tested releases will do."""

from importlib import import_module, metadata

from gpu_dbscanpp._extras import import_extra

TESTED = ("0.8.42", "0.8.43", "0.8.44")

package = import_extra("hdbscan", "hdbscan", "gpu_dbscanpp.compat.hdbscan")
if (installed := metadata.version("hdbscan")) not in TESTED:
    raise ImportError(
        f"gpu_dbscanpp.compat.hdbscan needs hdbscan {TESTED[0]} to {TESTED[-1]}, not {installed}. "
        'Install the hdbscan extra: run pip install ".[hdbscan]" in a clone of gpu-dbscanpp.'
    )
import_module("hdbscan.flat")  # the one public module that the package does not load itself
internals = package.hdbscan_

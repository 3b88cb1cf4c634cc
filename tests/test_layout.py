"""The layers of docs/architecture.md, as pyproject.toml lists them."""

import pkgutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import gpu_dbscanpp

ROOT = Path(__file__).parents[1]


def test_no_import_runs_upward():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    linted = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert linted.returncode == 0 and "1 kept" in linted.stdout, linted.stdout


def test_every_package_is_in_a_layer():
    (contract,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    placed = {package for layer in contract["layers"] for package in layer.split(" | ")}
    packages = {
        module.name for module in pkgutil.iter_modules(gpu_dbscanpp.__path__, "gpu_dbscanpp.")
    }
    assert placed == packages - {"gpu_dbscanpp.__main__"} | {"cpu_fallback"}


def test_no_modules_import_one_another_in_a_circle():
    graph = grimp.build_graph("gpu_dbscanpp", "cpu_fallback", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > 50

"""The examples in the docstrings of the public classes and methods, run on the test cluster."""

import doctest

import dask.array as da
import pytest

import gpu_dbscanpp
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP

PUBLIC = [DBSCAN, DBSCANPP] + [
    member
    for kind in (DBSCAN, DBSCANPP)
    for name, member in vars(kind).items()
    if getattr(member, "__module__", None) == kind.__module__
    and callable(member)
    and name[0] != "_"
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__qualname__)
def test_has_parameters_and_an_example_that_runs(public, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Parameters\n" in public.__doc__
    # A method's example goes on from the imports of its class's.
    names = {"da": da, "DBSCAN": DBSCAN, "DBSCANPP": DBSCANPP, "gpu_dbscanpp": gpu_dbscanpp}
    names = {} if isinstance(public, type) else names
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

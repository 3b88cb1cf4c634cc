"""The examples in the docstrings of the public classes, run on the test cluster."""

import doctest

import pytest

from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP


@pytest.mark.parametrize("public", [DBSCAN, DBSCANPP], ids=lambda public: public.__qualname__)
def test_has_parameters_and_an_example_that_runs(public, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Parameters\n" in public.__doc__
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

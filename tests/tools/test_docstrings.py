"""Every public class, method and function names its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import gpu_dbscanpp
from gpu_dbscanpp import plot


def public():
    for module in (gpu_dbscanpp, plot):
        for name in module.__all__:
            value = getattr(module, name)
            yield pytest.param(value, id=f"{module.__name__}.{name}")
            for method, function in inspect.getmembers(value, inspect.isfunction):
                ours = function.__module__.startswith("gpu_dbscanpp")
                if ours and not method.startswith("_"):
                    yield pytest.param(function, id=f"{name}.{method}")


@pytest.mark.quick
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("value", list(public()))
def test_parameters_and_example(value, tmp_path, monkeypatch):
    text = inspect.cleandoc(value.__doc__ or "")
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n\w+\n-+\n", text, re.M | re.S)
    assert section, "no Parameters section"
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", section[1], re.M)
    assert set(", ".join(entries).split(", ")) == set(inspect.signature(value).parameters) - {
        "self"
    }

    monkeypatch.chdir(tmp_path)
    examples = text.partition("\nExamples\n--------\n")[2]
    test = doctest.DocTestParser().get_doctest(examples, {}, value.__name__, None, 0)
    assert f"{value.__name__}(" in "".join(example.source for example in test.examples)
    assert doctest.DocTestRunner(verbose=False).run(test).failed == 0
    pyplot.close("all")

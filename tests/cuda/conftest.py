import zlib

import pytest

from gpu_dbscanpp._inputs import device
from gpu_dbscanpp.cuda import _runtime
from tests.cuda import harness


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run on a real GPU; fail if there is none")


def pytest_generate_tests(metafunc):
    if "cupy" in metafunc.fixturenames:
        if metafunc.config.getoption("--gpu", False):
            places = ["hardware"]
        else:
            places = ["harness", "hardware"] if _runtime.has_device() else ["harness"]
        metafunc.parametrize("cupy", places, indirect=True)


@pytest.fixture
def gpu(request, monkeypatch):
    """The simulated GPU, with a schedule of its own for each test."""
    if not harness.SUPPORTED or request.config.getoption("--gpu", False):
        pytest.skip("needs the CUDA harness: g++ on x86-64 Linux, and no --gpu")
    return harness.install(zlib.crc32(request.node.name.encode()), monkeypatch.setattr)


@pytest.fixture
def cupy(request):
    """CuPy's double and, where there is a GPU, CuPy itself."""
    if request.param == "harness":
        return request.getfixturevalue("gpu").cupy
    _runtime.require_device()
    return device.cupy()

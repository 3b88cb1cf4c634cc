from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the extra seeds and sizes")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: part of `make check`")
    config.addinivalue_line("markers", "thorough: run only with --thorough, or on a real GPU")


def pytest_collection_modifyitems(config, items):
    def is_extra(item):
        on_hardware = hasattr(item, "callspec") and item.callspec.params.get("cupy") == "hardware"
        return item.get_closest_marker("thorough") and not on_hardware

    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=[item for item in items if is_extra(item)])
        items[:] = [item for item in items if not is_extra(item)]


@pytest.fixture(params=["numpy", "cpu"])
def backend(request):
    return request.param


@pytest.fixture
def shared():
    """The folder of reference data beside the checkout, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED

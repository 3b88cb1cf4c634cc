"""Which cases of a test run where. The harness is slow, so by default it takes only some."""

import pytest


def cases(names, usual, extra=(), quick=(), ids=None):
    """Parametrize over `quick` (also in `make check`), `usual`, and `extra`.

    The extra cases run with --thorough, and always on a real GPU.
    """
    tiers = [(quick, pytest.mark.quick), (usual, ()), (extra, pytest.mark.thorough)]
    return pytest.mark.parametrize(
        names,
        [
            pytest.param(*([case] if isinstance(names, str) else case), marks=marks)
            for listed, marks in tiers
            for case in listed
        ],
        ids=ids,
    )


def seeds(start, stop, always, ids=None):
    """The seeds of a test of the CPU backends, of which all but the first few are extra."""
    return cases("seed", range(start, start + always), range(start + always, stop), ids=ids)

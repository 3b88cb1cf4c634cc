import os
from typing import NamedTuple

import pytest

from gpu_dbscanpp._cli import main

os.environ.setdefault("MPLBACKEND", "Agg")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def labels(self):
        assert self.status == 0, self.err
        return [int(line.rpartition(",")[2]) for line in self.out.splitlines()[1:]]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder. A failure must be tidy, whatever the test is about."""
    monkeypatch.chdir(tmp_path)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def call(line):
        before = contents()
        try:
            status = main(line.split() if isinstance(line, str) else line)
        except SystemExit as leaving:
            status = leaving.code
        outcome = Outcome(status, *capsys.readouterr())
        assert "Traceback" not in outcome.err and "PYTHONDEVMODE" not in outcome.err
        if status:
            assert outcome.out == ""
            assert contents() == before
        return outcome

    return call


@pytest.fixture
def refused(run):
    def call(line):
        outcome = run(line)
        assert outcome.status in (1, 2)
        return outcome.err

    return call

"""What can be checked of the image without a Docker engine."""

import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCKERFILE = ROOT / "docker" / "Dockerfile"


def test_hadolint_finds_nothing():
    hadolint = shutil.which("hadolint", path=sysconfig.get_path("scripts"))
    if hadolint is None:
        pytest.skip("hadolint is not installed")
    linted = subprocess.run([hadolint, DOCKERFILE], capture_output=True, text=True)
    assert (linted.returncode, linted.stdout) == (0, "")


def test_what_is_copied_exists_and_is_in_the_build_context():
    lines = [line.split() for line in DOCKERFILE.read_text().splitlines()]
    copies = [words[1:-1] for words in lines if words[:1] == ["COPY"] and "--from" not in words[1]]
    sources = {source for words in copies for source in words}
    ignore = DOCKERFILE.with_suffix(".dockerignore").read_text().split()
    assert sources == {pattern[1:] for pattern in ignore if pattern.startswith("!")}
    assert all((ROOT / source).exists() for source in sources)


@pytest.mark.skipif(not shutil.which("sh"), reason="there is no shell")
def test_an_unknown_cuda_version_is_refused_before_anything_is_installed(tmp_path):
    command = ["sh", DOCKERFILE.with_name("install.sh"), tmp_path / "venv", "11", "gpu"]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 2 and "CUDA must be 12 or 13" in refused.stderr
    assert not any(tmp_path.iterdir())

"""What can be checked of the image without building it. `make test-image` tests a built one."""

import os
import runpy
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


@pytest.mark.skipif(os.name != "posix", reason="the image is Linux")
@pytest.mark.parametrize(
    ("working", "expected"),
    [
        (["docker", "buildah"], "docker build -f docker/Dockerfile -t mine"),
        (["buildah"], "buildah build -f docker/Dockerfile -t mine"),
        ([], None),
    ],
)
def test_the_build_takes_the_first_tool_that_works(tmp_path, working, expected):
    for tool in ("docker", "podman", "buildah"):
        (tmp_path / tool).write_text(
            f'#!/bin/sh\necho {tool} "$@"\nexit {int(tool not in working)}'
        )
        (tmp_path / tool).chmod(0o755)
    given = {"PATH": f"{tmp_path}:{os.defpath}", "IMAGE": "mine", "BASE": "own", "FAISS": "none"}
    done = subprocess.run([ROOT / "docker/build.sh"], env=given, capture_output=True, text=True)
    if expected is None:
        assert done.returncode == 1 and "None of docker, podman and buildah" in done.stderr
    else:
        assert done.stdout.startswith(f"{expected} --build-arg BASE=own --build-arg FAISS=none ")


@pytest.mark.skipif(os.name != "posix", reason="the image is Linux")
def test_a_user_never_takes_a_cache_folder_that_is_another_users(tmp_path, monkeypatch):
    configure = runpy.run_path(str(ROOT / "docker/user_cache.py"))["configure"]
    user, roots = os.getuid(), (str(tmp_path / "file"), str(tmp_path))
    (tmp_path / "file").touch()  # no folder can be made in it
    monkeypatch.setattr(os, "environ", {"MPLCONFIGDIR": "kept"})
    configure(roots)
    assert os.environ == {
        "CUPY_CACHE_DIR": f"{tmp_path}/user-{user}/cupy",
        "NUMBA_CACHE_DIR": f"{tmp_path}/user-{user}/numba",
        "MPLCONFIGDIR": "kept",
    }
    os.environ.clear()
    monkeypatch.setattr(os, "getuid", lambda: user + 1)  # whose folder this process then owns
    configure(roots)
    assert os.environ == {}

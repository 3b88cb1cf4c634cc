"""Run the examples of the README and of the user's pages, in order, in a folder of sample files.

Python blocks share one namespace, and `print(...)  # -> text` must print that text. In shell
blocks, the lines that call gpu-dbscanpp are run. `<!-- not run: reason -->` on the line above a
block leaves it out.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from PIL import Image
from sklearn.datasets import load_sample_image, make_blobs

from tests.tools.test_binary_files import write

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.M | re.S)
COMMAND = re.compile(r"(^|\| )(\S*/)?gpu-dbscanpp ")


def examples(page):
    """(language, text) for each Python block and each command."""
    for skipped, language, code in BLOCK.findall(page):
        if not skipped and language == "python":
            yield language, code
        elif not skipped and language in ("", "sh", "bash", "shell", "console"):
            lines = (line.removeprefix("$ ") for line in code.replace("\\\n", "").splitlines())
            yield from (("sh", line) for line in lines if COMMAND.search(line))


def write_samples(folder):
    X = make_blobs(600, n_features=3, cluster_std=0.3, random_state=0)[0]
    points = pd.DataFrame(X[:, :2], columns=["x", "y"]).rename_axis("id")
    points.to_csv(folder / "points.csv")
    points[::7].to_csv(folder / "new.csv")
    gps = pd.DataFrame(X[:, :2] / 100 + 50, columns=["lat", "lon"]).rename_axis("trip")
    gps.to_csv(folder / "gps.csv")
    when = pd.date_range("2024-03-01", periods=len(gps), freq="min")
    gps.assign(when=when, user=7).to_csv(folder / "fixes.csv", index=False)
    write(folder / "scan.laz", X + np.array([5e5, 5e6, 0]))
    np.save(folder / "vectors.npy", vectors := make_blobs(600, n_features=32, random_state=0)[0])
    np.save(folder / "test-set.npy", vectors[::9])
    (folder / "shards").mkdir()
    for part, rows in enumerate(np.split(vectors, 3)):
        np.save(folder / f"shards/{part}.npy", rows)
    Image.fromarray(load_sample_image("china.jpg")[::8, ::8]).save(folder / "photo.jpg")


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md", "docs/cli.md", "docs/migrating.md"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_examples(page, run, tmp_path, capsys):
    found = list(examples((ROOT / page).read_text(encoding="utf-8")))
    assert found, f"{page} has no examples"
    write_samples(tmp_path)
    namespace = {}
    for language, code in found:
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            pyplot.close("all")
            printed = iter(capsys.readouterr().out.splitlines())
            for promised in re.findall(r"# -> (.*)", code):
                assert promised in printed, code
        elif re.search(r" [|<>] ", code):
            program = f"{shlex.quote(sys.executable)} -m gpu_dbscanpp "
            line = COMMAND.sub(lambda match, program=program: match[1] + program, code)
            subprocess.run(line, shell=True, check=True, cwd=tmp_path)
        else:
            outcome = run(shlex.split(code, comments=True)[1:])
            assert outcome.status == 0 and "warning:" not in outcome.err, f"{code}\n{outcome.err}"


def test_which_examples_are_found():
    page = (
        "```sh\npip install gpu-dbscanpp .\n$ .venv/bin/gpu-dbscanpp demo \\\n -o a.png\n```\n"
        "<!-- not run: needs a GPU -->\n```python\nimport cupy\n```\n"
        "```python\nx = 1\n```\n<!-- not run: again -->\n```sh\ngpu-dbscanpp doctor\n```\n"
    )
    assert list(examples(page)) == [
        ("sh", ".venv/bin/gpu-dbscanpp demo  -o a.png"),
        ("python", "x = 1\n"),
    ]


def test_every_link_between_pages_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    links = [
        (page, *link)
        for page in pages
        for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 50
    for page, name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), (page.name, name)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            anchors = {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}
            assert anchor in anchors, (page.name, name, anchor)

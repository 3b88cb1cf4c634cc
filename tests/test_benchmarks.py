"""The benchmarks reach into private names, and print an error where a figure should be."""

import re
import subprocess
import sys
from pathlib import Path


def test_a_trial_gives_a_figure(tmp_path):
    options = f"exact --only gauss3 --rows 2000 --repeats 1 --out {tmp_path} --peers"
    command = [sys.executable, "-m", "bench", *options.split()]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert re.search(r"\| gauss3 \| 2,000 x 3 \| \d", done.stdout), done.stdout + done.stderr

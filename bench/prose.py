"""Make the data set `prose`: about 900,000 real text embeddings of 256 columns, 0.9 GB.

    apt-get download dict-gcide dict-foldoc linux-doc-6.1 python3.11-doc wordnet-base
    for package in *.deb; do dpkg-deb --extract "$package" TEXTS; done
    pip install --no-deps wordllama && pip install "tokenizers<1" safetensors
    python -m bench.prose TEXTS DIR/prose.npy

A row is WordLlama's embedding of one distinct sentence from two dictionaries, WordNet, and the
manuals of Linux and Python. The manuals repeat themselves, so there are large groups of
near-duplicates. The exact count depends on the packages' versions.
"""

import gzip
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.gloss import embed

_WORDNET = ("data.noun", "data.verb", "data.adj", "data.adv")
_ENDINGS = (".dict.dz", ".rst.gz", ".rst.txt", ".yaml.gz", *_WORDNET)
_ASIDE = re.compile(r"\[ [^]]* \] | \\ [^\\\n]* \\", re.VERBOSE)
"""The dictionaries' etymologies and pronunciations."""
_BREAK = re.compile(r"\n \s* \n | (?<= [!.;?] ) \s", re.VERBOSE)
_WORD = re.compile(r"[a-z][a-z'-]+", re.IGNORECASE | re.ASCII)
_LENGTHS = range(3, 61)
"""In words."""


def passages(folder: Path) -> Iterator[str]:
    for ending in _ENDINGS:
        for path in filter(Path.is_file, sorted(folder.rglob(f"*{ending}"))):
            with (gzip.open if ending.endswith("z") else open)(path, "rb") as file:
                text = file.read().decode("utf-8", "ignore")
            if ending in _WORDNET:  # a line is a word's relations, a bar, and its definition
                text = "\n\n".join(re.findall(r"\|(.*)", text))
            yield from _BREAK.split(_ASIDE.sub("", text))


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    word_lists = map(_WORD.findall, passages(Path(sys.argv[1])))
    sentences = list({" ".join(words): None for words in word_lists if len(words) in _LENGTHS})
    order = np.random.default_rng(0).permutation(len(sentences))
    np.save(sys.argv[2], embed([sentences[at] for at in order]))


if __name__ == "__main__":
    main()

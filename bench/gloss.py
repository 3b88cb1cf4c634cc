"""Make the data set `gloss`: 117,033 real text embeddings of 256 columns.

    apt-get install wordnet-base
    pip install --no-deps wordllama && pip install "tokenizers<1" safetensors
    python bench/gloss.py DIR/gloss.npy

A row is the mean of WordLlama's token vectors over one distinct WordNet definition, at unit length.
"""

import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path

import numpy as np


def definitions() -> Iterator[str]:
    for speech in ("noun", "verb", "adj", "adv"):
        with Path(f"/usr/share/wordnet/data.{speech}").open() as synsets:
            # The licence at the top of each file is indented.
            yield from (line.partition("|")[2].strip() for line in synsets if line[0] != " ")


def embed(texts: list[str]) -> np.ndarray:
    from safetensors import safe_open
    from tokenizers import Tokenizer

    shipped = {file.name: str(file.locate()) for file in metadata.files("wordllama") or []}
    with safe_open(shipped["l2_supercat_256.safetensors"], "numpy") as weights:
        by_token = weights.get_tensor("embedding.weight").astype(np.float32)
    splitter = Tokenizer.from_file(shipped["l2_supercat_tokenizer_config.json"])
    rows = np.empty((len(texts), by_token.shape[1]), np.float32)
    for row, text in zip(rows, texts, strict=True):
        by_token[splitter.encode(text, add_special_tokens=False).ids].mean(axis=0, out=row)
    return rows / np.linalg.norm(rows, axis=1)[:, None]


def save_embeddings(embed: Callable[[list[str]], np.ndarray], usage: str | None) -> None:
    """Embed each distinct definition, and save them shuffled where the command line says."""
    if len(sys.argv) != 2:
        sys.exit(usage)
    embeddings = embed(list(dict.fromkeys(definitions())))
    np.save(sys.argv[1], np.random.default_rng(0).permutation(embeddings))


if __name__ == "__main__":
    save_embeddings(embed, __doc__)

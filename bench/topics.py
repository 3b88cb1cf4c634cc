"""From embeddings to topics: `DiffusionEmbedding` and `HDBSCAN`, beside UMAP and EVoC.

The labelled texts are BANKING77 (Casanueva et al.) and CLINC150 (Larson et al.). Embed each from a
file that has a label, a tab and a text on each line, with what bench/minilm.py needs:

    python -m bench.topics banking.tsv DIR/banking.npz
"""

import gzip
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from bench import data, minilm
from bench.report import figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import Setting

_SIZES = [15, 50]
_SCORED_ROWS = 30_000
_GROUPS = {"texts": (["banking", "clinc"], 0.02), "images": (["mnist20", "fashion"], 0.0)}
"""Labelled sets, and by how much their mean ARI should exceed UMAP's."""


def _ours(setting: Setting, X: np.ndarray, sizes: list[int]) -> Entry:
    return Entry("diffusion", X, {"sizes": sizes, "metric": "cosine"} | setting.backend)


def _shares(entry: Entry) -> list[object]:
    """The clusters, the noise and the largest cluster."""
    if entry.failure:
        return ["-"] * 3
    sizes = np.bincount(entry.labels.ravel() + 1) / entry.labels.size
    largest = verdict(100 * sizes[1:].max(initial=0), most=5)
    return [len(sizes) - 1, f"{sizes[0]:.0%}", f"{largest}% (5)"]


def topics(setting: Setting) -> None:
    """From prose to labels with HDBSCAN(15), beside EVoC."""
    for _, X in setting.data("prose"):
        ours, peer = _ours(setting, X, [15]), Entry("evoc", X, {"metric": "cosine"})
        setting.measure(ours, peer)
        rows = [[e.tool, seconds(e), megabytes(e), *_shares(e)] for e in (ours, peer)]
        table("Topics of prose", ["tool", "seconds", "MB", "clusters", "noise", "largest"], rows)
        memory = verdict(ours.median("extra") / X.nbytes, most=1)
        print(f"\n{verdict(peer.seconds / ours.seconds, least=7)} (7) times as fast as EVoC.")
        print(f"Memory above the input: {memory} (1) times its size.")
        print(f"`recall_`: {ours.median('recall'):.2f}.")


def _structures(X: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Rows of the shape of `X`, in which each tenth is like the whole."""
    yield "prose", X
    rng = np.random.default_rng(0)
    noise, some = rng.standard_normal(X.shape, np.float32), rng.integers(10, size=len(X))
    yield "no structure", noise
    yield "ten clusters", noise + 16 * X[some]
    yield "ten tight groups of prose", X + 1000 * noise[some]
    yield "each row 50 times", X[np.arange(len(X)) // 50]


def growth(setting: Setting) -> None:
    """Topics of a tenth of the rows and of all, whatever structure they have."""

    def rows() -> Iterator[list[object]]:
        for _, prose in setting.data("prose"):
            for name, X in _structures(prose):
                tenth, whole = (_ours(setting, X[:n], [15]) for n in (len(X) // 10, len(X)))
                setting.measure(tenth, whole)
                ratio = verdict(whole.seconds / tenth.seconds, most=16)
                yield [name, seconds(tenth), seconds(whole), f"{ratio} (16)"]

    table("Topics of ten times the rows", ["rows", "a tenth, s", "all, s", "ratio"], rows())


def _classes(name: str, folder: Path | None) -> np.ndarray:
    path = data.find(data.SOURCES[name].file, folder)
    if name == "fashion":
        packed = path.with_name("train-labels-idx1-ubyte.gz").read_bytes()
        return np.frombuffer(gzip.decompress(packed), np.uint8, offset=8)
    return np.load(path)["y"]


def _scores(entry: Entry, classes: np.ndarray) -> list[float]:
    """The ARI at each size, with each noise row as a cluster of its own; and the share of noise."""
    if entry.failure:
        return [math.nan] * 3
    apart = np.where(entry.labels < 0, -1 - np.arange(len(classes)), entry.labels)
    return [*(adjusted_rand_score(classes, labels) for labels in apart), (entry.labels < 0).mean()]


def labelled(setting: Setting) -> None:
    """How well HDBSCAN(15) and HDBSCAN(50) find known classes, after the walk and after UMAP."""

    def rows() -> Iterator[list[object]]:
        for group, (names, margin) in _GROUPS.items():
            means = []
            for name, X in setting.data(*names) if setting.rows is None else ():
                X, classes = X[:_SCORED_ROWS], _classes(name, setting.folder)[:_SCORED_ROWS]
                ours = _ours(setting, X, _SIZES)
                peer = Entry("umap", X, {"sizes": _SIZES, "metric": "cosine"}, warm=False)
                setting.measure(ours, peer, repeats=1)
                scores = [_scores(entry, classes) for entry in (ours, peer)]
                means.append([np.mean(found[:2]) for found in scores])
                cells = [f"{small:.2f}, {large:.2f}" for small, large, _ in scores]
                yield [name, *cells, *(f"{noise:.0%}" for *_, noise in scores)]
            if means:
                own, other = np.mean(means, axis=0)
                own = verdict(own, least=np.nan_to_num(other) + margin)
                yield [f"mean of the {group}", f"{own} (UMAP's + {margin})", figure(other), "", ""]

    table("ARI against the classes", ["data", "ours", "UMAP", "our noise", "UMAP's"], rows())


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    lines = Path(sys.argv[1]).read_text("utf-8").splitlines()
    labels, texts = zip(*(line.split("\t", 1) for line in lines), strict=True)
    np.savez(sys.argv[2], X=minilm.embed(list(texts)), y=np.unique(labels, return_inverse=True)[1])


if __name__ == "__main__":
    main()

"""Against other libraries: exact DBSCAN, embeddings, K-center and haversine."""

from collections.abc import Iterator

import numpy as np

from bench.report import agreement, ari, figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import EPS, Setting

_TARGETS = {"gauss2": 2, "gauss3": 3, "cities": 2, "lidar": 2, "photo": 4, "mnist20": 4}
_WIDE_TARGET = 10
_EARTH_KM = 6371.0088


def exact(setting: Setting) -> None:
    """DBSCAN and m="auto" beside scikit-learn, dbscan and cuML."""
    by_data: dict[str, dict[str, Entry]] = {}
    on_gpu = setting.backend["backend"] == "cuda"
    for name, X in setting.data(*EPS):
        params = {"eps": EPS[name], "min_samples": 10}
        by_tool = by_data[name] = {
            "ours": Entry("DBSCAN", X, params | setting.backend),
            "auto": Entry("DBSCANPP", X, params | setting.backend),
        }
        if setting.has("scikit-learn"):
            by_tool["scikit-learn"] = Entry("scikit-learn", X, params)
        if setting.has("dbscan") and X.shape[1] <= 20:
            by_tool["dbscan"] = Entry("dbscan", X, params)
        if on_gpu and setting.has("cpu"):
            by_tool['backend="cpu"'] = Entry("DBSCAN", X, params | {"backend": "cpu"})
        if on_gpu and setting.has("cuml"):
            for method in ("brute", "rbc"):
                by_tool[f"cuML {method}"] = Entry("cuml", X, params | {"algorithm": method})
        setting.runner.measure(*by_tool.values())

    everyone = dict.fromkeys(tool for by_tool in by_data.values() for tool in by_tool)
    peers = [tool for tool in everyone if tool not in ("ours", "auto")]

    def times() -> Iterator[list[object]]:
        for name, by_tool in by_data.items():
            ours, target = by_tool["ours"], _TARGETS.get(name, _WIDE_TARGET)
            finished = [
                by_tool[p].seconds for p in peers if p in by_tool and not by_tool[p].failure
            ]
            ratio = min(finished, default=np.nan) / ours.seconds
            judged = [figure(ratio)] if on_gpu else [verdict(ratio, least=target), target]
            theirs = [seconds(by_tool[peer]) if peer in by_tool else "-" for peer in peers]
            yield [name, "{:,} x {}".format(*ours.X.shape), seconds(ours), *theirs, *judged]

    def results() -> Iterator[list[object]]:
        for name, by_tool in by_data.items():
            ours = by_tool["ours"]
            row = [name, EPS[name], "-" if ours.failure else ours.labels.max() + 1, megabytes(ours)]
            for peer in peers:
                found = by_tool.get(peer)
                row += [megabytes(found), agreement(found, ours)] if found else ["-", "-"]
            yield row

    def automatic() -> Iterator[list[object]]:
        for name, by_tool in by_data.items():
            auto, ours = by_tool["auto"], by_tool["ours"]
            slower = verdict(auto.seconds / ours.seconds, most=1.25)
            yield [name, seconds(auto), slower, f"{ari(auto, ours):.4f}"]

    header = ["data", "shape", "`DBSCAN`", *peers, "times the faster peer"]
    header += [] if on_gpu else ["target"]
    table("Exact DBSCAN, seconds", header, times())
    columns = [f"{peer}: {what}" for peer in peers for what in ("MB", "labels")]
    table("Memory and agreement", ["data", "eps", "clusters", "MB", *columns], results())
    table('m="auto"', ["data", "seconds", "over `DBSCAN` (1.25)", "ARI (0.99)"], automatic())
    setting.plot_times(
        {n: {t: e.seconds for t, e in by_tool.items()} for n, by_tool in by_data.items()}
    )


def gloss(setting: Setting) -> None:
    """Text embeddings under cosine, beside scikit-learn-intelex and FAISS's flat range search."""

    def rows() -> Iterator[list[object]]:
        for _, X in setting.data("gloss"):
            tenth = X[: len(X) // 10]
            for eps, min_samples, target in ((0.05, 2, 15), (0.2, 5, 8), (0.35, 10, 4)):
                params = {"eps": eps, "min_samples": min_samples, "metric": "cosine"}
                ours, few = (Entry("DBSCAN", part, params | setting.backend) for part in (X, tenth))
                # The rows are unit vectors, so the peers get the chord. FAISS multiplies every pair
                # whatever eps is, so one row does for it.
                chord = {"eps": (2 * eps) ** 0.5, "min_samples": min_samples}
                tools = ("intelex", "faiss") if eps == 0.2 else ("intelex",)
                theirs = {tool: Entry(tool, X, chord) for tool in tools if setting.has(tool)}
                setting.runner.measure(ours, few, *theirs.values())
                growth = verdict(ours.seconds / few.seconds, most=100)
                row = [eps, min_samples, seconds(ours), megabytes(ours), growth]
                for peer in map(theirs.get, ("intelex", "faiss")):
                    row += [seconds(peer), agreement(peer, ours)] if peer else ["-", "-"]
                ratio = theirs["intelex"].seconds / ours.seconds if "intelex" in theirs else np.nan
                yield [*row, verdict(ratio, least=target), target]

    header = ["eps", "min_samples", "`DBSCAN`", "MB", "over a tenth of the rows (100)"]
    header += ["intelex", "labels", "FAISS", "labels", "times intelex", "target"]
    table("Embeddings, seconds", header, rows())


def embeddings(setting: Setting) -> None:
    """Embeddings as wide as a transformer's, under cosine. On a GPU, a million of them too."""
    on_gpu = setting.backend["backend"] == "cuda"

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("minilm", "topics", *["million"] * on_gpu):
            params = {"eps": 0.3, "min_samples": 5, "metric": "cosine"}
            ours = Entry("DBSCAN", X, params | setting.backend)
            cpu = Entry("DBSCAN", X, params | {"backend": "cpu"})
            # A million rows would take the CPU many minutes.
            checked = on_gpu and setting.has("cpu") and name != "million"
            setting.runner.measure(ours, *[cpu] * checked)
            row = [name, "{:,} x {}".format(*X.shape), seconds(ours), megabytes(ours)]
            row += ["-" if ours.failure else ours.labels.max() + 1]
            yield row + ([seconds(cpu), agreement(cpu, ours)] if checked else ["-", "-"]) * on_gpu

    header = ["data", "shape", "`DBSCAN`", "MB", "clusters", *['backend="cpu"', "labels"] * on_gpu]
    table("Wide embeddings at cosine 0.3, seconds", header, rows())


def kcenter(setting: Setting) -> None:
    """DBSCAN++ with the paper's small samples, and K-center alone beside fpsample."""
    plans = {"photo": (550, 60, 0.37), "mnist20": (958, 1258, 0.25), "fashion": (5674, 1800, 8)}

    def fits() -> Iterator[list[object]]:
        for name, X in setting.data(*plans):
            m, eps, target = plans[name]
            entry = Entry("DBSCANPP", X, {"eps": eps, "min_samples": 10, "m": m} | setting.backend)
            setting.runner.measure(entry)
            yield [name, m, eps, verdict(entry.seconds, most=target), target, megabytes(entry)]

    def picks() -> Iterator[list[object]]:
        for name, X in setting.data("lidar"):
            ours = Entry("k_center", X, {"m": 50_000} | setting.backend)
            # It works in float32, which needs the survey's offsets taken out.
            theirs = Entry("fpsample", (X - X.mean(axis=0)).astype(np.float32), {"m": 50_000})
            setting.measure(ours, theirs)
            ratio = verdict(theirs.seconds / ours.seconds, least=1.5)
            yield [name, seconds(ours), seconds(theirs), ratio]

    def covers() -> Iterator[list[object]]:
        for name, X in setting.data("gauss3"):
            params = {"eps": EPS[name], "min_samples": 10} | setting.backend
            whole, *entries = (
                Entry("DBSCAN", X, params),
                Entry("k_center", X, {"radius": EPS[name] / 2} | setting.backend),
                Entry("DBSCANPP", X, params | {"m": "cover"}),
            )
            setting.runner.measure(whole, *entries)
            for entry in entries:
                ratio = verdict(entry.seconds / whole.seconds, most=3)
                share = verdict(100 * entry.median("caller"), most=20)
                yield [name, f"`{entry.tool}`", seconds(entry), ratio, share]

    header = ["data", "call", "seconds", "over `DBSCAN` (3)", "% of CPU time on the caller (20)"]
    table("A cover at eps / 2", header, covers())
    table("K-center DBSCAN++", ["data", "m", "eps", "seconds", "target", "MB"], fits())
    table(
        "50,000 K-center picks, seconds", ["data", "`k_center`", "fpsample", "ratio (1.5)"], picks()
    )


def haversine(setting: Setting) -> None:
    """Cities within 25 km of one another."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("cities"):
            X = np.radians(X)
            params = {"eps": 25 / _EARTH_KM, "min_samples": 10, "metric": "haversine"}
            ours = Entry("DBSCAN", X, params | setting.backend)
            theirs = Entry("scikit-learn", X, params)
            setting.measure(ours, theirs)
            ratio = verdict(theirs.seconds / ours.seconds, least=10)
            yield [name, seconds(ours), seconds(theirs), ratio, agreement(theirs, ours)]

    header = ["data", "`DBSCAN`", "scikit-learn", "ratio (10)", "labels"]
    table("Haversine at 25 km, seconds", header, rows())


def wide(setting: Setting) -> None:
    """The compiled backend against BLAS tiles, also on data where no projection helps."""

    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(0)
        inputs = [(name, X, EPS[name]) for name, X in setting.data("mnist20")]
        for width in (128, 768):
            X = rng.normal(size=(10_000, width)).astype(np.float32)
            # Few neighbours a row, so that nearly every pair must be looked at.
            inputs.append((f"one Gaussian, 10,000 x {width}", X, (2 * width) ** 0.5 - 3.2))
        for name, X, eps in inputs:
            params = {"eps": eps, "min_samples": 10}
            tree = Entry("DBSCAN", X, params | setting.backend)
            tiles = Entry("DBSCAN", X, params | {"backend": "numpy"})
            theirs = Entry("scikit-learn", X, params)
            setting.measure(tree, tiles, theirs, repeats=1)
            times = [figure(entry.seconds) for entry in (tree, tiles, theirs)]
            yield [name, *times, agreement(tiles, tree)]

    header = ["data", setting.backend["backend"], "numpy (BLAS tiles)", "scikit-learn", "labels"]
    table("Many dimensions, seconds of one run", header, rows())

"""Read the kernels' signatures, build them with g++ and run them in a server process."""

import atexit
import fcntl
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

HEADER = Path(__file__).with_name("device.h")
CACHE = Path(__file__).resolve().parents[3] / "build" / "cuda-harness"
# -Og builds in half the time of -O1, which outweighs its slower kernels.
FLAGS = (
    *("-std=c++17", "-Og", "-g1", "-Wall", "-Wno-unknown-pragmas", "-Wno-unused-function"),
    *("-ffp-contract=off", "-fno-strict-aliasing", "-fno-math-errno", "-fcf-protection=none"),
    *("-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
)
_OPTIONS = "detect_leaks=0:detect_stack_use_after_return=0:quarantine_size_mb=8"
_TYPES = {
    "bool": np.bool_,
    "signed char": np.int8,
    "int": np.int32,
    "unsigned": np.uint32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
}


class KernelFault(AssertionError):
    """A sanitizer or the scheduler stopped a kernel."""


class Word(NamedTuple):
    """A scalar or a pointer: a parameter, or a field of one."""

    name: str
    dtype: np.dtype
    pointer: bool
    writable: bool


class Parameter(NamedTuple):
    type: str
    name: str
    words: list[Word]


@cache
def signatures(source):
    """The parameters of each kernel, in the order of the source."""
    source = re.sub(r"//.*", "", source)

    def split(declaration):
        return re.fullmatch(r"\s*(.*?)\s*(\w+)\s*", declaration, re.DOTALL).groups()

    def words(kind, name):
        base = kind.removeprefix("const ").rstrip("*")
        if base in _TYPES:
            return [Word(name, np.dtype(_TYPES[base]), "*" in kind, "const" not in kind)]
        fields = re.search(rf"struct {base} {{(.*?)}};", source, re.DOTALL)[1].split(";")[:-1]
        return [w for kind, field in map(split, fields) for w in words(kind, f"{name}.{field}")]

    pattern = r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)\s*{"
    return {
        kernel: [Parameter(*pair, words(*pair)) for pair in map(split, parameters.split(","))]
        for kernel, parameters in re.findall(pattern, source, re.DOTALL)
    }


def _build(source):
    calls = []
    for kernel, parameters in signatures(source).items():
        starts = np.cumsum([0, *(len(parameter.words) for parameter in parameters)])
        arguments = (
            f"host::argument<{parameter.type}, {len(parameter.words)}>(w + {start})"
            for parameter, start in zip(parameters, starts, strict=False)
        )
        calls.append(f"[](const long long* w) {{ {kernel}({', '.join(arguments)}); }}")
    table = f"static void (*const kernels[])(const long long*) = {{{', '.join(calls)}}};"
    text = f"{HEADER.read_text()}{source}{table}\nint main() {{ return host::serve(kernels); }}\n"

    CACHE.mkdir(parents=True, exist_ok=True)
    binary = CACHE / hashlib.sha256(repr((text, FLAGS)).encode()).hexdigest()[:24]
    with binary.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not binary.exists():
            draft = binary.with_suffix(".draft")
            command = ["g++", *FLAGS, "-x", "c++", "-", "-o", draft]
            built = subprocess.run(command, input=text, text=True, capture_output=True)
            if built.returncode or built.stderr:
                raise RuntimeError(f"g++ says:\n{built.stderr}")
            draft.replace(binary)
    return binary


def _merge(pointers):
    """Overlapping arrays as one region: [start, stop, writable, the arrays' pointers]."""
    regions = []
    for pointer in sorted(pointers, key=lambda pointer: pointer.array.address):
        start = pointer.array.address
        if (
            not regions
            or start >= regions[-1][1]
            or pointer.array.block is not regions[-1][3][0].array.block
        ):
            regions.append([start, start, False, []])
        region = regions[-1]
        region[1] = max(region[1], start + pointer.array.nbytes)
        region[2] |= pointer.writable
        region[3].append(pointer)
    return regions


class Pointer(NamedTuple):
    word: int
    array: object
    writable: bool


class Server:
    """One compiled module. It is started again after a fault."""

    def __init__(self, source):
        self._binary, self._kernels = _build(source), list(signatures(source))
        self._process = None
        self._lock = threading.Lock()
        atexit.register(lambda: self._process and self._stop())

    def launch(self, kernel, shape, seed, only, words, pointers):
        """Run a kernel to its end. Returns the distances that it evaluated."""
        layout, payloads, fixes, results = [], [], [], []
        for number, (start, stop, writable, members) in enumerate(_merge(pointers)):
            block = members[0].array.block
            offset, path = start - block.address, os.fsencode(block.path or "")
            memory = block.bytes[offset : offset + stop - start]
            layout += [stop - start, writable, len(path), offset]
            payloads.append(path or memory)
            results += [memory] if writable and not path else []
            for pointer in members:
                fixes += [pointer.word, number, pointer.array.address - start]
        head = [self._kernels.index(kernel), *shape, seed, only]
        head += [len(words), len(payloads), len(pointers), *words, *layout]
        request = b"".join([np.array(head, np.int64), *payloads, np.array(fixes, np.int64)])
        distances = np.zeros(1, np.int64)
        with self._lock:
            try:
                self._exchange(request, [distances.view(np.uint8), *results])
            except BaseException as error:
                report = self._stop()
                if isinstance(error, BrokenPipeError | EOFError):
                    raise KernelFault(f"{kernel} stopped:\n{report[:3000]}") from None
                raise
        return int(distances[0])

    def _exchange(self, request, results):
        if self._process is None:
            self._errors = tempfile.TemporaryFile()  # noqa: SIM115
            self._process = subprocess.Popen(
                [self._binary],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=os.environ | {"ASAN_OPTIONS": _OPTIONS},
                pipesize=1 << 18,
            )
        self._process.stdin.write(request)
        self._process.stdin.flush()
        for memory in results:
            if self._process.stdout.readinto(memory) != len(memory):
                raise EOFError

    def _stop(self):
        process, self._process = self._process, None
        process.kill()
        process.communicate()
        with self._errors:
            self._errors.seek(0)
            return self._errors.read().decode(errors="replace")


@cache
def server(source, process_id):
    """A forked process must not share its parent's pipes, hence the second argument."""
    return Server(source)

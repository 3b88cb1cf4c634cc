"""Decompress the points of a LAZ file in a second process.

Some damage crashes lazrs outright. It also holds the GIL, so only another process can work while
this one imports its libraries. The second runs this file, which needs only lazrs.
"""

import mmap
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple


class PointStream(NamedTuple):
    """Checked against the file already. Sizes are in bytes, of whole points."""

    path: str
    description: str
    """The LASzip record, in hexadecimal."""
    offset: int
    length: int
    step: int
    parallel: int
    modified: int
    """So that equal streams give equal points."""

    def pieces(self) -> Iterator[Any]:
        """The points, `step` bytes at a time."""
        import numpy as np  # a bytearray would be filled with zeros, a small page at a time

        with tempfile.TemporaryFile() as said, _running(self, subprocess.PIPE, said) as process:
            output: Any = process.stdout
            for start in range(0, self.length, self.step):
                data = np.empty(min(self.step, self.length - start), np.uint8)
                if output.readinto(data) < len(data):
                    told = process.wait() == 1
                    said.seek(0)
                    lines = said.read().decode(errors="replace").splitlines()
                    raise ValueError(lines[-1] if told and lines else "its decompression crashed")
                yield data


class Ahead(NamedTuple):
    """A process that writes the pieces of `stream` to a nameless file."""

    stream: PointStream
    process: "subprocess.Popen[bytes]"
    file: IO[bytes]

    def pieces(self) -> Iterator[memoryview]:
        """Each piece once it is there. If the process fails, they just end early."""
        for start in range(0, self.stream.length, self.stream.step):
            stop = min(start + self.stream.step, self.stream.length)
            while self._written() < stop and self.process.poll() is None:
                time.sleep(0.01)
            if self._written() < stop:
                return
            lead = start % mmap.ALLOCATIONGRANULARITY
            place = {"offset": start - lead, "access": mmap.ACCESS_READ}
            yield memoryview(mmap.mmap(self.file.fileno(), stop - start + lead, **place))[lead:]

    def _written(self) -> int:
        return os.fstat(self.file.fileno()).st_size


@contextmanager
def start(stream: PointStream) -> Iterator[Ahead]:
    with tempfile.TemporaryFile() as file, _running(stream, file, subprocess.DEVNULL) as process:
        yield Ahead(stream, process, file)


@contextmanager
def _running(stream: PointStream, output: Any, errors: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """With no site hooks, which could print among the points; it is told where lazrs is."""
    import lazrs

    home = os.path.dirname(os.path.dirname(lazrs.__file__))
    command = [sys.executable, "-P", "-S", __file__, home, *map(str, stream)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=errors) as child:
        try:
            yield child
        finally:
            child.kill()


def _serve(home: str, path: str, description: str, *numbers: str) -> None:
    sys.path.append(home)
    import lazrs

    stream = PointStream(path, description, *map(int, numbers))
    kind = lazrs.ParLasZipDecompressor if stream.parallel else lazrs.LasZipDecompressor
    buffer = memoryview(bytearray(min(stream.step, stream.length)))
    try:
        with open(path, "rb") as file:
            file.seek(stream.offset)
            decompressor = kind(file, bytes.fromhex(description))
            for start in range(0, stream.length, stream.step):
                decompressor.decompress_many(data := buffer[: stream.length - start])
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
    except BaseException as error:  # a panic of lazrs is no Exception
        sys.exit(" ".join(str(error).split()))


if __name__ == "__main__":
    _serve(*sys.argv[1:])

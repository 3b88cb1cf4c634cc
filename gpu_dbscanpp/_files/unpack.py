"""Decompress the points of a LAZ file, here or in a second process.

lazrs holds the GIL, so only another process can work while this one imports its libraries. That
process runs this file as a script, which is why it imports nothing from the package.
"""

import mmap
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple


class Job(NamedTuple):
    """Checked against the file already. Sizes are in bytes, of whole points."""

    path: str
    description: str
    """The LASzip record, in hexadecimal."""
    offset: int
    length: int
    step: int
    parallel: int
    modified: int
    """So that equal jobs give equal points."""

    def pieces(self, allocate: Callable[[int], Any]) -> Iterator[Any]:
        """The points, `step` bytes at a time, in buffers from `allocate`."""
        import lazrs

        kind = lazrs.ParLasZipDecompressor if self.parallel else lazrs.LasZipDecompressor
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            decompressor = kind(file, bytes.fromhex(self.description))
            for start in range(0, self.length, self.step):
                data = allocate(min(self.step, self.length - start))
                decompressor.decompress_many(data)
                yield data


class Ahead(NamedTuple):
    """A process that writes the pieces of `job` to a nameless file."""

    job: Job
    process: "subprocess.Popen[bytes]"
    file: IO[bytes]

    def pieces(self) -> Iterator[memoryview]:
        """Each piece once it is there. If the process fails, they just end early."""
        for start in range(0, self.job.length, self.job.step):
            stop = min(start + self.job.step, self.job.length)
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
def start(job: Job) -> Iterator[Ahead]:
    command = [sys.executable, "-P", __file__, *map(str, job)]
    with ExitStack() as stack:
        file = stack.enter_context(tempfile.TemporaryFile())
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=quiet, stdout=file, stderr=quiet)
        stack.callback(process.wait)
        stack.callback(process.kill)
        yield Ahead(job, process, file)


def _serve(path: str, description: str, *numbers: str) -> None:
    job = Job(path, description, *map(int, numbers))
    room = memoryview(bytearray(job.step))
    sys.stdout.flush()
    with open(sys.stdout.fileno(), "wb") as output:
        output.seek(0)  # over anything that Python printed as it started
        output.writelines(job.pieces(lambda size: room[:size]))


if __name__ == "__main__":
    _serve(*sys.argv[1:])

"""The `gpu-dbscanpp` command. Each subcommand is a module that is imported only when it runs."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from gpu_dbscanpp._cli.parser import build_parser
from gpu_dbscanpp._cli.report import as_flags, say


def console() -> int:
    """`main`, for a process that does nothing else.

    The imports make several hundred thousand lasting objects. Left as it is, the collector would
    search them over and over as they are made, and once more as the process ends.
    """
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure is one message, not a traceback."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        with warnings.catch_warnings(), _unwinding_on_termination():
            warnings.showwarning = lambda message, *_, **__: say(
                f"warning: {as_flags(str(message))}"
            )
            module = import_module(f"{__name__}.{args.command.replace('-', '_')}")
            status = module.run(args)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has gone, as `head` does
        return 141
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        say(f"error: {_explain(error)}")
        return 1
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # Python would complain again as it flushes on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}".strip()
    if isinstance(error, ValueError | ImportError | OSError | RuntimeError):
        return str(error)
    return f"{type(error).__name__}: {error}. Set PYTHONDEVMODE=1 to see where, and report it."


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """Turn SIGTERM into an exception, so that unfinished output is removed."""

    def leave(number: int, _: Any) -> NoReturn:
        raise SystemExit(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

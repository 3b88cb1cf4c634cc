"""The process of one step: `python -m bench.hardware.worker MODULE ARGUMENTS_AS_JSON`."""

import faulthandler
import json
import signal
import sys
from importlib import import_module

if __name__ == "__main__":
    if hasattr(signal, "SIGUSR1"):  # sent at the time limit, so that the log shows where a hang is
        faulthandler.register(signal.SIGUSR1)
    sys.exit(import_module(f"bench.hardware.{sys.argv[1]}").work(**json.loads(sys.argv[2])))

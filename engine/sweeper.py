"""Clears up after a Ray node: sweeper.py FOLDER. It runs as a process of its own, so it works after SIGKILL too.

Ray's main processes die with their parent, but the processes that those started stay for up to a minute. All of them
inherit a variable that names the node's folder. When standard input ends, this kills them and removes the folder.
"""

import os
import shutil
import sys
import time
from contextlib import suppress

import psutil

MARK = "GRIDFLOCK_RAY_NODE"
_LONGEST_S = 10.0


def _kill_marked(folder: str) -> int:
    found = 0
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == folder:  # a process that has ended has no environment
                process.kill()
                found += 1
    return found


def sweep(folder: str) -> None:
    """End the processes of the node in this folder, and remove it."""
    deadline_s = time.monotonic() + _LONGEST_S
    while _kill_marked(folder) and time.monotonic() < deadline_s:
        time.sleep(0.05)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    os.read(0, 1)
    sweep(sys.argv[1])

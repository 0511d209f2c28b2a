"""A script that runs commands, and ends them and all their descendants when its standard input closes.

The input closes however the parent process ends, even by `kill -9`, so no Flower process is left behind. Run
it as `python supervisor.py JSON-LIST-OF-COMMANDS`.
"""

import contextlib
import json
import subprocess
import sys
import threading

import psutil


def guard(commands: list[list[str]]) -> None:
    """Start the commands, and end them all once standard input closes or the first command exits.

    Their descendants are listed twice a second, since one whose parent has died could not be found later.
    """
    released = threading.Thread(target=sys.stdin.read, daemon=True)
    released.start()
    started = [subprocess.Popen(command, stdin=subprocess.DEVNULL) for command in commands]
    family: set[psutil.Process] = set()
    while released.is_alive() and started[0].poll() is None:
        family = {process for process in family if process.is_running()} | {*psutil.Process().children(True)}
        released.join(0.5)
    for end, seconds in ((psutil.Process.terminate, 3), (psutil.Process.kill, 2)):
        for process in [*family, psutil.Process()]:
            with contextlib.suppress(psutil.Error):
                family |= {*process.children(True)}
        for process in family:
            with contextlib.suppress(psutil.Error):
                end(process)
        family = set(psutil.wait_procs(family, seconds)[1])


if __name__ == "__main__":
    guard(json.loads(sys.argv[1]))

"""Runs commands, and ends all their descendants when its standard input closes.

That happens however the parent ends, even by `kill -9`. Run as `python supervisor.py JSON-LIST-OF-COMMANDS`.
"""

import contextlib
import json
import subprocess
import sys
import threading

import psutil


def guard(commands: list[list[str]]) -> None:
    """Start the commands, and keep note of their descendants, which may be orphaned later."""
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

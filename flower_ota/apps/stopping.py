"""Stopping the ServerApp so that it saves its finished rounds, as Ctrl-C does under the local engine."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from flower_ota.strategies.flower_private import add_exit_handler

_SAVING_SECONDS = 30


@contextlib.contextmanager
def stoppable(stop_file: str) -> Iterator[Callable[[float], None]]:
    """Yield a sleep function that raises `KeyboardInterrupt` once the run is asked to stop.

    That happens when the file `stop_file` appears, or when Flower ends the run. In a simulation the ServerApp
    runs in a side thread, for which Flower would not wait. An exit handler therefore gives it time to save.
    """
    stop, done, thread = threading.Event(), threading.Event(), threading.current_thread()

    def on_exit() -> None:
        stop.set()
        if thread is not threading.current_thread():
            done.wait(_SAVING_SECONDS)

    def pause(seconds: float) -> None:
        if stop.wait(seconds) or (stop_file and Path(stop_file).exists()):
            raise KeyboardInterrupt

    add_exit_handler(on_exit, run_before_force_exit=True)
    try:
        yield pause
    finally:
        done.set()

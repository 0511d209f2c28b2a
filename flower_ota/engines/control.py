"""Controlling a SuperLink through the `flwr` command.

Each command gets a temporary Flower home folder, so the user's own Flower settings stay untouched.
"""

import contextlib
import json
import os
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from flower_ota.channel.checks import InputError
from flower_ota.errors import RunError

_NAME = "flower-ota"
_COMMAND_SECONDS = 180


def flower_environment(home: Path) -> dict[str, str]:
    """Return the environment variables for running Flower's programs with `home` as their home folder.

    The programs are looked up in this Python's installation first, and install no dependencies. Telemetry and
    update checks are off unless the user's environment turns them on.
    """
    quiet = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "RAY_USAGE_STATS_ENABLED": "0"}
    own = {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ.get("PATH", os.defpath),
        "FLWR_HOME": str(home),
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "PYTHONUNBUFFERED": "1",
    }
    return quiet | os.environ | own


@dataclass(frozen=True)
class SuperLink:
    """A SuperLink's address as HOST:PORT and, if it uses TLS, the certificate authority's certificate."""

    address: str
    root_certificates: Path | None = None

    @contextlib.contextmanager
    def _environment(self) -> Iterator[dict[str, str]]:
        connection: dict[str, object] = {"address": self.address}
        if self.root_certificates is None:
            connection["insecure"] = True
        elif self.root_certificates.is_file():
            connection["root-certificates"] = str(self.root_certificates.resolve())
        else:
            raise InputError(
                f"{self.root_certificates}: there is no such file. Make it with `flower-ota keys`."
            )
        with tempfile.TemporaryDirectory(prefix="flower-ota-") as home:
            settings = {"superlink": {"default": _NAME, _NAME: connection}}
            (Path(home) / "config.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")
            yield flower_environment(Path(home))

    def wait(self, seconds: float, is_alive: Callable[[], bool] = lambda: True) -> bool:
        """Wait until the SuperLink accepts connections, and tell whether it does.

        The wait ends without success after `seconds`, or as soon as `is_alive` returns False.
        """
        (host, _, port), deadline = self.address.rpartition(":"), time.monotonic() + seconds
        while is_alive() and time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError, ValueError),
                socket.create_connection((host, int(port)), timeout=1),
            ):
                return True
            time.sleep(0.1)
        return False

    def call(self, *arguments: str) -> dict[str, Any]:
        """Run `flwr ARGUMENTS`, and return its JSON answer."""
        failure = f"`flwr {arguments[0]}` failed on the SuperLink at {self.address}"
        with self._environment() as environment:
            command = ["flwr", *arguments, "--format", "json"]
            try:
                done = subprocess.run(
                    command, env=environment, capture_output=True, text=True, timeout=_COMMAND_SECONDS
                )
                answer = dict(json.loads(done.stdout[done.stdout.find("{") :]))
            except subprocess.TimeoutExpired:
                raise RunError(f"{failure}: it gave no answer within {_COMMAND_SECONDS} s.") from None
            except ValueError:
                raise RunError(f"{failure}: {(done.stdout + done.stderr).strip()[-500:]}") from None
        if not answer.get("success"):
            raise RunError(f"{failure}: {' '.join(str(answer.get('error-message')).split())}")
        return answer

    def log(self, run_id: str) -> Iterator[str]:
        """Yield a run's log lines from its start, until it ends or the connection breaks."""
        command = ["flwr", "log", run_id, "--stream"]
        with (
            self._environment() as environment,
            subprocess.Popen(
                command,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            ) as process,
        ):
            try:
                yield from (line.rstrip() for line in process.stdout or ())
            finally:
                process.kill()

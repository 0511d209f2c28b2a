"""Starting a SuperLink and SuperNodes on this machine for the duration of one run."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from flower_ota.engines.control import SuperLink, flower_environment
from flower_ota.errors import RunError

_START_SECONDS = 120


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@contextlib.contextmanager
def own_superlink(node_configs: Sequence[str] = ()) -> Iterator[SuperLink]:
    """Start a SuperLink on 127.0.0.1 and one SuperNode for each node config, and end them after the block.

    With no node configs, the SuperLink runs in simulation mode.
    """
    port, *node_ports = _free_ports(1 + len(node_configs))
    address = f"127.0.0.1:{port}"
    mode = [] if node_configs else ["--simulation"]
    commands = [["flower-superlink", "--insecure", "--host", "127.0.0.1", "--port", str(port), *mode]]
    for own_port, config in zip(node_ports, node_configs, strict=True):
        options = [
            "--superlink",
            address,
            "--host",
            "127.0.0.1",
            "--port",
            str(own_port),
            "--node-config",
            config,
        ]
        commands.append(["flower-supernode", "--insecure", *options])
    with tempfile.TemporaryDirectory(prefix="flower-ota-", ignore_cleanup_errors=True) as scratch:
        log, environment = Path(scratch) / "log.txt", flower_environment(Path(scratch) / "flwr")
        # Flower's processes work in the scratch folder, so relative paths must be made absolute for them.
        for name in environment.keys() & {"FLOWER_OTA_DATA", "PYTHONPATH"}:
            paths = (
                str(Path(path).expanduser().resolve()) for path in environment[name].split(os.pathsep) if path
            )
            environment[name] = os.pathsep.join(paths)
        supervisor = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("supervisor.py")),
            json.dumps(commands),
        ]
        with (
            log.open("w") as output,
            subprocess.Popen(
                supervisor,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=scratch,
                env=environment,
                start_new_session=True,
            ) as process,
        ):
            try:
                if not SuperLink(address).wait(_START_SECONDS, lambda: process.poll() is None):
                    end = log.read_text(errors="replace")[-2000:]
                    raise RunError(f"The SuperLink did not start. The end of its log:\n{end}")
                yield SuperLink(address)
            finally:
                process.communicate()  # Without this, Popen would not wait for the supervisor after Ctrl-C.

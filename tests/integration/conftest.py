"""Real processes, in a scratch home and on ports of their own."""

import contextlib
import os
import subprocess
import sysconfig

import psutil
import pytest

from tests.helpers import free_port


class Shell:
    """Runs commands as a user would, and knows every process that they leave."""

    def __init__(self, folder):
        self.folder, self.home = folder / "work", folder / "home"
        self.folder.mkdir()
        self.home.mkdir()
        # Without this file Ray probes cloud metadata addresses, whatever its other settings.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = os.environ | {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "HOME": str(self.home),
            "FLWR_HOME": str(self.home / ".flwr"),
            "FLWR_LOCAL_SUPERLINK_HTTP_API_PORT": free_port(),
            "SPT_NOENV": "1",  # Ray's process titles would otherwise overwrite the environment
        }

    def start(self, *words, cwd=None, **options):
        return subprocess.Popen(
            [str(word) for word in words],
            cwd=cwd or self.folder,
            env=self.environment,
            stdout=options.pop("stdout", subprocess.PIPE),
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        )

    def run(self, *words, status=0, **options):
        process = self.start(*words, **options)
        output = process.communicate(timeout=900)[0]
        assert process.returncode == status, output
        return output

    def processes(self):
        """Return the live processes that descend from this shell's commands: only they have its home."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get("HOME") == str(self.home):
                    found.append(process)
        return found

    def close(self):
        while processes := self.processes():
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(processes, 0.5)


@pytest.fixture
def shell(tmp_path):
    with contextlib.closing(Shell(tmp_path)) as made:
        yield made

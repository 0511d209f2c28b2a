"""Real containers. The base image is built locally from Debian 13, so that no image registry is needed.

Set FLOWER_OTA_TEST_BASE to use an image of your own, such as python:3.12-slim, in its place.
"""

import atexit
import functools
import os
import shutil
import ssl
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest

from tests.helpers import copy_checkout

BASE, IMAGE = "flower-ota-test-trixie", "flower-ota-test"
WITH_TORCH = bool(os.environ.get("FLOWER_OTA_TEST_TORCH"))


def _succeeds(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


def _base_image():
    if os.environ.get("FLOWER_OTA_TEST_BASE"):
        return os.environ["FLOWER_OTA_TEST_BASE"]
    if not _succeeds("docker", "image", "inspect", BASE):
        if os.geteuid() != 0 or not shutil.which("debootstrap"):
            pytest.fail("Building the base image needs root and debootstrap. Or set FLOWER_OTA_TEST_BASE.")
        with tempfile.TemporaryDirectory() as scratch:
            root = Path(scratch) / "root"
            options = ["--variant=minbase", "--include=python3,python3-venv,ca-certificates"]
            subprocess.run(["debootstrap", *options, "trixie", root], check=True, capture_output=True)
            # The image must trust and reach the same package index as this machine.
            bundle = "/etc/ssl/certs/ca-certificates.crt"
            shutil.copy(ssl.get_default_verify_paths().cafile or bundle, root / bundle[1:])
            settings = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "PIP_CERT": bundle}
            settings |= {name: os.environ[name] for name in ("PIP_INDEX_URL",) if name in os.environ}
            changes = [f"--change=ENV {name}={value}" for name, value in settings.items()]
            with subprocess.Popen(["tar", "-C", root, "-c", "."], stdout=subprocess.PIPE) as archive:
                subprocess.run(["docker", "import", *changes, "-", BASE], stdin=archive.stdout, check=True)
    return BASE


@functools.cache
def _compose_program():
    """Return Compose version 2: the machine's own, or else Debian 13's, which needs no installing."""
    if _succeeds("docker", "compose", "version"):
        return ["docker", "compose"]
    program = Path(tempfile.gettempdir()) / f"flower-ota-test-compose-{os.getpid()}"
    unpack = "dpkg-deb --fsys-tarfile *.deb | tar -xO ./usr/libexec/docker/cli-plugins/docker-compose"
    script = f"cd /tmp && (apt-get update && apt-get download docker-compose) >&2 && {unpack}"
    program.write_bytes(subprocess.check_output(["docker", "run", "--rm", _base_image(), "sh", "-c", script]))
    program.chmod(0o755)
    atexit.register(program.unlink)
    assert subprocess.check_output([program, "version", "--short"], text=True).startswith("2.")
    return [program]


class Compose:
    """One compose project in a copy of the checkout."""

    def __init__(self, folder, file, variables):
        program = _compose_program()
        self.command = [*program, "--project-name", f"ota-test-{uuid.uuid4().hex[:8]}", "--file", file]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("FLOWER_OTA")}
        # Built-in tasks never import torch, so the gigabytes of CUDA that PyPI's build needs are left out.
        build = {
            "BASE_IMAGE": _base_image(),
            "TORCH_INDEX_URL": "",
            "TORCH_PIP_OPTIONS": "--no-compile" + " --no-deps" * (not WITH_TORCH),
            "EXTRA_PACKAGES": "easydict",
        }
        own = {"FLOWER_OTA_IMAGE": IMAGE}
        self.folder, self.environment = folder, inherited | build | own | variables

    def run(self, *words, check=True):
        done = subprocess.run(
            [*self.command, *words],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=2400,
        )
        assert not check or done.returncode == 0, done.stdout[-6000:]
        return done

    def container(self, service):
        return self.run("ps", "--all", "--quiet", service).stdout.split()[-1]

    def inspect(self, service, template):
        command = ["docker", "inspect", "--format", template, self.container(service)]
        return subprocess.check_output(command, text=True).strip()

    def exit_status(self, service):
        return int(subprocess.check_output(["docker", "wait", self.container(service)], timeout=900))


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    """The image, from a checkout whose entrypoint has the line ends that Windows would give it."""
    checkout = copy_checkout(tmp_path_factory.mktemp("build"))
    script = checkout / "docker/as-owner"
    script.write_bytes(script.read_bytes().replace(b"\n", b"\r\n"))
    Compose(checkout, "docker-compose.yml", {}).run("build")


@pytest.fixture
def clone(tmp_path, image):
    """A fresh copy of the checkout, owned by an ordinary user."""
    folder = copy_checkout(tmp_path / "clone")
    if os.geteuid() == 0:
        subprocess.run(["chown", "-R", "1234:1234", folder], check=True)
    return folder


@pytest.fixture
def compose(clone):
    """Makes compose projects, and takes them down afterwards."""
    projects = []

    def make(file="docker-compose.yml", **variables):
        projects.append(Compose(clone, file, variables))
        return projects[-1]

    yield make
    for project in reversed(projects):
        print(project.run("logs", "--no-color", "--tail", "30", check=False).stdout)
        project.run("down", "--timeout", "1", "--volumes", check=False)

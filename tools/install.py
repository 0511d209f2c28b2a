"""Make .venv, and install the project into it: with uv, which is several times faster, or else with pip.

Usage: install.py EXTRAS [cpu]. It runs on any Python 3, so that it can say which ones the project needs.
"""

import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import Request, urlopen

# Flower needs the first, and the Ray that it pins has no wheels beyond the second.
OLDEST, NEWEST = (3, 11), (3, 14)
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
PIP_PAGE, PIP_WHEEL = "https://pypi.org/simple/pip/", "pip-25.2-py3-none-any.whl"
PYTHON = str(Path(".venv/bin/python").absolute())
# uv reads none of pip's settings by itself.
UV_NAMES = {"index-url": "UV_INDEX_URL", "extra-index-url": "UV_EXTRA_INDEX_URL", "cert": "SSL_CERT_FILE"}


def check_python(version: "tuple[int, int]", kind: str) -> None:
    if kind != "CPython" or not OLDEST <= version <= NEWEST:
        oldest, newest, own = (f"{major}.{minor}" for major, minor in (OLDEST, NEWEST, version))
        sys.exit(
            f"Flower and Ray need CPython {oldest} to {newest}, and this is {kind} {own}. "
            "Name another, as in: make PYTHON=python3.12"
        )


def succeeds(*command: str, **variables: str) -> bool:
    return subprocess.run(command, env={**variables, **os.environ}).returncode == 0


def fetch_pip() -> None:
    """Debian's Python has no ensurepip until python3-venv is installed."""
    request = Request(PIP_PAGE, headers={"Accept": "application/vnd.pypi.simple.v1+json"})
    with urlopen(request, timeout=60) as page:
        entry = next(file for file in json.load(page)["files"] if file["filename"] == PIP_WHEEL)
    with urlopen(urljoin(PIP_PAGE, entry["url"]), timeout=60) as download:
        content = download.read()
    if hashlib.sha256(content).hexdigest() != entry["hashes"]["sha256"]:
        sys.exit(f"{PIP_WHEEL} arrived damaged. Try again.")
    with tempfile.TemporaryDirectory() as scratch:
        wheel = Path(scratch) / PIP_WHEEL
        wheel.write_bytes(content)
        subprocess.run([PYTHON, str(wheel / "pip"), "install", "--no-index", str(wheel)], check=True)


def uv_variables() -> "dict[str, str]":
    """Return pip's indexes and certificates, under uv's names. Later lines win, as they do for pip."""
    listed = subprocess.check_output([PYTHON, "-m", "pip", "config", "list"], text=True).splitlines()
    settings = [line.partition("=") for line in sorted(listed, key=lambda line: line.startswith(":env:"))]
    return {
        UV_NAMES[key.rpartition(".")[2]]: value.strip("'").replace("\\n", " ").strip()
        for key, _, value in settings
        if key.rpartition(".")[2] in UV_NAMES
    }


def find_uv() -> "str | None":
    own = str(Path(PYTHON).with_name("uv"))
    if not shutil.which("uv") and not shutil.which(own):
        succeeds(PYTHON, "-m", "pip", "install", "--quiet", "--only-binary", "uv", "uv")
    return shutil.which("uv") or shutil.which(own)


def install(uv: "str | None", *what: str) -> None:
    variables = {} if "--index-url" in what else uv_variables()
    if uv and succeeds(uv, "pip", "install", "--python", PYTHON, *what, **variables):
        return
    print("uv does not work here, so pip takes over, which is slower.", flush=True)
    if not succeeds(PYTHON, "-m", "pip", "install", *what):
        sys.exit(f"pip cannot install {what[-1]} either: see above.")


def main(extras: str, torch: str = "") -> None:
    threads = "free-threaded " if sysconfig.get_config_var("Py_GIL_DISABLED") else ""
    check_python(sys.version_info[:2], threads + platform.python_implementation())
    if torch not in ("", "cpu"):
        sys.exit(f"TORCH={torch} is not known. Give TORCH=cpu for the small build, or leave it out.")
    if not Path(PYTHON).with_name("pip").exists():
        venv.create(".venv", symlinks=True)
        if not succeeds(PYTHON, "-m", "ensurepip", "--default-pip"):
            fetch_pip()
    uv = find_uv()
    if torch:
        install(uv, "--index-url", os.environ.get("TORCH_INDEX_URL") or CPU_INDEX, "torchvision", "torch")
    install(uv, "--editable", f".[{extras}]")


if __name__ == "__main__":
    main(*sys.argv[1:])

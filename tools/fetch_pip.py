"""Install pip from PyPI into this environment, for a Python that comes without ensurepip."""

import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import Request, urlopen

INDEX = "https://pypi.org/simple/pip/"
WHEEL = "pip-25.2-py3-none-any.whl"


def main() -> None:
    with urlopen(
        Request(INDEX, headers={"Accept": "application/vnd.pypi.simple.v1+json"}), timeout=60
    ) as page:
        entry = next(file for file in json.load(page)["files"] if file["filename"] == WHEEL)
    with urlopen(urljoin(INDEX, entry["url"]), timeout=60) as download:
        content = download.read()
    if hashlib.sha256(content).hexdigest() != entry["hashes"]["sha256"]:
        sys.exit(f"{WHEEL} arrived damaged. Try again.")
    with tempfile.TemporaryDirectory() as scratch:
        wheel = Path(scratch) / WHEEL
        wheel.write_bytes(content)
        subprocess.run([sys.executable, wheel / "pip", "install", "--no-index", wheel], check=True)


if __name__ == "__main__":
    main()

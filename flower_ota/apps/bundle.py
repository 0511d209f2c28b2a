"""Making sure that an app started by `flwr run` imports its own copy of the code.

The *bundle* is the copy of the project that `flwr run` packs, and that Flower unpacks in its home folder.
"""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def enter_bundle() -> None:
    """Make the bundle the working directory, if this code runs from one.

    An app inherits the working directory of whichever command first started the SuperLink, and Ray's
    workers import from there first. That may be another checkout.
    """
    home = Path(os.environ.get("FLWR_HOME") or "~/.flwr").expanduser().resolve()
    if ROOT.is_relative_to(home):
        os.chdir(ROOT)

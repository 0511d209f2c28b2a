import sys

import pytest

from flower_ota import read_metrics
from tests.helpers import copy_checkout, needs_git

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=needs_git)])
def test_an_installed_copy_runs_the_quickstart_outside_the_checkout(shell, tmp_path, source):
    checkout, site = copy_checkout(tmp_path / "checkout"), tmp_path / "site"
    if source == "wheel":
        for name in ("channel", "strategies"):  # as git leaves them where it may make no links
            (checkout / "flower_ota" / name).unlink()
            (checkout / "flower_ota" / name).write_text(f"../{name}")
        shell.run(*PIP, "wheel", *OFFLINE, checkout)
        (package,) = shell.folder.glob("*.whl")
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "All"],
        ):
            shell.run("git", *words, cwd=checkout)
        package = f"git+{checkout.as_uri()}"
    shell.run(*PIP, "install", *OFFLINE, "--target", site, package)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "flower_ota"}
    checkout.rename(tmp_path / "moved")

    shell.environment["PYTHONPATH"] = str(site)
    found = shell.run(sys.executable, "-c", "from flower_ota.config.shipped import CONFIGS; print(CONFIGS)")
    assert found.strip() == str(site / "flower_ota/configs")
    found = shell.run(sys.executable, "-c", "import flower_ota.channel.uplink as m; print(m.__file__)")
    assert found.strip() == str(site / "flower_ota/channel/uplink.py")
    shell.run(site / "bin/flower-ota", "run", "quickstart", "trials=1", "rounds=2", "--workers", 1)
    (results,) = shell.folder.glob("results/quickstart-*")
    assert len(read_metrics(results)) == 24 and (results / "figures/learning-curves.png").is_file()

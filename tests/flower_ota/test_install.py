"""tools/install.py, with stand-ins for uv and for the environment's Python that note their calls."""

import runpy
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = ROOT / "tools/install.py"
PIP = """#!/bin/sh
case "$*" in
  *config*) echo ":env:.index-url='http://near'"; echo "global.index-url='http://far'" ;;
  *) echo "python $*" >>calls ;;
esac
"""
UV = '#!/bin/sh\necho "uv $5 $6 $7 $8 from $UV_INDEX_URL" >>calls\nexit {}\n'


def calls(folder, uv_status, *words):
    programs = {"python": PIP, "pip": PIP} | ({} if uv_status is None else {"uv": UV.format(uv_status)})
    (folder / ".venv/bin").mkdir(parents=True)
    for name, text in programs.items():
        (folder / ".venv/bin" / name).write_text(text)
        (folder / ".venv/bin" / name).chmod(0o755)
    subprocess.run([sys.executable, SCRIPT, "dev", *words], cwd=folder, env={"PATH": ""}, check=True)
    return [" ".join(line.split()) for line in (folder / "calls").read_text().splitlines()]


def test_uv_installs_from_pips_index_and_takes_the_small_torch_first(tmp_path):
    assert calls(tmp_path, 0, "cpu") == [
        "uv --index-url https://download.pytorch.org/whl/cpu torchvision torch from",
        "uv --editable .[dev] from http://near",
    ]


@pytest.mark.parametrize("uv_status", [None, 1], ids=["missing", "failing"])
def test_pip_takes_over_where_uv_cannot_work(tmp_path, uv_status):
    assert calls(tmp_path, uv_status)[1:] == ["python -m pip install --editable .[dev]"]


@pytest.mark.parametrize(("version", "kind"), [((3, 10), "CPython"), ((3, 15), "CPython"), ((3, 11), "PyPy")])
def test_a_python_that_ray_has_no_wheel_for_gets_one_line(version, kind):
    with pytest.raises(
        SystemExit, match=rf"^Flower and Ray need CPython .*{kind} 3.{version[1]}. .*python3.12$"
    ):
        runpy.run_path(SCRIPT)["check_python"](version, kind)

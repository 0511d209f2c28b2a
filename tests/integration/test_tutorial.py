"""Every command and code block of the README and the tutorial works, from top to bottom."""

import re
import shlex

import pytest

from flower_ota import load_config, read_metrics
from flower_ota.config.reader import read_text
from tests.helpers import ROOT

# A block, with the name of the file to which the sentence before it says that it is saved.
BLOCK = re.compile(
    r"(?:Save this as `(?P<file>[\w.]+)`:\s+)?```(?P<language>\w+)\n(?P<text>.*?)```", re.DOTALL
)
# The overrides that shrink the long commands.
SHRINKING = {
    "run quickstart": ["rounds=2", "trials=1"],
    "run examples/flower_app": ["rounds=1"],
    "run snr.yaml": ["rounds=2", "trials=1"],
    "run results/snr": ["rounds=3", "trials=2"],
    "run speed.yaml": ["trials=1"],
    "reproduce": ["--quick", "maps"],  # This part needs no data. test_reproduce.py runs the others.
}
# These set the environment up, start the tests themselves, or build the site, which test_manual.py does.
SET_UP = ("make test", "make docs", "source .venv/bin/activate")


def shrunk(words):
    """Return a command's words, in which the overrides that shrink it take the place of its own."""
    overrides = SHRINKING.get(" ".join(words[:2]), [])
    keys = {word.partition("=")[0] for word in overrides}
    return [word for word in words if word.partition("=")[0] not in keys] + overrides


def run_page(page, cli, folder):
    """Save the page's files, run its commands and scripts, and load its configs. Return the commands."""
    commands = []
    for block in BLOCK.finditer(page.read_text()):
        if block["file"]:
            (folder / block["file"]).write_text(block["text"])
        elif block["language"] == "python":
            exec(block["text"], {})
        elif block["language"] == "yaml":
            load_config(read_text(block["text"], page.name))
        else:
            assert block["language"] == "sh"
            for words in (shlex.split(line, comments=True) for line in block["text"].splitlines()):
                if words == ["make", "run"]:
                    words = ["flower-ota", "run", "quickstart"]
                if words and " ".join(words) not in SET_UP:
                    assert words[0] == "flower-ota"
                    result = cli(*shrunk(words[1:]))
                    assert result.exit_code == 0, (words, result.output)
                    commands.append(words[1])
    return commands


def test_the_readme_s_commands_work(cli, tmp_path, no_report):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert {"run", "new-task", "reproduce"} <= set(run_page(ROOT / "README.md", cli, tmp_path))


def test_the_tutorial_works_from_top_to_bottom(cli, tmp_path, no_report):
    assert len(run_page(ROOT / "docs/tutorial.md", cli, tmp_path)) >= 9
    assert all((tmp_path / name).stat().st_size for name in ("accuracy.pdf", "table.tex", "speed.png"))
    assert read_metrics(tmp_path / "results/snr")["round"].max() == 3

    final = read_metrics(tmp_path / "results/speed").groupby("scheme")
    seconds = final["round_seconds"].sum()
    accuracy = final["test_accuracy"].last()
    assert seconds["fastest"] < seconds["random"] / 2
    assert accuracy["fastest"] == pytest.approx(accuracy["random"], abs=0.05)

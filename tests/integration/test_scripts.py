"""Python as people run it: from a notebook, from standard input, and beside their own `channel.py`."""

import subprocess
import sys

import pytest

from flower_ota import read_metrics
from tests.own_code import write

NOTEBOOK = """
import torch, flower_ota

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(3, WIDTH)
        BUILT.append(self.out_features)

def task():
    data = torch.utils.data.TensorDataset(torch.randn(20, 3), torch.zeros(20).long())
    return flower_ota.Task(Net, data, data, metrics={"seen": lambda *_: sum(BUILT)})

def run(out, task=task, solver=lambda problem: problem.max_power ** 0.5, rounds=1, **options):
    config = {"rounds": rounds, "trials": 2, "schemes": [{"name": "mine", "solver": solver}]}
    flower_ota.run_experiment(config | {"groups": {"g": {"task": task}}}, out, resume=True, **options)

BUILT = []
"""


def seen(shell, out):
    return read_metrics(shell.folder / out)["test_seen"].dropna().tolist()


def test_a_notebooks_functions_run_on_workers_and_resume_in_a_new_kernel(shell):
    cells = "WIDTH = 2; run('a', '__main__:task'); WIDTH = 5; run('b', workers=1)"
    shell.run(sys.executable, "-c", f"{NOTEBOOK}{cells}; assert not BUILT and Net() and BUILT == [5]")
    assert (seen(shell, "a"), seen(shell, "b")) == ([2, 2], [5, 5])

    later = "\n\n" + NOTEBOOK + "WIDTH = 2; run('a', rounds=2, workers=1); run('b', rounds=2)"
    assert "__main__:task: it has changed" in shell.run(sys.executable, "-c", later, status=1)
    assert read_metrics(shell.folder / "a")["round"].max() == 2
    assert "belongs to a script or notebook" in shell.run("flower-ota", "run", "a", "--resume", status=2)


@pytest.mark.parametrize("how", ["-", "script.py"])
def test_a_script_needs_no_file_and_no_guard_beside_modules_named_like_ours(shell, how):
    script = (
        "import channel, strategies.mine, flower_ota\n"
        "words = ['trials=1', 'rounds=1', 'schemes=[level1, {name: mine, solver: design.py:power}]']\n"
        "flower_ota.run_experiment(flower_ota.load_config('quickstart', words), 'out')\n"
        "print('ran', channel.SHARE * strategies.mine.SHARE)\n"
    )
    design = "import channel, strategies.mine as m\ndef power(p): return channel.SHARE * m.SHARE * p.target"
    files = {
        "channel.py": "SHARE = 0.5",
        "strategies/mine.py": "SHARE = 0.2",
        "design.py": design,
        "script.py": script,
    }
    write(files, shell.folder)
    process = shell.start(sys.executable, how, stdin=subprocess.PIPE)
    assert process.communicate(script)[0].count("ran 0.1") == 1 and process.returncode == 0
    assert len(read_metrics(shell.folder / "out")) == 6

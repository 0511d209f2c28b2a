"""Each group of each job sees its own modules, as they were when the run began, with fresh globals."""

import importlib
import json
import shutil
import sys
import textwrap
import threading

import numpy as np
import pytest

from flower_ota import (
    InputError,
    JobsFailedError,
    OtAStrategy,
    load_config,
    preset,
    read_metrics,
    run_experiment,
)
from flower_ota.experiment.job_process import JobProcess
from flower_ota.experiment.stored_jobs import folder_for_this_code
from flower_ota.results.folder import ResultsFolder
from flower_ota.training.workspace import Workspace
from tests.own_code import APP, TASK, config, write

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scores(experiment, out="out", column="test_seen", **options):
    return read_metrics(run_experiment(experiment, out, **{"workers": 1} | options))[column].tolist()


def task_groups(*folders):
    return {name: {"task": f"{name}/task.py:task", "devices": 2} for name in folders}


@pytest.mark.parametrize(
    ("top", "seen"),
    [
        ("import helper", "helper.VALUE"),
        ("", "__import__('helper').VALUE"),
        ("import importlib", "importlib.import_module('hel' + 'per').VALUE"),
        ("from parts.inner import VALUE", "VALUE"),
        ("import pickle, helper", "pickle.loads(pickle.dumps(helper.Box())).value"),
        ("import sys; sys.path.insert(0, __file__[:-7] + 'parts'); import inner", "inner.VALUE"),
        ("import channel", "channel.VALUE"),
        ("import strategies.mine", "strategies.mine.VALUE"),
        ("import yaml", "yaml.VALUE"),
    ],
)
def test_modules_of_the_same_name_stay_apart(top, seen):
    for folder, value in (("a", 1), ("b", 2)):
        module = f"VALUE = {value}\nclass Box:\n    value = {value}\n"
        names = ("helper", "parts/inner", "channel", "strategies/mine", "yaml")
        write({f"{folder}/{name}.py": module for name in names})
        write({f"{folder}/task.py": TASK.format(top=top, seen=seen)})
    path, library = list(sys.path), sys.modules["yaml"]
    assert scores(config(groups=task_groups("a", "b"), rounds=2)) == [1, 2, 1, 2]
    assert sys.path == path and sys.modules["yaml"] is library and not {"helper", "task"} & sys.modules.keys()


@pytest.mark.parametrize("name", ["random", "yaml", "my task", "a.b"])
def test_a_task_file_may_have_any_name_and_hides_no_library(name):
    write({f"{name}.py": TASK.format(top="import random, yaml", seen="random.choice(yaml.safe_load('[7]'))")})
    assert scores(config(groups={"g": {"task": f"{name}.py:task"}})) == [7]


def test_packages_of_the_same_name_stay_apart():
    groups = {}
    for folder, step in (("one", 1), ("two", 100)):
        write({f"{folder}/pkg/__init__.py": "", f"{folder}/pkg/size.py": f"STEP = {step}"})
        write({f"{folder}/pkg/app.py": APP.format(top="from .size import STEP", step="STEP")})
        groups[folder] = {"client_app": f"{folder}/pkg/app.py:app", "model": f"{folder}/pkg/app.py:net"}
    assert scores(config(groups=groups), column="test_loss") == [1, 100]


def test_an_apps_global_outlives_neither_its_group_nor_its_job():
    top = "FIRST = {}"
    write({"app.py": APP.format(top=top, step="FIRST.setdefault(0, context.node_config['num-partitions'])")})
    app = {"client_app": "app.py:app", "model": "app.py:net"}
    experiment = config(groups={"a": app, "b": app | {"devices": 3}}, sweep={"groups.a.devices": [6, 2]})
    assert scores(experiment, column="test_loss") == [6, 3, 2, 3]


COUNTERS = {
    "number": "N = 0\ndef count():\n    global N\n    N += 1\n    return N",
    "class": "class C:\n    n = 0\ndef count():\n    C.n += 1\n    return C.n",
    "default": "def count(L=[]):\n    L.append(0)\n    return len(L)",
    "late module": "def count():\n    import late\n    late.N += 1\n    return late.N",
    "numpy's generator": "import numpy\ncount = numpy.random.default_rng(0).random",
    "torch's generator": "G = torch.Generator()\ncount = lambda: torch.rand(1, generator=G)",
    "tensor": "T = torch.zeros(1)\ncount = lambda: T.add_(1)",
    "primed generator": "def g():\n    yield 0\n    yield from range(1, 99)\nG = g()\nnext(G)\ncount = "
    "G.__next__",
    "a library's global": "import math\ndef count():\n    math.N = getattr(math, 'N', 0) + 1\n    return "
    "math.N",
    "environment": "import os\ndef count():\n    os.environ['N'] = os.getenv('N', '') + 'x'\n"
    "    return len(os.environ['N'])",
}


@pytest.mark.parametrize("top", COUNTERS.values(), ids=COUNTERS)
def test_every_job_loads_its_code_once_and_finds_no_trace_of_another(tmp_path, top):
    log = "open('loads.txt', 'a').write('x')\n"
    write({"task.py": TASK.format(top=log + top, seen="count()"), "late.py": "N = 0"})
    groups = {"g": {"task": "task.py:task", "devices": 2}}
    seen = scores(config(groups=groups, rounds=2, schemes=["error-free", "level1"]))
    assert seen[0] != seen[1] and seen == seen[:2] * 2
    assert "generator" in top.lower() or "rng" in top or seen[0] == 1
    assert (tmp_path / "loads.txt").read_text() == "x" * 3  # the check, and two jobs


def test_the_hooks_of_one_file_share_one_import(tmp_path):
    code = """
    open("loads.txt", "a").write("x")
    def rule(problem): return problem.max_power ** 0.5
    class Plain:
        def transmit(self, x, context): return x
    """
    write({"hooks.py": textwrap.dedent(code)})
    scheme, radio = {"name": "x", "solver": "hooks.py:rule"}, {"impairments": [{"use": "hooks.py:Plain"}]}
    scores(config(schemes=[scheme], radio=radio), column="round")
    assert (tmp_path / "loads.txt").read_text() == "xx"


def test_a_job_closes_its_files_and_runs_its_exit_handlers(tmp_path):
    top = "import atexit\nLOG = open('log.txt', 'a')\natexit.register(LOG.write, 'end ')"
    write({"task.py": TASK.format(top=top, seen="LOG.write('seen ')")})
    scores(config(groups={"g": {"task": "task.py:task"}}))
    assert (tmp_path / "log.txt").read_text() == "seen end " * 2


def test_where_nothing_can_fork_a_job_gets_a_new_interpreter(monkeypatch):
    write({"rule.py": "def rule(p): return p.max_power ** 0.5"})
    monkeypatch.setattr(JobProcess, "can_fork", False)
    schemes = ["level3-no-tco", {"name": "mine", "solver": "rule.py:rule"}]
    first, second = scores(config(schemes=schemes, groups={"g": {"task": "gaussian"}}), column="mse_measured")
    assert first == second


def test_code_that_ends_its_process_at_import_is_bad_input():
    write({"rule.py": "import os\nos._exit(7)"})
    with pytest.raises(
        InputError, match=r"ends the process that checks it before training \(it exited with status 7"
    ):
        scores(config(schemes=[{"name": "mine", "solver": "rule.py:rule"}]))


def test_a_devices_samples_are_read_once_a_job(tmp_path):
    top = """
    class Logged(torch.utils.data.TensorDataset):
        def __getitem__(self, index):
            open("reads.txt", "a").write("x")
            return super().__getitem__(index)
    """
    code = TASK.format(top=textwrap.dedent(top), seen="0").replace(
        "train=data", "train=Logged(*data.tensors)"
    )
    write({"task.py": code})
    scores(config(groups={"g": {"task": "task.py:task"}}, rounds=3, schemes=["error-free", "level1"]))
    # In each job all samples and a second look for randomness; and the trial step's.
    assert len((tmp_path / "reads.txt").read_text()) == 2 * (40 + 40) + 4


def test_what_a_module_draws_when_it_is_imported_is_the_same_in_every_process():
    write({"task.py": TASK.format(top="DRAWN = torch.rand(1)", seen="DRAWN")})
    experiment = config(groups={"g": {"task": "task.py:task"}}, trials=2)
    assert len({*scores(experiment, "one"), *scores(experiment, "two", workers=2)}) == 1


def test_a_second_run_uses_the_files_as_they_are_and_not_what_the_caller_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    write({"my_task.py": TASK.format(top="import my_helper", seen="my_helper.VALUE")})
    for value in (1, 2, 3):
        write({"my_helper.py": f"VALUE = {value}"})
        module = importlib.import_module("my_task")
        for number, task in enumerate(["my_task.py:task", "my_task:task", module.task]):
            assert scores(config(groups={"g": {"task": task}}), f"out-{value}-{number}") == [value]
    assert sys.modules.pop("my_helper").VALUE == 1 and sys.modules.pop("my_task") is module


LATE = """
def late(calls=[]):
    calls.append(0)
    if len(calls) < 2:  # so the checks before the run do not import it
        return 0
    {line}
    return helper.VALUE
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_an_edit_during_the_run_does_not_reach_it(workers):
    write(
        {
            "task.py": TASK.format(top=LATE.format(line="import helper"), seen="late()"),
            "helper.py": "VALUE = 1",
        }
    )

    def edit(done, total):
        write({"task.py": "broken(", "helper.py": "VALUE = 2"})

    experiment = config(groups={"g": {"task": "task.py:task"}}, rounds=2, trials=3, checkpoint_seconds=0)
    assert scores(experiment, workers=workers, on_progress=edit) == [0, 1] * 3


def test_a_module_that_cannot_be_foreseen_is_refused_once_it_is_edited(tmp_path):
    top = LATE.format(line="helper = __import__('repleh'[::-1])")
    write({"task.py": TASK.format(top=top, seen="late()"), "helper.py": "VALUE = 1"})

    def edit(done, total):
        threading.Event().wait(0.02)  # file times are coarser than the clock
        write({"helper.py": "VALUE = 2"})

    experiment = config(groups={"g": {"task": "task.py:task"}}, rounds=2, checkpoint_seconds=0)
    with pytest.raises(JobsFailedError):
        scores(experiment, on_progress=edit)
    assert "helper.py: it was changed during the run" in (tmp_path / "out/run.json").read_text()


def test_functions_are_taken_directly_and_kept_apart():
    def backoff(share):
        return lambda problem: share * np.sqrt(problem.max_power)

    write({"rule.py": "def low(p): return 0.01 * p.max_power ** 0.5"})
    schemes = [{"name": "full", "solver": backoff(1)}, {"name": "low", "solver": backoff(0.01)}]
    given = scores(config(schemes=schemes), "given", "mse_measured", workers=2)
    named = config(schemes=["level3-no-tco", {"name": "low", "solver": "rule.py:low"}])
    assert given == scores(named, "named", "mse_measured") and given[0] != given[1]

    scores(config(schemes=schemes, rounds=2), "given", "round", resume=True)
    schemes[1]["solver"] = backoff(0.02)
    with pytest.raises(InputError, match="__main__:lambda-2: it has changed"):
        scores(config(schemes=schemes, rounds=3), "given", resume=True)


def test_a_function_that_cannot_be_copied_runs_here_with_a_warning(caplog):
    lock = threading.Lock()
    scheme = {"name": "mine", "solver": lambda problem: np.sqrt(problem.max_power) * (not lock.locked())}
    errors = scores(config(schemes=[scheme, "level3-no-tco"]), column="mse_measured", workers=2)
    assert errors[0] == errors[1] and "cannot be copied" in caplog.text


def test_the_strategy_alone_still_loads_a_named_solver():
    write({"rule.py": "def low(p): return 0.5 * p"})
    assert OtAStrategy(preset("level3", solver="rule.py:low")).scheme.solver(4) == 2


@pytest.fixture
def project(tmp_path):
    """A project with a finished run in it."""
    write(
        {
            "first/task.py": TASK.format(top=LATE.format(line="from parts import helper"), seen="late()"),
            "first/parts/helper.py": "VALUE = 1\n",
            "first/unused.py": "",
            "first/rule.py": "def rule(p): return p.max_power ** 0.5\n",
            "first/config.yaml": json.dumps(
                config(
                    groups={"g": {"task": "task.py:task"}},
                    schemes=[{"name": "x", "solver": "rule.py:rule"}],
                    rounds=2,
                )
            ),
        }
    )
    run_experiment("first/config.yaml", "first/out", workers=1)
    return tmp_path / "first"


@pytest.mark.parametrize("named", ["config.yaml", "out"])
def test_a_moved_project_resumes(project, named):
    moved = project.rename(project.with_name("moved"))
    (moved / "unused.py").write_text("edited = True")
    (moved / "parts/helper.py").write_bytes(b"VALUE = 1\r\n")
    assert scores(load_config(moved / named, "rounds=4"), moved / "out", resume=True) == [0, 1, 0, 1]


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("file", ["task.py", "parts/helper.py", "rule.py"])
def test_edited_code_is_refused_by_file_and_never_handed_back(project, file, copied):
    project = shutil.copytree(project, project.with_name("copy")) if copied else project
    before = (project / "out/metrics.csv").read_bytes()
    with (project / file).open("a") as code:
        code.write("EDITED = True\n")
    experiment = load_config(project / "config.yaml")
    with pytest.raises(InputError, match=f"^{project / file}: it has changed"):
        run_experiment(experiment, project / "out", resume=True)
    assert (project / "out/metrics.csv").read_bytes() == before
    assert folder_for_this_code(ResultsFolder(project / "out", experiment), Workspace()).path.name == "out-2"


@pytest.mark.parametrize(("value", "seen"), [(1, 1), (2, 2)])
def test_only_the_same_code_is_reused_or_submitted_into_the_same_folder(project, value, seen):
    (project / "parts/helper.py").write_text(f"VALUE = {value}\n")
    experiment, trained = load_config(project / "config.yaml"), []
    assert scores(experiment, reuse=project / "out", on_progress=lambda *_: trained.append(1)) == [0, seen]
    chosen = folder_for_this_code(ResultsFolder(project / "out", experiment), Workspace())
    assert bool(trained) == (chosen.path.name != "out") == (value != 1)


def test_code_whose_jobs_stored_nothing_may_be_mended():
    fails = "import os, sys\ndef rule(p): return sys.exit(3) if os.path.exists('out') else p.max_power ** 0.5"
    write({"rule.py": fails})
    experiment = config(schemes=["level3-no-tco", {"name": "mine", "solver": "rule.py:rule"}])
    with pytest.raises(JobsFailedError):
        scores(experiment)
    write({"rule.py": "def rule(p): return p.max_power ** 0.5"})
    first, second = scores(experiment, column="mse_measured", resume=True)
    assert first == second

"""In new processes: Flower is patched only for apps, and a strategy that never had a round says so."""

import pickle
import subprocess
import sys

import pytest
from flwr.serverapp.strategy import FedAvg

from flower_ota import OtAStrategy, over_the_air
from tests.helpers import ROOT

# `changed()` names each function or method of Flower's that is no longer the one that Flower has defined.
WATCH_FLOWER = """
import inspect, sys
import flwr.compat.common.parameter, flwr.server.compat.app, flwr.server.workflow, flwr.serverapp.strategy

def functions():
    owners = [module for name, module in list(sys.modules.items()) if name.startswith("flwr")]
    owners += [value for module in owners for value in vars(module).values() if inspect.isclass(value)]
    return {
        (owner, name): value
        for owner in owners
        for name, value in vars(owner).items()
        if inspect.isfunction(value)
    }

BEFORE = functions()

def changed():
    return sorted({name for (owner, name), value in BEFORE.items() if vars(owner)[name] is not value})
"""

RUN_A_TASK = """
import sys
import flower_ota

group = {"task": "gaussian", "entries": 8, "devices": 2}
config = {"rounds": 1, "schemes": ["level3"], "groups": {"g": group}}
flower_ota.run_experiment(config, sys.argv[1], workers=1)

# Jobs run in processes of their own, so one is repeated in this one.
from flower_ota.config.jobs import plan_jobs
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup

server = Server(Setup(plan_jobs(flower_ota.load_config(config))[0]))
assert server.advance(server.first_state(), 60).rows
"""


def run(script, *arguments):
    """Run a script in a new process, and return what it writes to the standard error."""
    process = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=ROOT, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return process.stderr


def test_a_run_of_a_task_imports_nothing_that_is_for_apps(tmp_path):
    check = """
packages = ("flower_ota.strategies.apps", "flower_ota.hosting")
for_apps = [name for name in sys.modules if name.startswith(packages)]
assert not for_apps, for_apps
"""
    run(RUN_A_TASK + check, tmp_path / "out")


def test_flower_is_as_it_was_until_a_strategy_is_wrapped(tmp_path):
    check = """
for name in flower_ota.__all__:
    getattr(flower_ota, name)
import flower_ota.apps.client, flower_ota.apps.server, flower_ota.engines.flower, flower_ota.hosting.app_group
assert not changed(), changed()

flower_ota.over_the_air(flwr.serverapp.strategy.FedAvg())
assert {"start", "bytes_to_ndarray"} <= set(changed())
"""
    run(WATCH_FLOWER + RUN_A_TASK + check, tmp_path / "out")


@pytest.mark.parametrize(
    "make", [lambda: over_the_air(FedAvg()), OtAStrategy], ids=["wrapped", "OtAStrategy"]
)
def test_unpickling_patches_flower_and_the_copy_does_not_warn(make, tmp_path):
    (tmp_path / "strategy").write_bytes(pickle.dumps(make()))
    check = """
import pickle
pickle.load(open(sys.argv[1], "rb"))
assert {"start", "bytes_to_ndarray"} <= set(changed())
"""
    assert "never had a round" not in run(WATCH_FLOWER + check, tmp_path / "strategy")


SERVER = """
import numpy as np
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server import Server, SimpleClientManager
from flwr.server.strategy import FedAvg
from flower_ota import OtAStrategy, over_the_air

class Client:
    def __init__(self, cid):
        self.cid = cid

    def fit(self, ins, timeout, group_id):
        return FitRes(Status(Code.OK, ""), ins.parameters, 1, {})

def fit(strategy):
    nodes = SimpleClientManager()
    for cid in "ab":
        nodes.register(Client(cid))
    Server(client_manager=nodes, strategy=strategy).fit(1, None)

plain = FedAvg(fraction_evaluate=0, initial_parameters=ndarrays_to_parameters([np.arange(8.0)]))
"""


@pytest.mark.parametrize(
    ("lines", "warns"),
    [
        ("over_the_air(plain); fit(plain)", True),
        ("OtAStrategy(); fit(plain)", True),
        ("fit(over_the_air(plain))", False),
    ],
)
def test_a_strategy_that_never_had_a_round_warns_at_exit(lines, warns):
    assert ("never had a round" in run(SERVER + lines)) == warns

"""Each private name of Flower's that we use is still there, and only three modules use any."""

import ast
import importlib
import inspect
import pkgutil

import pytest

from tests.helpers import ROOT

HOMES = [
    ROOT / "strategies" / name
    for name in ("flower_private.py", "apps/flower_internals.py", "apps/patches.py")
]
PUBLIC = {
    "flwr.app",
    "flwr.clientapp",
    "flwr.common",
    "flwr.server",
    "flwr.serverapp",
    "flwr.serverapp.strategy",
}

ATTRIBUTES = [
    "flwr.compat.common.parameter:bytes_to_ndarray",
    *(
        f"flwr.compat.common.recorddict_compat:{name}"
        for kind in ("fit", "evaluate")
        for name in (f"{kind}ins_to_recorddict", f"recorddict_to_{kind}res")
    ),
    *(
        f"flwr.serverapp.strategy.{module}:sample_nodes"
        for module in ("strategy_utils", "fedavg", "fedxgb_cyclic")
    ),
    "flwr.server.compat.app:run_fl",
    "flwr.server.compat.app_utils:_update_client_manager",
    "flwr.server.server:fit_clients",
    "flwr.server.server:evaluate_clients",
    "flwr.serverapp.strategy:FedAvg._check_and_log_replies",
    "flwr.supercore.run:Run.create_empty",
    *(f"flwr.supercore.task_identity:TaskIdentity._{name}_id" for name in ("run", "node", "task")),
]
# Variables, fields and texts that we count on, by the code that has them.
WORDS = {
    "flwr.app:Metadata": ["_message_id"],
    "flwr.app:Message": ["Message content is None"],
    "flwr.clientapp:ClientApp": ["self._call", "function registered"],
    "flwr.compat.common.recorddict_compat": ["fitins", "evaluateins", "res.metrics", "res.status", "_empty"],
    "flwr.common.secure_aggregation.secaggplus_constants": ["secaggplus_configs"],
    "flwr.serverapp.strategy:Strategy.start": ["for current_round in range(1,", "result = Result()"],
    "flwr.server:Server.fit": ["for current_round in range(1,", "history = History()"],
    "flwr.server.workflow:DefaultWorkflow": ["for current_round in range(1,"],
    "flwr.serverapp.strategy.strategy_utils:sample_nodes": [
        "grid: Grid, min_available_nodes: int, sample_size"
    ],
    "flwr.server:SimpleClientManager.wait_for": ["num_clients: int, timeout"],
}


def imports_in(file):
    """Yield the module and the name of all that a file imports from Flower."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and str(node.module).partition(".")[0] == "flwr":
            yield from ((node.module, each.name) for each in node.names)
        elif isinstance(node, ast.Import):
            yield from ((each.name, "") for each in node.names if each.name.partition(".")[0] == "flwr")


@pytest.mark.parametrize(("module", "name"), [pair for home in HOMES for pair in imports_in(home)])
def test_an_imported_name_is_there(module, name):
    assert hasattr(importlib.import_module(module), name) or importlib.util.find_spec(f"{module}.{name}")


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_attribute_is_there(name):
    owner, _, last = name.replace(":", ".").rpartition(".")
    assert hasattr(pkgutil.resolve_name(owner), last)


@pytest.mark.parametrize(("place", "word"), [(place, word) for place in WORDS for word in WORDS[place]])
def test_a_variable_or_text_is_there(place, word):
    assert word in inspect.getsource(pkgutil.resolve_name(place))


@pytest.mark.parametrize(
    ("loop", "first_step"),
    [
        ("flwr.serverapp.strategy:Strategy.start", "configure_train"),
        ("flwr.server:Server.fit", "fit_round"),
        ("flwr.server.workflow:DefaultWorkflow.__call__", "fit_workflow"),
    ],
)
def test_a_loop_names_the_step_by_which_we_count_its_rounds_just_once(loop, first_step):
    assert inspect.getsource(pkgutil.resolve_name(loop)).count(f"self.{first_step}") == 1


def test_only_the_disguise_reads_frames_or_fakes_a_class():
    files = [*(ROOT / "strategies").rglob("*.py"), *(ROOT / "flower_ota/hosting").glob("*.py")]
    tricks = ("_getframe", "_current_frames", "f_locals", "def __class__")
    assert [file.name for file in files if any(trick in file.read_text() for trick in tricks)] == [
        "disguise.py"
    ]


def test_no_other_module_reaches_past_the_public_api():
    files = [file for folder in ("flower_ota", "strategies") for file in (ROOT / folder).rglob("*.py")]
    homes = {home.name for home in HOMES}
    used = {(file.name, *pair) for file in files if file.name not in homes for pair in imports_in(file)}
    private = [
        each
        for each in used
        if each[1] not in PUBLIC or each[2] not in importlib.import_module(each[1]).__all__
    ]
    assert len(used) > 20 and private == []

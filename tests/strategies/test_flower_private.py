"""Each private name of Flower's that we use is still there, and only one module uses any."""

import ast
import importlib
import inspect
import pkgutil

import pytest

from tests.helpers import ROOT

HOME = ROOT / "strategies/flower_private.py"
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
    "flwr.server.server:fit_clients",
    "flwr.server.server:evaluate_clients",
    "flwr.serverapp.strategy:FedAvg._check_and_log_replies",
    "flwr.supercore.run:Run.create_empty",
    *(f"flwr.supercore.task_identity:TaskIdentity._{name}_id" for name in ("run", "node", "task")),
]
# Variables, fields and texts that we count on, by the code that has them.
WORDS = {
    "flwr.app:Metadata": ["_message_id"],
    "flwr.clientapp:ClientApp": ["self._call", "function registered"],
    "flwr.compat.common.recorddict_compat": ["fitins", "evaluateins", "res.metrics", "res.status", "_empty"],
    "flwr.common.secure_aggregation.secaggplus_constants": ["secaggplus_configs"],
    "flwr.serverapp.strategy:Strategy.start": ["for current_round in", "result = Result()"],
    "flwr.server:Server.fit": ["for current_round in", "history = History()"],
    "flwr.server.workflow:DefaultWorkflow": ["for current_round in"],
    "flwr.serverapp.strategy.strategy_utils:sample_nodes": ["min_available_nodes"],
    "flwr.server:SimpleClientManager.wait_for": ["num_clients"],
}


def imports_in(file):
    """Yield the module and the name of all that a file imports from Flower."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and str(node.module).partition(".")[0] == "flwr":
            yield from ((node.module, each.name) for each in node.names)
        elif isinstance(node, ast.Import):
            yield from ((each.name, "") for each in node.names if each.name.partition(".")[0] == "flwr")


@pytest.mark.parametrize(("module", "name"), list(imports_in(HOME)))
def test_an_imported_name_is_there(module, name):
    assert hasattr(importlib.import_module(module), name) or importlib.util.find_spec(f"{module}.{name}")


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_attribute_is_there(name):
    owner, _, last = name.replace(":", ".").rpartition(".")
    assert hasattr(pkgutil.resolve_name(owner), last)


@pytest.mark.parametrize(("place", "word"), [(place, word) for place in WORDS for word in WORDS[place]])
def test_a_variable_or_text_is_there(place, word):
    assert word in inspect.getsource(pkgutil.resolve_name(place))


def test_no_other_module_reaches_past_the_public_api():
    files = [file for folder in ("flower_ota", "strategies") for file in (ROOT / folder).rglob("*.py")]
    used = {(file.name, *pair) for file in files if file.name != HOME.name for pair in imports_in(file)}
    private = [
        each
        for each in used
        if each[1] not in PUBLIC or each[2] not in importlib.import_module(each[1]).__all__
    ]
    assert len(used) > 20 and private == []

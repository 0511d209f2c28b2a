"""Small whole Flower apps in NumPy, in both of Flower's APIs, for tests to write to disk."""

from tests.own_code import write

PROJECT = """
[project]
name = "small-app"
version = "1.0.0"
license = "MIT"

[tool.flwr.app]
publisher = "tests"

[tool.flwr.app.components]
serverapp = "small.server:app"
clientapp = "small.client:app"

[tool.flwr.app.config]
num-server-rounds = 3
learning-rate = 0.1
"""

# Least squares on data that differs between devices. A device's steps grow with its visits.
TASK = """
import numpy as np
from flwr.app import ConfigRecord

def first():
    return [np.linspace(-1, 1, 12, dtype=np.float32).reshape(6, 2), np.zeros(2, np.float32)]

def data(device):
    inputs = np.random.default_rng(device).normal(device / 4, 1, (10 + 5 * device, 6)).astype(np.float32)
    return inputs, inputs[:, :2] + device

def loss(model, device):
    inputs, targets = data(device)
    return float(np.mean((inputs @ model[0] + model[1] - targets) ** 2))

def fit(model, context, rate):
    visits = context.state.config_records.get("visits") or ConfigRecord({"count": 0})
    visits["count"] += 1
    context.state["visits"] = visits
    inputs, targets = data(context.node_config["partition-id"])
    for _ in range(visits["count"]):
        error = (inputs @ model[0] + model[1] - targets) / len(inputs)
        model = [model[0] - rate * inputs.T @ error, model[1] - rate * error.sum(0)]
    return model, len(inputs)
"""

CLIENT = """
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from small import task

def halving(message, context, call_next):
    if "lr" in message.content["config"]:
        message.content["config"]["lr"] /= 2
    return call_next(message, context)

app = ClientApp(mods=[halving])

@app.train()
def train(message, context):
    model, device = message.content["arrays"].to_numpy_ndarrays(), context.node_config["partition-id"]
    model, count = task.fit(model, context, message.content["config"]["lr"])
    metrics = MetricRecord({"num-examples": count, "train_loss": task.loss(model, device), "epsilon": 2.0})
    return Message(RecordDict({"arrays": ArrayRecord(model), "metrics": metrics}), reply_to=message)

@app.evaluate()
def evaluate(message, context):
    loss = task.loss(message.content["arrays"].to_numpy_ndarrays(), context.node_config["partition-id"])
    return Message(RecordDict({"m": MetricRecord({"num-examples": 1, "eval_loss": loss})}), reply_to=message)
"""

SERVER = """
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import *
from small import task

app = ServerApp()

@app.main()
def main(grid, context):
    strategy = FedAdam(min_train_nodes=3, min_evaluate_nodes=3, min_available_nodes=3)
    result = strategy.start(
        grid,
        ArrayRecord(task.first()),
        context.run_config["num-server-rounds"],
        train_config=ConfigRecord({"lr": context.run_config["learning-rate"]}),
        evaluate_fn=lambda _, arrays: MetricRecord({"loss": task.loss(arrays.to_numpy_ndarrays(), 9)}),
    )
    np.savez("final", *result.arrays.to_numpy_ndarrays())
"""

OLDER_CLIENT = """
from flwr.client import ClientApp, NumPyClient
from small import task

class Client(NumPyClient):
    def __init__(self, context):
        self.own, self.device = context, context.node_config["partition-id"]

    def get_parameters(self, config):
        return task.first()

    def fit(self, parameters, config):
        return *task.fit(parameters, self.own, config["lr"]), {"late": self.device == config["round"] % 3}

    def evaluate(self, parameters, config):
        return task.loss(parameters, self.device), 1, {}

app = ClientApp(lambda context: Client(context).to_client())
"""

# It lowers the rate, drops stragglers and has momentum.
OLDER_SERVER = """
import numpy as np
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import *
from small import task

class Punctual(FedAvgM):
    def aggregate_fit(self, server_round, results, failures):
        kept = [pair for pair in results if not pair[1].metrics["late"]]
        return super().aggregate_fit(server_round, kept, failures)

def components(context):
    strategy = Punctual(
        min_fit_clients=3,
        min_available_clients=3,
        initial_parameters=ndarrays_to_parameters(task.first()),
        server_momentum=0.5,
        on_fit_config_fn=lambda number: {"round": number, "lr": context.run_config["learning-rate"] / number},
        evaluate_fn=lambda number, arrays, config: np.savez("final", *arrays),
    )
    rounds = ServerConfig(context.run_config["num-server-rounds"])
    return ServerAppComponents(strategy=strategy, config=rounds)

app = ServerApp(server_fn=components)
"""


def write_app(folder, *changes, older=False):
    """Write an app, with each (old, new) of `changes` made in its text, and return its folder."""
    client, server = (OLDER_CLIENT, OLDER_SERVER) if older else (CLIENT, SERVER)
    files = {"small/__init__.py": "", "small/task.py": TASK, "small/client.py": client}
    files |= {"small/server.py": server, "pyproject.toml": PROJECT}
    for old, new in changes:
        assert any(old in text for text in files.values()), old
        files = {name: text.replace(old, new) for name, text in files.items()}
    write(files, folder)
    return folder

"""Users' code for tests to write to disk, made so that a metric shows what it saw."""

from pathlib import Path

# Its metric `seen` is the expression {seen}.
TASK = """
import torch
from flower_ota import Task
{top}

def task():
    inputs = torch.linspace(-1, 1, 120).reshape(40, 3)
    data = torch.utils.data.TensorDataset(inputs, (inputs[:, 0] > 0).long())
    return Task(lambda: torch.nn.Linear(3, 2), train=data, test=data, metrics=dict(seen=lambda *_: {seen}))
"""

# Training adds {step} to every weight, from 0, and the loss is the mean weight.
APP = """
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
{top}

app = ClientApp()

def net():
    return torch.nn.ParameterDict(dict(w=torch.nn.Parameter(torch.zeros(4))))

def visits(context):
    record = context.state.config_records.get("visits") or ConfigRecord(dict(count=0))
    record["count"] += 1
    context.state["visits"] = record
    return record["count"]

@app.train()
def train(message, context):
    moved = ArrayRecord(dict(w=message.content["arrays"].to_torch_state_dict()["w"] + {step}))
    return Message(RecordDict(dict(arrays=moved, n=MetricRecord({{"num-examples": 2}}))), reply_to=message)

@app.evaluate()
def evaluate(message, context):
    numbers = {{"loss": float(message.content["arrays"]["w"].numpy().mean()), "num-examples": 2}}
    return Message(RecordDict(dict(metrics=MetricRecord(numbers))), reply_to=message)
"""

# Its power falls with each call that it remembers, and wobbles by NumPy's global generator.
REMEMBERING_SOLVER = """
import numpy as np

def rule(problem):
    problem.memory["calls"] = problem.memory.get("calls", 0) + 1
    return np.sqrt(problem.max_power) * np.random.uniform(0.9, 1) / problem.memory["calls"]
"""


def write(files, folder="."):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def config(**keys):
    """Return a tiny experiment that evaluates in every round."""
    tiny = {"rounds": 1, "evaluate_every": 1, "schemes": ["error-free"], "network": {"aps": 4, "area_m": 100}}
    return tiny | {"groups": {"g": {"task": "wine", "devices": 2}}} | keys

"""The example task and its config, which `flower-ota new-task` writes as a starting point."""

import re
from pathlib import Path

from flower_ota.channel.checks import InputError

_CODE = '''"""A task for flower-ota. Put your own model and data in place of these."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

from flower_ota import Task


def make_model() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def task() -> Task:
    pixels, digits = load_digits(return_X_y=True)
    inputs, labels = torch.tensor(pixels / 8 - 0.6, dtype=torch.float32), torch.tensor(digits)
    test = torch.arange(len(labels)) % 4 == 0
    # For another kind of problem, add loss=... and metrics={"name": function}.
    return Task(
        model=make_model,
        train=TensorDataset(inputs[~test], labels[~test]),
        test=TensorDataset(inputs[test], labels[test]),
    )
'''

_CONFIG = """# Your task, sharing the air with a built-in one. Running this config runs the code in {name}.py.
trials: 2
rounds: 40
evaluate_every: 5
schemes: [error-free, level3, level3-balanced]
scheme_overrides: {{solver: quasi-newton}}
groups:
  "{name}": {{task: "{name}.py:task", devices: 10, learning_rate: 0.5}}
  neighbours: {{task: wine, devices: 10, learning_rate: 0.1}}
"""


def write_task(stem: Path) -> tuple[Path, Path]:
    """Write `stem`.py and `stem`.yaml, and return their paths."""
    name = stem.name.removesuffix(".py")
    if not re.fullmatch(r"\w[\w -]*", name) or name == "neighbours":
        raise InputError(f"NAME: '{name}' cannot name a task. Use letters, digits, _ and -, as in my_task.")
    code, config = stem.with_name(f"{name}.py"), stem.with_name(f"{name}.yaml")
    for path in (code, config):
        if path.exists():
            raise InputError(f"{path}: it exists already. Choose another name, or move it away.")
    code.parent.mkdir(parents=True, exist_ok=True)
    code.write_text(_CODE, encoding="utf-8")
    config.write_text(_CONFIG.format(name=name), encoding="utf-8")
    return code, config

"""Multi-task over-the-air federated learning in cell-free massive MIMO (arXiv:2501.17874), on Flower.

The names below are the public API; docs/api.md describes them. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from channel.checks import InputError as InputError
    from channel.network import Network as Network
    from channel.network import Radio as Radio
    from channel.problem import DesignProblem as DesignProblem
    from channel.propagation import Propagation as Propagation
    from channel.scheme import Scheme as Scheme
    from flower_ota.config.loader import load_config as load_config
    from flower_ota.config.schemes import preset as preset
    from flower_ota.errors import JobsFailedError as JobsFailedError
    from flower_ota.experiment.run import run_experiment as run_experiment
    from flower_ota.results.reading import read_metrics as read_metrics
    from flower_ota.tasks.task import Task as Task
    from flower_ota.theory import convergence_bound as convergence_bound
    from strategies.mod import ota_mod as ota_mod
    from strategies.strategy import OtAStrategy as OtAStrategy

_HOMES = {
    "DesignProblem": "channel.problem",
    "InputError": "channel.checks",
    "JobsFailedError": "flower_ota.errors",
    "Network": "channel.network",
    "OtAStrategy": "strategies.strategy",
    "Propagation": "channel.propagation",
    "Radio": "channel.network",
    "Scheme": "channel.scheme",
    "Task": "flower_ota.tasks.task",
    "convergence_bound": "flower_ota.theory",
    "load_config": "flower_ota.config.loader",
    "ota_mod": "strategies.mod",
    "preset": "flower_ota.config.schemes",
    "read_metrics": "flower_ota.results.reading",
    "run_experiment": "flower_ota.experiment.run",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flower_ota' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)

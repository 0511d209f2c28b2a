"""Multi-task over-the-air federated learning in cell-free massive MIMO (arXiv:2501.17874), on Flower.

The names below are the public API; docs/api.md describes them. Each is imported on first use.
"""

import importlib
import random
from pathlib import Path
from typing import TYPE_CHECKING, Any

# An editable install's metadata keeps the version at which it was installed.
__version__ = "0.4.0"

# channel/ and strategies/ stand beside this package in the repository. A wheel holds them inside it, and
# a checkout links to them. Flower's bundle, and a checkout made without links, have neither.
if not (Path(__file__).parent / "channel").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

if TYPE_CHECKING:
    from flower_ota.aircomp import AirComp as AirComp
    from flower_ota.aircomp import AirCompResult as AirCompResult
    from flower_ota.channel.checks import InputError as InputError
    from flower_ota.channel.design.problem import DesignProblem as DesignProblem
    from flower_ota.channel.grid.ofdm import Ofdm as Ofdm
    from flower_ota.channel.models.network import Network as Network
    from flower_ota.channel.models.propagation import Propagation as Propagation
    from flower_ota.channel.models.settings import Channel as Channel
    from flower_ota.channel.radio import Radio as Radio
    from flower_ota.channel.scheme import Scheme as Scheme
    from flower_ota.config.compute import Compute as Compute
    from flower_ota.config.loader import load_config as load_config
    from flower_ota.config.schema import Experiment as Experiment
    from flower_ota.config.schema import Group as Group
    from flower_ota.config.schemes import preset as preset
    from flower_ota.engines.local import run_experiment as run_experiment
    from flower_ota.errors import JobsFailedError as JobsFailedError
    from flower_ota.monte_carlo import MonteCarloResult as MonteCarloResult
    from flower_ota.report.plot import plot as plot
    from flower_ota.results.reading import read_devices as read_devices
    from flower_ota.results.reading import read_metrics as read_metrics
    from flower_ota.standalone import OtAStrategy as OtAStrategy
    from flower_ota.standalone import over_the_air as over_the_air
    from flower_ota.strategies.apps.mod import ota_mod as ota_mod
    from flower_ota.tasks.images import image_data as image_data
    from flower_ota.tasks.task import Task as Task
    from flower_ota.theory import convergence_bound as convergence_bound

_HOMES = {
    "AirComp": "flower_ota.aircomp",
    "AirCompResult": "flower_ota.aircomp",
    "Channel": "flower_ota.channel.models.settings",
    "Compute": "flower_ota.config.compute",
    "DesignProblem": "flower_ota.channel.design.problem",
    "Experiment": "flower_ota.config.schema",
    "Group": "flower_ota.config.schema",
    "InputError": "flower_ota.channel.checks",
    "JobsFailedError": "flower_ota.errors",
    "MonteCarloResult": "flower_ota.monte_carlo",
    "Network": "flower_ota.channel.models.network",
    "Ofdm": "flower_ota.channel.grid.ofdm",
    "OtAStrategy": "flower_ota.standalone",
    "Propagation": "flower_ota.channel.models.propagation",
    "Radio": "flower_ota.channel.radio",
    "Scheme": "flower_ota.channel.scheme",
    "Task": "flower_ota.tasks.task",
    "convergence_bound": "flower_ota.theory",
    "image_data": "flower_ota.tasks.images",
    "load_config": "flower_ota.config.loader",
    "ota_mod": "flower_ota.strategies.apps.mod",
    "over_the_air": "flower_ota.standalone",
    "plot": "flower_ota.report.plot",
    "preset": "flower_ota.config.schemes",
    "read_devices": "flower_ota.results.reading",
    "read_metrics": "flower_ota.results.reading",
    "run_experiment": "flower_ota.engines.local",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flower_ota' has no attribute '{name}'")
    # Flower imports rich, which draws a random number. A script that has set a seed must not notice.
    state = random.getstate()
    try:
        return getattr(importlib.import_module(_HOMES[name]), name)
    finally:
        random.setstate(state)

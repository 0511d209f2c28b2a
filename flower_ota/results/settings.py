"""Checking that a resumed run has the same settings as the stored one, and naming a folder after them."""

import itertools
import zlib
from dataclasses import MISSING, Field, asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.propagation import Propagation
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.config.apps import AppProject, nearest_project
from flower_ota.config.jobs import file_stem, plan_jobs
from flower_ota.config.paths import without_places
from flower_ota.config.schema import REPORT_KEYS, Experiment, Group

_MAY_GROW = ("rounds", "trials")
_MAY_CHANGE = (
    "data_dir",
    "checkpoint_seconds",
    "round_timeout_seconds",
    "node_timeout_seconds",
    *REPORT_KEYS,
)
# For each class of settings, this key and those after it count in `lasting_folder_name` only if they differ
# from their defaults. A release that adds a key therefore does not change the names of existing folders.
_LATER_KEYS: dict[type, str] = {
    Group: "app",
    Scheme: "unbiased",
    Radio: "block_symbols",
    Experiment: "channel",
    Channel: "round_correlation",
    Propagation: "shadowing_method",
}


def _default(key: Field[Any]) -> Any:
    return key.default if key.default_factory is MISSING else key.default_factory()


def _as_first_released(value: Any) -> Any:
    """Return settings as nested dicts, without those of the `_LATER_KEYS` that have their defaults."""
    if isinstance(value, dict):
        return {key: _as_first_released(item) for key, item in value.items()}
    if not is_dataclass(value):
        return value
    keys = fields(value)
    later = list(itertools.dropwhile(lambda key: key.name != _LATER_KEYS.get(type(value)), keys))
    idle = [key for key in later if getattr(value, key.name) == _default(key)]
    return {key.name: _as_first_released(getattr(value, key.name)) for key in keys if key not in idle}


def lasting_folder_name(config: str | Path, experiment: Experiment) -> str:
    """Return a folder name made of the config's name and a hash of the settings that a resume must keep."""
    settings = _as_first_released(experiment)
    fixed = {key: value for key, value in settings.items() if key not in _MAY_GROW + _MAY_CHANGE}
    return f"{file_stem(Path(config).stem)}-{zlib.crc32(repr(fixed).encode()):08x}"


def _with_rate(group: Group) -> Group:
    """Fill in the learning rate of a ClientApp that has none, since folders in format 1 always store it."""
    if group.client_app is None or group.learning_rate is not None:
        return group
    file = nearest_project(Path(str(group.model).rpartition(":")[0]))
    return replace(group, learning_rate=(AppProject.read(file) if file else AppProject({}, {})).rate(group))


def _flatten(value: Any, key: str = "") -> dict[str, Any]:
    if not isinstance(value, dict):
        return {key: value}
    # The order of groups, schemes and swept keys is part of the experiment.
    flat: dict[str, Any] = {key: list(value)} if key in ("groups", "schemes", "sweep") else {}
    for name, item in value.items():
        flat |= _flatten(item, f"{key}.{name}" if key else name)
    return flat


def _settings(experiment: Experiment) -> dict[str, Any]:
    """Return an experiment's settings by dotted key. A `resolved` value is listed for each sweep point."""
    data = without_places(asdict(experiment))
    resolved = data.pop("resolved")
    flat = _flatten(data)
    for entry in resolved:
        kept = {key: value for key, value in entry["values"].items() if key not in _MAY_CHANGE}
        flat |= {f"{key} at {entry['at']}": value for key, value in kept.items()}
    return flat


def check_same(path: Path, stored: Experiment, wanted: Experiment) -> None:
    """Raise `InputError` unless the run stored in `path` can be resumed with the `wanted` settings.

    The paths of the user's files are not compared, since their contents are checked against the checkpoints.
    """
    spelled = [name for name, group in stored.groups.items() if group.learning_rate is not None]
    groups = {name: _with_rate(each) if name in spelled else each for name, each in wanted.groups.items()}
    wanted = replace(wanted, groups=groups)
    old, new = _settings(stored), _settings(wanted)
    if wanted.rounds != stored.rounds and any(job.scheme.epsilon for job in plan_jobs(wanted)):
        raise InputError(
            f"rounds: {path} has spread its epsilon over {stored.rounds} rounds, so that privacy budget does "
            "not hold for another number. Set rounds back, or give --out a new folder."
        )
    for key in old | new:
        if key.startswith("schemes.") and key.endswith(".label"):
            continue
        before, after = old.get(key), new.get(key)
        if before != after and key not in _MAY_CHANGE and not (key in _MAY_GROW and new[key] > old[key]):
            raise InputError(
                f"{key}: {path} was run with {before}, not {after}. --resume can only raise rounds and "
                "trials. Set it back, or give --out a new folder."
            )

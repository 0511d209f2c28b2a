"""Converting a config that is given from Python into the plain values that a YAML file would give.

From Python, a config may hold tuples, NumPy arrays, paths or OmegaConf's containers, as it does under Hydra.
"""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flower_ota.channel.checks import InputError
from flower_ota.config.placeholders import Place, text_or_placeholder
from flower_ota.config.reader import MAX_DEPTH


@dataclass(frozen=True)
class Surroundings:
    """The larger OmegaConf config of which an experiment is one part.

    Attributes:
        root: The larger config as dicts and lists, with its placeholders not yet filled in.
        place: The place of the experiment in it.
    """

    root: Any
    place: Place


def as_config(value: Any, key: str = "", depth: int = 0, *, is_written: bool = False) -> Any:
    """Return a copy of `value` that is made of dicts, lists and scalars. Functions stay as they are.

    Args:
        value: A config, or a part of one.
        key: The key that an error names.
        depth: How deeply `value` is nested in the config.
        is_written: Whether `value` comes straight from the user. Only then do `${…}` and `???` become
            placeholders.
    """
    if depth > MAX_DEPTH:
        raise too_deep(key)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_written and _is_omegaconf(value):
        value = _unresolved(value)
    if isinstance(value, str):
        return text_or_placeholder(value) if is_written else value
    if isinstance(value, Mapping):
        return {
            str(name): as_config(item, key or str(name), depth + 1, is_written=is_written)
            for name, item in value.items()
        }
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return [as_config(item, key, depth + 1, is_written=is_written) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def too_deep(key: str) -> InputError:
    """Return the error for a key that is nested too deeply."""
    shown = key if len(key) < 60 else f"{key[:57]}..."
    return InputError(f"{shown}: it is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")


def surroundings_of(config: Any) -> Surroundings | None:
    """Return the larger config around a `DictConfig` such as `cfg.experiment`, or None if there is none.

    The placeholders in `cfg.experiment` refer to keys from the top of `cfg`.
    """
    place: Place = ()
    # OmegaConf has no public method that returns a container's parent.
    while _is_omegaconf(config) and config._get_parent() is not None:
        place = (config._key(), *place)
        config = config._get_parent()
    return Surroundings(_unresolved(config), place) if place else None


def _is_omegaconf(value: Any) -> bool:
    """Tell whether a value is one of OmegaConf's containers, without the slow import of OmegaConf."""
    return "omegaconf" in sys.modules and isinstance(value, sys.modules["omegaconf"].Container)


def _unresolved(container: Any) -> Any:
    from omegaconf import OmegaConf

    return OmegaConf.to_container(container, resolve=False, enum_to_str=True)

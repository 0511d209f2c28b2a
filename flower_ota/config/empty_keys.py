"""Handling keys that a file names without a value, such as a section whose only line is commented out.

YAML reads such a key as null. In a case, and in a config that extends another, null removes what was set
before, which the user rarely intends. In those two places an empty key is therefore ignored, and only a
`null` that is written out removes anything.
"""

import logging
from dataclasses import MISSING, fields
from typing import Any

from flower_ota.channel.models.network import Network
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.config.reader import EMPTY
from flower_ota.config.schema import Experiment, Group

logger = logging.getLogger("flower_ota")

# These keys hold a section of further keys, and not a single value.
_SECTIONS = {
    key.name
    for kind in (Experiment, Network, Radio, Channel, Group, Scheme)
    for key in fields(kind)
    if key.default_factory is not MISSING
}


def without_empty_keys(data: dict[str, Any], source: str) -> dict[str, Any]:
    """Return a file's contents with the marker `EMPTY` removed.

    An empty key is left out in a case and in a config that extends another. Anywhere else it becomes None.
    `source` is the name of the file, for warnings.
    """
    if data.get("extends", EMPTY) not in (EMPTY, None):
        return _changes(data, "", source)
    config: dict[str, Any] = _as_null(data)
    if isinstance(data.get("cases"), dict):
        config["cases"] = _changes(data["cases"], "cases.", source)
    return config


def _as_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_null(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_null(item) for item in value]
    return None if value is EMPTY else value


def _changes(keys: dict[str, Any], prefix: str, source: str) -> dict[str, Any]:
    """Return only the keys that have a value. A section that holds only empty keys is left out too."""
    changes: dict[str, Any] = {}
    for key, value in keys.items():
        *above, name = f"{prefix}{key}".split(".")
        section = above[-1] if above else ""
        is_entry = section in ("groups", "cases") or prefix in ("groups.", "cases.")
        if value is EMPTY and is_entry:
            changes[key] = {}  # The name alone is enough to add a group or a case.
        elif value is EMPTY:
            if name.removesuffix("+") not in _SECTIONS and section != "schemes":
                logger.warning(
                    "%s: %s: it is empty, and changes nothing. Give a value, or null to remove one.",
                    source,
                    prefix + key,
                )
        elif isinstance(value, dict) and value:
            inner = _changes(value, f"{prefix}{key}.", source)
            if inner or is_entry:
                changes[key] = inner
        else:
            changes[key] = _as_null(value)
    return changes

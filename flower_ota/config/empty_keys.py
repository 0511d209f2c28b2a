"""Keys that a file names without a value, such as a section whose only line is commented out.

YAML reads these as null. In a case, and in a config that extends another, null removes what was set before.
So there an empty key changes nothing, and only a written `null` removes anything.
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

# The keys that hold further lines, and not one value.
_SECTIONS = {
    key.name
    for kind in (Experiment, Network, Radio, Channel, Group, Scheme)
    for key in fields(kind)
    if key.default_factory is not MISSING
}


def without_empty_keys(data: dict[str, Any], source: str) -> dict[str, Any]:
    """Return a file's keys with each `EMPTY` left out where it would change a setting, and else as None."""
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
    """Return the keys that have a value. A section of empty keys is itself empty."""
    changes: dict[str, Any] = {}
    for key, value in keys.items():
        *above, name = f"{prefix}{key}".split(".")
        section = above[-1] if above else ""
        is_entry = section in ("groups", "cases") or prefix in ("groups.", "cases.")
        if value is EMPTY and is_entry:
            changes[key] = {}  # its name alone adds a group or a case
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

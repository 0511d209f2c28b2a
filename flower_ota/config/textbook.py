"""The default size of the network under a textbook channel.

The textbook channels, `awgn` and `iid`, have no geometry or path loss. Their network is one access point with
one antenna, and not the paper's network, unless the config gives other sizes.
"""

from typing import Any

from flower_ota.channel.models.settings import TEXTBOOK
from flower_ota.config.overrides import as_mapping

ONE_ANTENNA = {"aps": 1, "ap_antennas": 1}


def is_textbook(model: object) -> bool:
    """Tell whether a value of `channel.model`, as the user has written it, names a textbook channel."""
    return isinstance(model, str) and model.strip().lower() in TEXTBOOK


def _model(changes: dict[str, Any]) -> Any:
    return changes.get("channel.model", as_mapping(changes.get("channel")).get("model"))


def _sized(keys: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a config or a case with `network.aps` and `network.ap_antennas` defaulting to 1.

    A size that the outer `network` section, `given`, already sets is left alone.
    """
    missing = {key: 1 for key in ONE_ANTENNA if key not in given and f"network.{key}" not in keys}
    network = keys.get("network") or {}
    return keys | {"network": missing | network} if isinstance(network, dict) else keys


def with_default_sizes(data: dict[str, Any]) -> dict[str, Any]:
    """Return the config with the default sizes added to it, or to its cases with a textbook channel."""
    sweep = as_mapping(data.get("sweep"))
    swept = sweep.get("channel.model")
    if all(map(is_textbook, swept if isinstance(swept, list) and swept else [_model(data)])):
        return _sized(data, {})
    if not isinstance(data.get("cases"), dict):
        return data
    network = as_mapping(data.get("network"))
    cases = {
        name: _sized(keys, network) if is_textbook(_model(as_mapping(keys))) else keys
        for name, keys in data["cases"].items()
    }
    return data | {"cases": cases}

"""Building the schemes of a config from the presets, and applying `scheme_overrides` to them.

A scheme is one way to aggregate the devices' uploads. A preset is a named scheme from configs/schemes.yaml.
Every scheme of a config starts from a preset, which is called its base, and may change any of its keys.
"""

import functools
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from flower_ota.channel.checks import InputError, choice
from flower_ota.channel.design.pieces import OPTIMISERS
from flower_ota.channel.scheme import TRAINING_KEYS, Scheme
from flower_ota.config.convert import build, convert
from flower_ota.config.reader import read_file, spelling
from flower_ota.config.shipped import CONFIGS


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    """Return the keys that each preset sets, by the preset's name."""
    return read_file(CONFIGS / "schemes.yaml")


def preset(name: str, /, **changes: Any) -> Scheme:
    """Return one of the schemes that come with the package, with any of its keys changed.

    For example, `preset("level3", payload="update")` is the paper's Level 3 receiver with devices that send
    their updates instead of their models.

    Args:
        name: The name of the preset, such as `error-free`, `level3` or `level3-balanced`.
            docs/configuration.md lists them all.
        **changes: Keys of `Scheme`, with the values that replace the preset's.

    Returns:
        The scheme, which `AirComp`, `over_the_air` and `Experiment` take.

    Raises:
        InputError: If the name or a key is unknown, or if the changed scheme is not valid.
    """
    return build(Scheme, presets()[choice("scheme", name, presets())] | changes)


def scheme_of(keys: Mapping[str, Any]) -> Scheme:
    """Return the scheme for a mapping that is written like an entry of `schemes`. It needs no `name`."""
    changes = dict(keys)
    name = str(changes.pop("name", ""))
    base = changes.pop("base", None) or (name if name.lower() in presets() else "level3")
    return build(Scheme, presets()[choice("scheme.base", str(base), presets())] | changes, "scheme.")


def entry_name(entry: Any) -> str:
    """Return the name of an entry of a config's `schemes`, before it is checked."""
    if isinstance(entry, dict):
        return spelling(entry.get("name"))
    name = spelling(entry).strip().lower().replace("_", "-")
    return name if name in presets() else spelling(entry)


def build_schemes(entries: Any) -> dict[str, Scheme]:
    """Return the schemes of a config's list, by name.

    Each entry is the name of a preset, or a mapping with a `name`, an optional `base` and the keys to change.
    """
    schemes: dict[str, Scheme] = {}
    for index, entry in enumerate(
        convert(list[Any], [entries] if isinstance(entries, str) else entries, "schemes")
    ):
        if isinstance(entry, dict):
            keys = dict(entry)
            if keys.get("name") in (None, ""):
                raise InputError(
                    f"schemes[{index}]: it has no name. Write {{name: mine, base: level3, ...}}."
                )
            name = convert(str, keys.pop("name"), f"schemes[{index}].name")
            base = keys.pop("base", None) or (name if name.lower() in presets() else "level3")
            base = choice(f"schemes.{name}.base", spelling(base), presets())
        else:
            keys = {}
            name = base = choice("schemes", spelling(entry), presets())
        if name in schemes:
            raise InputError(f"schemes: '{name}' comes twice. Keep one, or give each its own name.")
        schemes[name] = build(Scheme, presets()[base] | keys, f"schemes.{name}.")
    return schemes


def with_overrides(name: str, scheme: Scheme, overrides: dict[str, Any]) -> Scheme:
    """Return the scheme with those keys of `scheme_overrides` that apply to it.

    One override can make another apply, so they are tried repeatedly. `name` is the scheme's name, for
    errors.
    """
    waiting = dict(overrides)
    while applying := {key: waiting.pop(key) for key in list(waiting) if applies(scheme, key, waiting[key])}:
        try:
            scheme = build(Scheme, _merged(asdict(scheme), applying), "scheme_overrides.")
        except InputError as error:
            raise InputError(f"{error} (In the scheme '{name}'.)") from None
    return scheme


def _merged(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    return keys | changes | {"options": keys["options"] | changes.get("options", {})}


def nearest_preset(scheme: Scheme) -> Scheme:
    """Return the preset from which a scheme differs in the fewest keys.

    A `Scheme` does not remember its base, so this is used to tell inherited values from the user's own.
    """

    def differences(other: Scheme) -> int:
        return sum(getattr(scheme, key.name) != getattr(other, key.name) for key in fields(Scheme))

    return min(map(preset, presets()), key=differences)


def applies(scheme: Scheme, key: str, value: Any) -> bool:
    """Tell whether a key of `scheme_overrides`, with this value, applies to the scheme."""
    if key in scheme.idle_keys() or not (scheme.has_radio or key in TRAINING_KEYS):
        return False
    # Signs, `keep` and aggregators all work on updates, so such schemes cannot switch to sending models.
    if key == "payload":
        needs_updates = scheme.keep < 1 or scheme.aggregator is not None
        return scheme.payload != "sign" and not (needs_updates and str(value).lower() == "model")
    if key == "combiner":
        return str(value).lower() == "mmse" or (str(value).lower() == "lsfd") != scheme.level.is_central
    # A scheme that does not optimise, such as level3-no-tco, is defined by its solver and so keeps it.
    return key != "solver" or scheme.power_control in OPTIMISERS

"""Converting a config's plain values into the dataclasses that hold the settings.

Plain values are what a YAML file gives: dicts, lists, text, numbers, booleans and None. The type hints of a
dataclass's fields decide how each value is converted. Every error names the full dotted key.
"""

import functools
import types
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from flower_ota.channel.checks import Function, InputError, is_own_code, suggestion
from flower_ota.config.placeholders import placeholders_in
from flower_ota.config.reader import Spelled, SpelledInteger, spelling

Settings = TypeVar("Settings")

_SWITCHES = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
_NAMES = {int: "a whole number", float: "a number, without its unit", str: "text", bool: "true or false"}


@functools.cache
def _hints(kind: type) -> dict[str, Any]:
    """Return the type hint of each field of a dataclass, leaving out the marker `_: KW_ONLY`."""
    hints = get_type_hints(kind)
    return {key.name: hints[key.name] for key in fields(kind)}


def convert_keys(kind: type, data: Any, prefix: str) -> dict[str, Any]:
    """Return `data` with each value converted to the type of the dataclass field that its key names."""
    hints = _hints(kind)
    given = convert(dict[str, Any], data, prefix.removesuffix("."))
    for key in given:
        if key not in hints:
            raise InputError(f"{prefix}{key}: this key is not known. {_hint_for(key, hints)}")
    return {key: convert(hints[key], value, prefix + key) for key, value in given.items()}


def _hint_for(key: str, hints: dict[str, Any]) -> str:
    """Return a suggestion for an unknown key: the section in which it belongs, or else a similar key."""
    for name, hint in sorted(hints.items(), key=lambda item: get_origin(item[1]) is dict):
        inner = get_args(hint)[1] if get_origin(hint) is dict else hint
        if isinstance(inner, type) and is_dataclass(inner) and key in _hints(inner):
            return f"Did you mean '{name if inner is hint else name.removesuffix('s') + '_overrides'}.{key}'?"
    return suggestion(key, hints)


def build(kind: type[Settings], data: Any, prefix: str = "") -> Settings:
    """Return an instance of the dataclass `kind`, built from the plain values in `data`.

    `prefix` is the place of those values in the config, such as `radio.`, and is put in front of each error.
    """
    for placeholder, place in placeholders_in(data).items():
        key = prefix + ".".join(map(str, place))
        raise InputError(
            f"{key}: the placeholder '{placeholder}' is filled in only in a config. Write the value itself."
        )
    values = unspelled(convert_keys(kind, data, prefix))
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def convert(hint: Any, value: Any, key: str) -> Any:
    """Return `value` converted to the type `hint`, or raise an `InputError` that names `key`."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return value
    if origin is types.UnionType:
        if (value is None and types.NoneType in arguments) or (_is_code(value) and Function in arguments):
            return value
        # A key that takes both types tells them apart. For `participants`, 1 is one device and 1.0 is all.
        if int in arguments and float in arguments and not isinstance(value, list):
            return convert(int if isinstance(value, int) else float, value, key)
        lists = [option for option in arguments if get_origin(option) is list]
        return convert(lists[0] if lists and isinstance(value, list) else arguments[0], value, key)
    if isinstance(hint, type) and is_dataclass(hint):
        return value if isinstance(value, hint) else build(hint, value, f"{key}.")
    if origin is dict and isinstance(value, dict | None):
        return {name: convert(arguments[1], item, f"{key}.{name}") for name, item in (value or {}).items()}
    if origin is list and isinstance(value, list):
        return [convert(arguments[0], item, f"{key}[{index}]") for index, item in enumerate(value)]
    converted = _scalar(hint, value)
    if converted is None:
        wanted = {list: "a list in [ ]", dict: "`key: value` pairs"}.get(origin) or _NAMES[hint]
        wanted += ", or from Python a function" * (key.endswith(".task") and hint is str)
        found = "it is empty" if value is None else f"{value!r:.60} has the wrong type"
        raise InputError(f"{key}: {found}. Give {wanted}.")
    return converted


def _is_code(value: Any) -> bool:
    return is_own_code(value) and not isinstance(value, str)


def _scalar(hint: Any, value: Any) -> Any:
    """Return `value` as a bool, str, int or float, as `hint` asks, or None if it cannot be converted."""
    if isinstance(value, bool):
        return value if hint is bool else None
    if hint is bool:
        return _SWITCHES.get(value.lower()) if isinstance(value, str) else None
    if hint is str:
        return spelling(value) if isinstance(value, str | int | float) else None
    if hint in (int, float) and isinstance(value, str):
        try:
            above, slash, below = value.partition("/")
            value = float(above) / (float(below) if slash else 1)
        except (ValueError, ZeroDivisionError):
            return None
    if hint is int and isinstance(value, int | float):
        return int(value) if isinstance(value, int) or value.is_integer() else None
    return float(value) if hint is float and isinstance(value, int | float) else None


def unspelled(value: Any) -> Any:
    """Return `value` with ordinary numbers in place of those that remember their text (see `Spelled`)."""
    if isinstance(value, dict):
        return {key: unspelled(item) for key, item in value.items()}
    if isinstance(value, Spelled | SpelledInteger):
        return float(value) if isinstance(value, float) else int(value)
    return [unspelled(item) for item in value] if isinstance(value, list) else value

"""Reading YAML in whichever encoding an editor has saved it, and refusing what could be misread.

Unquoted values follow YAML 1.2, so `1e-10` is a number and `no` is text. Keys are always text. Ambiguous
numbers such as `0,005` and `010` are refused, and so are duplicate keys.
"""

import codecs
import logging
import re
from pathlib import Path
from typing import Any

import yaml

from flower_ota.channel.checks import InputError
from flower_ota.config.placeholders import text_or_placeholder

logger = logging.getLogger("flower_ota")

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 1_000_000, 20, 100_000

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_COMMA = "Write decimals with a point (0.005, not 0,005), and thousands with no separator."

# A caller can ask for this marker as the value of a key with nothing after it, to tell such a key from a
# written `null`.
EMPTY = object()


class Spelled(float):
    """A float that remembers how it was written, so that a name such as 1.10 does not become 1.1."""

    text = ""


class SpelledInteger(int):
    """An integer that remembers how it was written, such as +3."""

    text = ""


def spelling(value: object) -> str:
    """Return a value as text. A number from a config is spelled exactly as it was written."""
    return value.text if isinstance(value, Spelled | SpelledInteger) else str(value)


def read_file(path: Path, empty: object = None) -> dict[str, Any]:
    """Return the mapping that a YAML file holds. A key with nothing after it gets the value `empty`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Name a YAML file.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path}: it is larger than the limit of {MAX_BYTES:,} bytes. Check that this file is the config."
        )
    return read_mapping(decode(raw, path), str(path), empty)


def read_mapping(text: str, source: str, empty: object = None) -> dict[str, Any]:
    """Return the mapping in a config's text."""
    data = read_text(text, source, empty)
    if not isinstance(data, dict):
        raise InputError(f"{source}: it holds no `key: value` lines. Start from a shipped config.")
    return data


def decode(raw: bytes, path: Path) -> str:
    """Return a file's text, in whichever encoding an editor or a spreadsheet has saved it."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        logger.warning("%s: it is not UTF-8, and is read as Windows-1252. Save it as UTF-8 to be sure.", path)
        return raw.decode("cp1252", errors="replace")


def read_text(text: str, source: str, empty: object = None) -> Any:
    """Return the value that YAML `text` holds. Errors begin with `source`."""
    lines = re.split(r"\r\n?|\n", text.replace("\N{NO-BREAK SPACE}", " ").removesuffix("\x1a"))
    text = "\n".join(line.rstrip(" \t") for line in lines)
    try:
        depth = 0
        for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            _check_limits(source, depth, count)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        mend = "Check indentation, colons and brackets."
        if "\\t" in str(error):
            mend = "Indent with spaces, not tabs."
        elif re.search(r"^\s*```", text, re.MULTILINE):
            mend = "Delete the lines of Markdown's fence around the code, which start with ```."
        elif error.problem_mark and text[: error.problem_mark.index + 1].endswith("${"):
            mend = 'Inside { } or [ ], put quotes round it, as in "${rounds}".'
        raise InputError(f"{source}{line}: this is not valid YAML ({error.problem}). {mend}") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: it holds characters that are not text. Save it as UTF-8.") from None
    return None if root is None else _Walk(source, empty).value(root, 0)


def _check_limits(source: str, depth: int, count: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{source}: it is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")
    if count > MAX_VALUES:
        raise InputError(f"{source}: it expands to more than the limit of {MAX_VALUES:,} values. Shorten it.")


class _Walk:
    """Turns PyYAML's nodes into plain values, and counts them so that aliases cannot expand without limit."""

    def __init__(self, source: str, empty: object) -> None:
        self._source = source
        self._empty = empty
        self._count = 0

    def _error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self._source}, line {node.start_mark.line + 1}: {message}")

    def value(self, node: yaml.Node, depth: int) -> Any:
        self._count += 1
        _check_limits(self._source, depth, self._count)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        text = self._text(node)
        if getattr(node, "style", None) is not None:
            return text_or_placeholder(text)
        number = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
        if re.fullmatch(r"[-+]?0[0-9]+", number):
            raise self._error(
                node, f"'{text}' is ambiguous: it has a leading zero, or follows a comma. {_COMMA}"
            )
        if re.fullmatch(r"[-+]?[0-9]+,[0-9,.]+([eE][-+]?[0-9]+)?", number):
            raise self._error(node, f"'{text}' is ambiguous because of its comma. {_COMMA} Lists need [ ].")
        if not _FLOAT.fullmatch(number):
            return _WORDS.get(text.lower(), text_or_placeholder(text))
        spelled = SpelledInteger(number) if _INTEGER.fullmatch(number) else Spelled(number)
        spelled.text = text
        return spelled

    def _text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise self._error(node, "a key must be plain text. Remove its brackets.")
        return str(node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, value = self._text(key_node), self.value(value_node, depth)
            if "${" in key:
                raise self._error(
                    key_node,
                    f"the key '{key}' has a placeholder. Only values are filled in, so write the key itself.",
                )
            if key == "<<":
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        raise self._error(
                            key_node,
                            "`<<` can merge only mappings. Give it the alias of a mapping, as in `<<: "
                            "*name`.",
                        )
                    merged = other | merged
            elif key in own:
                raise self._error(key_node, f"the key '{key}' comes twice. Keep one.")
            elif value is None and _FLOAT.fullmatch(key):
                raise self._error(key_node, f"'{key}' stands alone after a comma. {_COMMA}")
            elif value is None and value_node.value == "":
                own[key] = self._empty
            else:
                own[key] = value
        return merged | own

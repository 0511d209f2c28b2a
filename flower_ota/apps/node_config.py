"""Reading from a node's config which devices it hosts. The devices of all groups are numbered from 0."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping

from flower_ota.channel.checks import InputError

_MOST_DEVICES = 1_000_000


def hosted_devices(node_config: Mapping[str, object], total: int) -> list[int]:
    """Return the numbers of the devices that a node hosts, in a job with `total` devices.

    The config either lists them, as in `devices="0-9,12"`, or has `partition-id` i and `num-partitions` n,
    which mean the devices i, i + n, i + 2n and so on. A list is not checked against `total`.
    """
    if "devices" not in node_config:
        index, count = node_config.get("partition-id"), node_config.get("num-partitions")
        if not (isinstance(index, int) and isinstance(count, int) and 0 <= index < count):
            raise InputError(
                "node config: it names no devices. Give devices='0-9', or partition-id and num-partitions."
            )
        return list(range(index, total, count))
    text, devices = str(node_config["devices"]), list[int]()
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        run = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not run or len(devices) + len(run) > _MOST_DEVICES:
            raise InputError(f"node config: devices='{text}' cannot be read. Write ranges such as '0-9,12'.")
        devices += run
    if twice := [device for device, count in Counter(devices).items() if count > 1]:
        raise InputError(f"node config: devices='{text}' names {spell(twice)} twice. Name each device once.")
    return devices


def spell(devices: Iterable[int]) -> str:
    """Return device numbers as ranges, such as `0-9,12`."""
    runs = itertools.groupby(enumerate(sorted(set(devices))), lambda pair: pair[1] - pair[0])
    spans = ([device for _, device in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)

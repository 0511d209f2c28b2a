"""A group's key `compute`, which says how fast its devices train and how much power that takes."""

import csv
from dataclasses import dataclass
from pathlib import Path

from flower_ota.channel.checks import InputError, within

_KEY = "seconds_per_sample"


@dataclass(frozen=True)
class Compute:
    """The processors of a group's devices, from which the simulated time and energy of training follow.

    In round r, device k trains for

        t_k = n_k · c_k · exp(spread·z_k + jitter·z_kr)

    simulated seconds, where n_k is the number of samples that it processes. The standard normal z_k is drawn
    once in a trial, and z_kr once in each round.

    Attributes:
        seconds_per_sample: The time c_k to train on one sample, in seconds. Give one number for all devices,
            or a list with one for each device. A config may also name a CSV file that holds the list.
        spread: The standard deviation of the natural logarithm of the time, from device to device.
        jitter: The standard deviation of the natural logarithm of a device's time, from round to round.
        watts: The power that a device consumes while it trains, in watts.
    """

    seconds_per_sample: float | list[float] = 0.0
    spread: float = 0.0
    jitter: float = 0.0
    watts: float = 0.0

    def __post_init__(self) -> None:
        times = self.seconds_per_sample
        for seconds in times if isinstance(times, list) else [times]:
            within(_KEY, seconds, 0, 1e6)
        within("spread", self.spread, 0, 10)
        within("jitter", self.jitter, 0, 10)
        within("watts", self.watts, 0, 1e6)

    @property
    def takes_time(self) -> bool:
        """Whether at least one device needs simulated time to train."""
        times = self.seconds_per_sample
        return any(times) if isinstance(times, list) else times > 0

    def check_devices(self, devices: int) -> None:
        """Refuse a list of times that does not have one entry for each of the group's `devices`."""
        times = self.seconds_per_sample
        if isinstance(times, list) and len(times) != devices:
            raise InputError(
                f"compute.{_KEY}: {len(times)} values are given for {devices} devices. "
                "Give one number, or one for each device."
            )


def names_a_file(key: str, value: object) -> bool:
    """Tell whether `key` is `seconds_per_sample` and its value is a file name.

    Text that spells a number or a fraction, such as 1/1000, is not a file name.
    """
    return key == _KEY and isinstance(value, str) and not all(map(_is_number, value.split("/", 1)))


def read_seconds_per_sample(file: Path) -> list[float]:
    """Return each device's time for one sample, in seconds, from a CSV file.

    The file must hold one row or one column of numbers, or have a column headed `seconds_per_sample`.
    """
    try:
        with file.open(encoding="utf-8-sig", newline="") as text:
            rows = [[cell.strip() for cell in row] for row in csv.reader(text) if "".join(row).strip()]
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(
            f"compute.{_KEY}: {file} cannot be read ({error}). Give a number without its unit, a list, or a "
            "CSV file."
        ) from None

    if rows and _KEY in rows[0]:
        column = rows[0].index(_KEY)
        cells = [row[column] if column < len(row) else "" for row in rows[1:]]
    elif len(rows) == 1 or all(len(row) == 1 for row in rows):
        cells = [cell for row in rows for cell in row]
    else:
        raise InputError(f"compute.{_KEY}: {file} has several columns. Give one of them the heading {_KEY}.")
    for cell in cells:
        if not _is_number(cell):
            raise InputError(
                f"compute.{_KEY}: {file} holds '{cell}', which is not a number. Give one number for each "
                f"device, under no heading or under {_KEY}."
            )
    return [float(cell) for cell in cells]


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True

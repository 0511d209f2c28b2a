"""A group's key `compute`: how fast its devices train, and what power that takes."""

import csv
from dataclasses import dataclass
from pathlib import Path

from flower_ota.channel.checks import InputError, within

_KEY = "seconds_per_sample"


@dataclass(frozen=True)
class Compute:
    """The devices' processors. In round r, device k trains for

        t_k = n_k · c_k · exp(spread·z_k + jitter·z_kr)

    simulated seconds, where n_k is the number of samples that it processes. The standard normal z_k is drawn
    once in a trial, and z_kr once in each round.

    Attributes:
        seconds_per_sample: The time c for one sample: one number, or one for each device.
        spread: The standard deviation of the logarithm of the time, from device to device.
        jitter: The same from round to round.
        watts: The power that a device takes while it trains.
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
        """Whether any device needs any time."""
        times = self.seconds_per_sample
        return any(times) if isinstance(times, list) else times > 0

    def check_devices(self, devices: int) -> None:
        """Refuse a list of times that is not as long as the group."""
        times = self.seconds_per_sample
        if isinstance(times, list) and len(times) != devices:
            raise InputError(
                f"compute.{_KEY}: {len(times)} values are given for {devices} devices. "
                "Give one number, or one for each device."
            )


def names_a_file(key: str, value: object) -> bool:
    """Tell whether a config's value is the name of a file of times, and not a number such as 1/1000."""
    return key == _KEY and isinstance(value, str) and not all(map(_is_number, value.split("/", 1)))


def read_seconds_per_sample(file: Path) -> list[float]:
    """Return the devices' times from a CSV file.

    It has one row or one column of numbers, or else a column with the heading `seconds_per_sample`.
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

"""An array in a file, known by its shape before any of its numbers is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.machine import memory_limit_below

# A complex double, and the copies that are alive while it is put in order.
BYTES_AN_ENTRY = 3 * 16


@dataclass(frozen=True)
class Stored:
    """One array of a file.

    Attributes:
        shape: In the order of the program that wrote it.
        kind: As in NumPy's `dtype.kind`.
        load: Reads it, with no check of its size. The message of its `InputError` follows the array's name.
        form: `plain`, `sparse`, `cells`, or `plain HDF5` inside a .mat file.
        fault: Why it is no array of numbers, where more can be said than that.
        is_packed: Whether `load` scales the stored numbers, as netCDF's attributes ask.
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], AnyArray]
    form: str = "plain"
    fault: str = "not numeric"
    is_packed: bool = False

    @classmethod
    def of(cls, array: AnyArray) -> "Stored":
        """Return one that has been read already."""
        return cls(array.shape, array.dtype.kind, lambda: array)

    @classmethod
    def other(cls, fault: str = "not numeric") -> "Stored":
        """Return something that is no array of numbers."""
        return cls((), "O", lambda: np.array(None), fault=fault)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers or truth values."""
        return self.kind in "biufc"

    def read(self, name: str) -> AnyArray:
        """Return the numbers, if there is room for them."""
        require_room(f"{name} has the shape {self.shape}", self.size * BYTES_AN_ENTRY)
        try:
            return self.load()
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        except Exception as error:  # each reader has its own errors for a damaged file
            raise InputError(f"{name} cannot be read ({error}). Save the file again.") from None


def require_room(what: str, needed: float) -> None:
    """Refuse what would not fit in memory. A compressed file can be far smaller than its arrays."""
    if limit := memory_limit_below(needed):
        raise InputError(
            f"{what}, and needs about {needed / 1e9:,.1f} GB of memory, where {limit}. Save a part of it."
        )


def gathered(shape: tuple[int, ...], cells: Sequence[Stored]) -> Stored:
    """Return cells, given row by row, as one array: their axes longer than 1, then their contents'."""

    def place(index: int) -> str:
        return "{" + ",".join(str(each + 1) for each in np.unravel_index(index, shape)) + "}"

    if not any(cell.is_numeric and cell.size for cell in cells):
        return Stored.other()
    for index, cell in enumerate(cells):
        if not cell.is_numeric or not cell.size:
            return Stored.other(f"its cell {place(index)} holds no numbers, where a dead link needs zeros")
        if cell.shape != cells[0].shape:
            return Stored.other(
                f"its cells differ: {place(0)} is {cells[0].shape}, {place(index)} is {cell.shape}"
            )
    whole = (*(length for length in shape if length > 1), *cells[0].shape)
    kind = "c" if any(cell.kind == "c" for cell in cells) else "f"
    return Stored(whole, kind, lambda: np.stack([cell.load() for cell in cells]).reshape(whole), "cells")


def is_asked_for(name: str, wanted: str | None) -> bool:
    """Tell whether the wanted array may be this one, or one of its fields."""
    return wanted is None or f"{wanted}.".startswith(f"{name}.")

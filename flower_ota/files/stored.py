"""`Stored`, which describes an array in a file by its shape and type before its numbers are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.machine import memory_limit_below

# An entry takes 16 bytes as a complex double, and up to three copies exist while the axes are reordered.
BYTES_AN_ENTRY = 3 * 16


@dataclass(frozen=True)
class Stored:
    """One array of a file, whose numbers are read only on demand.

    Attributes:
        shape: The shape, with the axes in the order of the program that wrote the file.
        kind: The kind of its entries, as in NumPy's `dtype.kind`.
        load: A function that reads the numbers without checking the memory. If it raises an `InputError`, the
            message is written to follow the array's name.
        form: How it is stored: `plain`, `sparse`, `cells` for a MATLAB cell array, or `plain HDF5` for a .mat
            file that MATLAB did not write.
        fault: Why it cannot be used, if it is not an array of numbers.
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
        """Return the description of an array that is already in memory."""
        return cls(array.shape, array.dtype.kind, lambda: array)

    @classmethod
    def other(cls, fault: str = "not numeric") -> "Stored":
        """Return the description of an item that cannot be used as numbers, with `fault` as the reason."""
        return cls((), "O", lambda: np.array(None), fault=fault)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        """Whether the array holds numbers or booleans."""
        return self.kind in "biufc"

    def read(self, name: str) -> AnyArray:
        """Return the array's numbers if they fit in memory. Errors begin with `name`."""
        require_room(f"{name} has the shape {self.shape}", self.size * BYTES_AN_ENTRY)
        try:
            return self.load()
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        except Exception as error:  # Each library raises its own kinds of errors for a damaged file.
            raise InputError(f"{name} cannot be read ({error}). Save the file again.") from None


def require_room(what: str, needed: float) -> None:
    """Refuse to read something that needs more bytes of memory than this process may use.

    A compressed file can be far smaller than its arrays. `what` is the clause with which the error begins.
    """
    if limit := memory_limit_below(needed):
        raise InputError(
            f"{what}, and needs about {needed / 1e9:,.1f} GB of memory, but {limit}. Save a smaller part of "
            "it."
        )


def gathered(shape: tuple[int, ...], cells: Sequence[Stored]) -> Stored:
    """Return a MATLAB cell array as one array, or as an unusable item if its cells cannot be stacked.

    The result has the cell array's own axes that are longer than 1, followed by the axes of a cell's
    contents. `shape` is the shape of the cell array, and `cells` lists its cells in row-major order.
    """

    def place(index: int) -> str:
        return "{" + ",".join(str(each + 1) for each in np.unravel_index(index, shape)) + "}"

    if not any(cell.is_numeric and cell.size for cell in cells):
        return Stored.other()
    for index, cell in enumerate(cells):
        if not cell.is_numeric or not cell.size:
            return Stored.other(
                f"its cell {place(index)} holds no numbers; fill it with zeros if that link has no signal"
            )
        if cell.shape != cells[0].shape:
            return Stored.other(
                f"its cells differ: {place(0)} is {cells[0].shape}, {place(index)} is {cell.shape}"
            )
    whole = (*(length for length in shape if length > 1), *cells[0].shape)
    kind = "c" if any(cell.kind == "c" for cell in cells) else "f"
    return Stored(whole, kind, lambda: np.stack([cell.load() for cell in cells]).reshape(whole), "cells")


def is_asked_for(name: str, wanted: str | None) -> bool:
    """Tell whether `wanted` is the item `name` or one of its fields. None stands for any item."""
    return wanted is None or f"{wanted}.".startswith(f"{name}.")

"""One look for all figures: IEEE column widths, and one colour-blind-safe style for each scheme."""

import contextlib
import io
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from flower_ota.channel.design.pieces import OPTIMISERS
from flower_ota.channel.scheme import Scheme
from flower_ota.config.schemes import preset
from flower_ota.report.labels import font_families
from flower_ota.results.files import atomic

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16

Style = dict[str, Any]
Look = tuple[str, str, str]  # colour, marker and dashes

# The palette of Okabe and Ito. Markers and dashes tell schemes apart without colour too.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip

# No two have the same colour and dashes, since small markers alone do not tell curves apart.
_PRESETS = {
    "error-free": ("black", "", "--"),
    "level1": (ORANGE, "v", "-"),
    "level2": (SKY, "D", "-"),
    "level3": (BLUE, "o", "-"),
    "cellular": (VERMILION, "s", "-"),
    "level3-no-tco": (BLUE, "x", ":"),
    "cellular-no-tco": (VERMILION, "+", ":"),
    "level2-plus": (SKY, "*", "-."),
    "level3-plus": (GREEN, "^", "-"),
    "cellular-plus": (PURPLE, "D", "--"),
    "level3-unbiased": (SKY, "8", "--"),
    "level2-balanced": (PURPLE, "d", ":"),
    "level3-balanced": (PURPLE, "*", "-"),
    "cellular-balanced": (ORANGE, "h", "-."),
    "level1-lsfd": (ORANGE, "<", ":"),
    "maximum-ratio": (GREY, "P", ":"),
    "user-centric": (GREEN, "p", "--"),
    "zero-forcing": (GREY, "X", "-."),
    "level3-perfect-csi": ("black", ".", ":"),
    "truncated-inversion": (VERMILION, "v", "--"),
    "uniform-forcing": (ORANGE, "s", "--"),
    "one-bit": (GREY, "x", "-"),
    "blind": (SKY, "P", ":"),
    "digital": (GREEN, "D", ":"),
    "digital-rotated": (GREEN, "s", "-."),
    "level3-crowd": (BLUE, "^", "-."),
}
_COLOURS = (VERMILION, ORANGE, PURPLE, SKY, GREY, GREEN, BLUE)
_MARKERS = "><hdH^vsopP*X"

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markerfacecolor": "none",
    "lines.markeredgewidth": 0.8,
    "axes.grid": True,
    "axes.linewidth": 0.6,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "axes.axisbelow": True,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "text.parse_math": False,  # a $ in a name stays a $
    "text.usetex": False,
}


def scheme_styles(
    schemes: Mapping[str, Scheme], chosen: Mapping[str, Look] | None = None
) -> dict[str, Style]:
    """Give each scheme its `chosen` look, that of the preset that it is if that is free, or a spare one."""

    def essence(scheme: Scheme) -> Scheme:
        solver = "auto" if scheme.power_control in OPTIMISERS else scheme.solver
        return replace(scheme, solver=solver, tolerance=None, max_iterations=500, max_power_dbm=None)

    # A scheme may hold a list, such as its `participants`, and so cannot be the key of a dict.
    free = {name: essence(preset(name)) for name in _PRESETS if name not in schemes}

    def take_free_look(scheme: Scheme) -> Look | None:
        wanted = essence(scheme)
        same = [name for name, other in free.items() if other == wanted]
        for name in same:
            del free[name]
        return _PRESETS[same[-1]] if same else None

    looks = {name: _PRESETS.get(name) or take_free_look(each) for name, each in schemes.items()}
    looks |= chosen or {}
    styles = {}
    for name, scheme in schemes.items():
        look = looks[name] = looks[name] or _spare([each for each in looks.values() if each])
        styles[name] = dict(zip(("color", "marker", "linestyle"), look, strict=True))
        if scheme.label:
            styles[name]["label"] = scheme.label
    return styles


def _spare(taken: list[Look]) -> Look:
    """Return the look that is least like those that are taken."""

    def likeness(look: Look) -> list[int]:
        same = [sum(other[part] == look[part] for other in taken) for part in range(3)]
        same_line = sum(other[::2] == look[::2] for other in taken)
        return [taken.count(look), same_line, *same]

    return min(itertools.product(_COLOURS, _MARKERS, ("--", ":", "-.", "-")), key=likeness)


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Figures must be both made and saved inside this."""
    with mpl.rc_context(_SETTINGS | {"font.family": font_families()}):
        yield


@dataclass(frozen=True)
class Picture:
    """A saved figure, as the report shows it."""

    caption: str
    png: bytes
    inches: float


def save(figure: Figure, path: Path, caption: str) -> Picture:
    """Write a figure as `path`.png and `path`.pdf."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=250)
    with atomic(path.with_suffix(".png")) as file:
        file.write(png.getvalue())
    with atomic(path.with_suffix(".pdf")) as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return Picture(f"{caption}{figure.get_label()}", png.getvalue(), figure.get_figwidth())

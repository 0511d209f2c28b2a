"""Gives all figures one look: IEEE column widths, and a colour-blind-safe style for each scheme."""

import contextlib
import io
import itertools
from collections import Counter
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
    "level3-reciprocal": (BLUE, "v", "--"),
    "sumcomp": (VERMILION, "d", "-."),
    "fsk-vote": (PURPLE, "X", "-."),
}
# Schemes that are no preset take their looks from these, which are ordered from strong to faint.
_COLOURS = (VERMILION, GREEN, BLUE, PURPLE, ORANGE, SKY, GREY)
_MARKERS = "Ds^ovP><hdHp*X"
_DASHES = ("-", "--", "-.", ":")
_OWN_LINE_WIDTH = 1.8

FONTS = ("sans", "serif")
# These are read when a figure is saved, and not when it is made.
_FILE_SETTINGS: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}  # IEEE refuses Type 3 fonts.
# Times has smaller letters than DejaVu Sans at the same size. IEEE sets its captions in 8 points.
_SERIF_SETTINGS: dict[Any, Any] = {
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}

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
    "text.parse_math": False,  # a $ in a name stays a $
    "text.usetex": False,
}


def _identity(scheme: Scheme) -> Scheme:
    """Return a scheme without the settings that only tune it, so that it can be compared with a preset."""
    solver = "auto" if scheme.power_control in OPTIMISERS else scheme.solver
    return replace(scheme, solver=solver, tolerance=None, max_iterations=500, max_power_dbm=None)


def scheme_styles(
    schemes: Mapping[str, Scheme], chosen: Mapping[str, Look] | None = None
) -> dict[str, Style]:
    """Return the Matplotlib keywords with which each scheme is drawn.

    A scheme has the look that is `chosen` for it. Otherwise it has the look of the preset whose name or
    settings it has, unless another scheme has taken that. The rest get the looks that differ most from those
    in use. A scheme that equals no preset is the user's own, and gets a thick line and filled markers.
    """
    identities = {name: _identity(preset(name)) for name in _PRESETS}
    free = [name for name in _PRESETS if name not in schemes]
    looks = {name: _PRESETS[name] for name in schemes if name in _PRESETS}
    own = []
    for name, scheme in schemes.items():
        if name in _PRESETS:
            continue
        identity = _identity(scheme)
        equal = [other for other in _PRESETS if identities[other] == identity]
        if not equal:
            own.append(name)
        elif available := [other for other in equal if other in free]:
            looks[name] = _PRESETS[available[-1]]
            free = [other for other in free if other not in equal]
    looks |= chosen or {}

    styles = {}
    for name, scheme in schemes.items():
        if name not in looks:
            looks[name] = _spare_look(list(looks.values()))
        style: Style = dict(zip(("color", "marker", "linestyle"), looks[name], strict=True))
        if name in own:
            style |= {"linewidth": _OWN_LINE_WIDTH, "markerfacecolor": style["color"]}
        if scheme.label:
            style["label"] = scheme.label
        styles[name] = style
    return styles


def _spare_look(taken: list[Look]) -> Look:
    """Return a look whose colour and marker are used least, with a solid line unless that is ambiguous."""
    colours = Counter(colour for colour, _, _ in taken)
    markers = Counter(marker for _, marker, _ in taken)
    lines = Counter((colour, dashes) for colour, _, dashes in taken)

    def likeness(look: Look) -> tuple[int, ...]:
        colour, marker, dashes = look
        return taken.count(look), lines[colour, dashes], colours[colour], markers[marker]

    return min(itertools.product(_COLOURS, _MARKERS, _DASHES), key=likeness)


@contextlib.contextmanager
def house_style(font: str = "sans") -> Iterator[None]:
    """Apply the project's Matplotlib settings with one of the `FONTS`. Figures must be made inside this."""
    settings: dict[Any, Any] = _SETTINGS | _FILE_SETTINGS | {"font.family": font_families(font)}
    if font == "serif":
        settings |= _SERIF_SETTINGS
    with mpl.rc_context(settings):
        yield


class PaperFigure(Figure):
    """A figure that keeps fonts that publishers accept when a user saves it outside `house_style`."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save the figure as Matplotlib does, but embed its fonts as TrueType."""
        with mpl.rc_context(_FILE_SETTINGS):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure even if it has never imported pyplot."""
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=150)
        return png.getvalue()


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
    # The layout takes as long as the drawing, so the PDF keeps the one that was found for the PNG.
    with mpl.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    with atomic(path.with_suffix(".pdf")) as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return Picture(f"{caption}{figure.get_label()}", png.getvalue(), figure.get_figwidth())

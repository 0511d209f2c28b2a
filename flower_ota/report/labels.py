"""Turns names into labels that fit a figure, can be drawn, and still differ from each other."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

logger = logging.getLogger("flower_ota")

# Installed fonts of these families fill in for the letters that Matplotlib's own font lacks.
_FALLBACKS = re.compile(
    r"Noto Sans CJK (JP|SC)|Source Han Sans|WenQuanYi \w+ Hei|Droid Sans Fallback|IPA\w*Gothic|Hiragino Sans"
    r"|PingFang SC|Arial Unicode MS|Microsoft YaHei|Yu Gothic|Malgun Gothic|NanumGothic"
)


def font_families(font: str = "sans") -> list[str]:
    """Return the `sans` or `serif` font, followed by the installed fonts that fill in letters that it lacks.

    Matplotlib brings both fonts along, so figures look alike on all machines. STIX is designed to match
    Times, in which IEEE sets its text.
    """
    installed = {each.name for each in font_manager.fontManager.ttflist}
    families = ["DejaVu Sans", *sorted(filter(_FALLBACKS.fullmatch, installed))]
    return ["STIXGeneral", *families] if font == "serif" else families


def _drawable(text: str) -> str:
    """Return `text` with one ellipsis for each run of letters that no font has."""
    if text.isascii():
        return text
    files = [font_manager.findfont(font_manager.FontProperties(family=[name])) for name in font_families()]
    fonts = [font_manager.get_font(file) for file in files]
    letters = (each if any(font.get_char_index(ord(each)) for font in fonts) else "…" for each in text)
    return re.sub("…+", "…", "".join(letters))


def short(name: object, width: int = 40) -> str:
    """Return a name that is cut to `width` letters. The middle is cut, since names often differ at an end."""
    text = _drawable(" ".join(str(name).split()))
    return text if len(text) <= width else f"{text[: (width - 1) // 2]}…{text[-(width // 2) :]}"


def labels(figure: Figure, names: Iterable[object], width: int = 40) -> dict[object, str]:
    """Return a different label for each name.

    A name that cannot be drawn, or that would look like another, is numbered by its place among the names.
    A sentence that spells it out is then added to the figure's Matplotlib label, from where it reaches the
    caption.
    """
    cut = {name: short(name, width) for name in names}
    counts = Counter(cut.values())
    for number, (name, label) in enumerate(cut.items(), 1):
        if counts[label] > 1 or _drawable(str(name)) != str(name):
            cut[name] = f"[{number}] {label}"
            if (key := f" {cut[name]} is {name}.") not in str(figure.get_label()):
                figure.set_label(f"{figure.get_label()}{key}")
    return cut


@functools.cache
def is_mathematics(label: str) -> bool:
    """Tell whether a label holds a formula that can be drawn, and warn if it holds one that cannot."""
    if label.count("$") < 2:
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError as error:
        cause = " ".join(str(error).strip().splitlines()[-1].split())
        logger.warning(
            "The label %s is drawn as plain text, since Matplotlib cannot read its formula (%s).",
            label,
            cause,
        )
        return False
    return True

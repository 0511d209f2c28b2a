"""Names as labels that fit a figure, can be drawn, and still tell things apart."""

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


def font_families() -> list[str]:
    """Return the figures' font, and the installed ones to fall back on."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *sorted(filter(_FALLBACKS.fullmatch, installed))]


def _drawable(text: str) -> str:
    """Return `text` with one ellipsis for each run of letters that no font has."""
    if text.isascii():
        return text
    files = [font_manager.findfont(font_manager.FontProperties(family=[name])) for name in font_families()]
    fonts = [font_manager.get_font(file) for file in files]
    letters = (each if any(font.get_char_index(ord(each)) for font in fonts) else "…" for each in text)
    return re.sub("…+", "…", "".join(letters))


def short(name: object, width: int = 40) -> str:
    """Return a name cut to fit a label. The middle goes, since names tend to differ at an end."""
    text = _drawable(" ".join(str(name).split()))
    return text if len(text) <= width else f"{text[: (width - 1) // 2]}…{text[-(width // 2) :]}"


def labels(figure: Figure, names: Iterable[object], width: int = 40) -> dict[object, str]:
    """Return a different label for each name.

    Where a name cannot be drawn or would look like another, it is numbered by its place among the names,
    and the figure's own label, which ends its caption, spells it out.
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
    """Tell whether a label holds mathematics that can be drawn. If it cannot, warn, and let it be text."""
    if label.count("$") < 2:
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError as error:
        cause = " ".join(str(error).strip().splitlines()[-1].split())
        logger.warning("label: %s is drawn as plain text, since its mathematics fails (%s).", label, cause)
        return False
    return True

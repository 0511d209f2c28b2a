"""Recognising from a table's titles that a column or a row holds something other than channels.

Users often keep positions or other quantities beside their gains. Such a column would otherwise be read as
one more access point or device.
"""

import re
from collections.abc import Sequence

from flower_ota.channel.checks import InputError

_MOST_NAMED = 6

# This matches the titles of quantities that are often kept beside the gains, such as `x`, `pos_y`,
# `Height (m)` or `noise_dbm`.
_OTHER_QUANTITY = re.compile(
    r"((ue|user|device|client|rx|tx|ap|pos|position|coord|loc|utm|gps) ?)*"
    r"([xyz]|lat(itude)?|lon(gitude)?|lng|alt(itude)?|height|elevation|azimuth|angle|heading|easting|northing"
    r"|dist(ance)?|speed|velocity|floor|time(stamp)?|date|freq(uency)?|noise( floor| power)?|power|weight"
    r"|samples|group|cluster|los)"
    r"( ?(pos|position|coord|coordinate))?( (m|km|dbm?|mw|w|id))?"
)
# This matches a title that ends in a unit which a channel cannot have.
_OTHER_UNIT = re.compile(r".*([(\[]|[a-z]{2}_)(m|km|cm|deg|°|rad|s|ms|[kmg]?hz|m/s|km/h)[)\]]?")
# This matches the title of an access point or a device, such as `ap1`, `AP north` or `gain_ue_3`.
_END_OF_A_LINK = re.compile(
    r"(.* )?(ap|bs|site|cell|gnb|enb|ru|rrh|trp|ant|antenna|access point|base station|ue|user|device|client)"
    r"( ?[0-9]+.*| .+)?"
)
_UNIT = re.compile(
    r"[(\[]\D*[)\]]|db[mwi]?|m?w|[kc]?m|deg|°|rad|m?s|[kmg]?hz|lin(ear)?|units?|-+", re.IGNORECASE
)


def are_units(cells: Sequence[str]) -> bool:
    """Tell whether a row under a header gives the columns' units, such as `m`, `dB` or `[-]`."""
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


def with_unit(title: str, unit: str) -> str:
    """Return a title with its unit, as in `range (m)`, if a channel cannot have that unit, or else alone."""
    whole = f"{title} ({unit.strip('()[]')})"
    return whole if _OTHER_UNIT.fullmatch(whole.lower()) else title


def check_column_titles(titles: Sequence[str], are_whole: bool = True) -> None:
    """Refuse columns whose titles name another quantity, or do not fit into a series such as ap1, ap2.

    `are_whole` is false if the titles may have been split at their own spaces, which happens when spaces
    separate the cells. The test for a series is then skipped.
    """
    others = _other_quantities(titles)
    links = [title for title in titles if _names_a_link(title) and title not in others]
    if are_whole and len(links) > 1:
        others = [title for title in titles if title and title not in links]
    _refuse("column", others)


def check_row_names(names: Sequence[str]) -> None:
    """Refuse rows that hold another quantity, such as the positions of the columns' APs."""
    _refuse("row", _other_quantities(names))


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", title.lower()))


def _names_a_link(title: str) -> bool:
    return bool(_END_OF_A_LINK.fullmatch(_words(title)))


def _other_quantities(titles: Sequence[str]) -> list[str]:
    """Return the titles that name a quantity other than a channel.

    In a series of letters, such as `AP W`, `AP X` and `AP Y`, x and y are not taken for coordinates.
    """
    words = [_words(title) for title in titles if title]
    is_lettered = all(re.fullmatch(r"(.* )?[a-z]", each) for each in words)
    if is_lettered and len({each[:-1] for each in words}) == 1 and words == sorted(words):
        return []
    # These are the letters of a spreadsheet's columns, which go on with AA after Z.
    if {"v", "w", "x"} <= set(words):
        titles = [title for title in titles if len(title) > 1]
    return [
        title
        for title in titles
        if _OTHER_QUANTITY.fullmatch(_words(title)) or _OTHER_UNIT.fullmatch(title.lower())
    ]


def _refuse(kind: str, titles: Sequence[str]) -> None:
    if not titles:
        return
    named = ", ".join(f"'{title:.40}'" for title in titles[:_MOST_NAMED])
    if len(titles) > _MOST_NAMED:
        named += ", …"
    found = f"the {kind} {named} seems" if len(titles) == 1 else f"the {kind}s {named} seem"
    raise InputError(
        f"{found} to hold something other than channels. Delete each such {kind}, or, if it does hold "
        "channels, give it a title such as 'AP 4' or 'device 4'."
    )

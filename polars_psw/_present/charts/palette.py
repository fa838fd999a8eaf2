"""The colours and shapes of groups and of estimands, which have none in common."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

GREY, INK, GRID = "#767676", "#222222", "#ececec"
# Okabe and Ito's colours, which colour-blind readers can tell apart. The reference group comes first.
GROUP_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
GROUP_DASHES = [[1, 0], [6, 2], [2, 2], [8, 2, 2, 2], [4, 4], [12, 3], [8, 2, 2, 2, 2, 2]]
_STAR = "M0,-1.3L.34,-.47L1.24,-.4L.55,.18L.76,1.05L0,.58L-.76,1.05L-.55,.18L-1.24,-.4L-.34,-.47Z"
_SALTIRE = "M-.6,-1L0,-.4L.6,-1L1,-.6L.4,0L1,.6L.6,1L0,.4L-.6,1L-1,.6L-.4,0L-1,-.6Z"


class Look(NamedTuple):
    """An estimand's colour and point shape."""

    colour: str
    shape: str


_KNOWN = {
    "unmatched": Look("#333333", _SALTIRE),
    "unweighted": Look("#8C8C8C", "circle"),
    "ato": Look("#5B2A86", "square"),
    "ate": Look("#8F9A1B", "triangle-up"),
    "att": Look("#9B1B30", "diamond"),
    "atc": Look("#0B4F4A", "triangle-down"),
    "atm": Look("#7A4A1E", "cross"),
    "aten": Look("#8E7CF0", "triangle-left"),
    "population": Look("#14235E", _STAR),
}
_OTHER_COLOURS = ["#B5179E", "#4F6D1A", "#A68A64", "#4A5A75", "#5E1742", "#6F9A9A", "#3D2EE0"]
_OTHER_SHAPES = ["triangle-right", "diamond", "cross", "triangle-down", _STAR, "triangle-left", _SALTIRE, "triangle-up"]


def looks(estimands: Iterable[str]) -> dict[str, Look]:
    """Each estimand's look, which its name alone decides.

    A name that is not built in picks one of 56. Only if two in one chart pick the same does the later take the next.
    """
    found: dict[str, Look] = {}
    for name in dict.fromkeys(estimands):
        start = zlib.crc32(name.encode(errors="replace"))
        choices = [_other(start + step) for step in range(len(found) + 1)]
        found[name] = _KNOWN.get(name) or next((look for look in choices if look not in found.values()), choices[0])
    return found


def _other(number: int) -> Look:
    return Look(_OTHER_COLOURS[number % len(_OTHER_COLOURS)], _OTHER_SHAPES[number % len(_OTHER_SHAPES)])

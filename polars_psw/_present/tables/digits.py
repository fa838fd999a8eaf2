"""How many decimal places a number gets in a table, and its text."""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

from polars_psw._present.labels import NOTHING, decimals

Number: TypeAlias = float | None
NOISE = 1e-12  # where nothing gives the scale, a smaller number is taken for rounding error
USUAL_PLACES = 3
_MOST_PLACES = 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def sizes(values: Iterable[Number], above: float = 0.0) -> list[float]:
    """The absolute values that are finite and above a floor."""
    return [abs(value) for value in values if value is not None and above < abs(value) < math.inf]


def fixed(value: Number, places: int) -> str:
    """A number as text, to exactly so many decimal places. A zero has no sign.

    >>> fixed(-4e-17, 3), fixed(-1234.56, 1), fixed(2e-9, 10), fixed(float("-inf"), 2), fixed(3e20, 0), fixed(None, 2)
    ('0.000', '−1,234.6', '0.0000000020', '−∞', '3.00×10²⁰', '–')
    """
    if value is None or math.isnan(value):
        return NOTHING
    if 1e15 <= abs(value) < math.inf:
        return _power_of_ten(value, 2)
    return f"{value:z,.{places}f}".replace("inf", "∞").replace("-", "−")


def readable(value: Number, places: int, noise: float = math.inf) -> str:
    """A number as text, to about so many decimal places.

    A value above `noise` gets more places if it would read as zero, and a minute one gets a power of ten.

    >>> readable(0.0004, 2), readable(0.0004, 2, NOISE), readable(4e-17, 2, NOISE), readable(2.5e-9, 10)
    ('0.00', '0.0004', '0.00', '2.5×10⁻⁹')
    """
    if value is None or not math.isfinite(value):
        return fixed(value, places)
    if abs(value) > noise and round(value, places) == 0:
        places = decimals(value, 1)
    if places <= _MOST_PLACES or abs(value) >= 1e-3:
        return fixed(value, min(places, 15))
    if round(value, places) == 0:
        return "0"
    return _power_of_ten(value, max(0, places + math.floor(math.log10(abs(value)))))


def written(value: Number, digits: int | None, places: int, noise: float = math.inf) -> str:
    """A number as text, to the user's `digits` if given, and otherwise as `readable` writes it."""
    return readable(value, places, noise) if digits is None else fixed(value, digits)


def are_years(locations: Iterable[Number], spreads: Iterable[Number]) -> bool:
    """Whether a variable with these means or quartiles and these SDs reads as calendar years, which take no comma.

    >>> are_years([1987.0, 1990.5], [4.3]), are_years([1987.0, 2104.0], [480.0])
    (True, False)
    """
    found = sizes(locations)
    return bool(found) and min(found) >= 1700 and max(found) <= 2200 and max(sizes(spreads), default=0) < 100


def per_cent(share: Number, digits: int | None) -> str:
    """A share as a percentage. By default only a share of 0 reads as 0%, and only one of 1 as 100%.

    >>> per_cent(0.4567, None), per_cent(0.0001, None), per_cent(0.99999, None), per_cent(0.4567, 0)
    ('45.7%', '<0.1%', '>99.9%', '46%')
    """
    if share is None or math.isnan(share):
        return NOTHING
    if digits is None and NOISE < min(share, 1 - share) < 0.0005:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return fixed(100 * share, 1 if digits is None else digits) + "%"


def places_of_largest(values: Iterable[Number], noise: float = NOISE) -> int:
    """The decimal places that give the largest value three significant digits."""
    found = sizes(values, noise)
    return decimals(max(found)) if found else USUAL_PLACES


def evened(needs: Sequence[int | None], units: Sequence[Hashable], *, finest: bool = False) -> list[int | None]:
    """Each row's decimal places, evened out among the rows of one unit.

    They share the places that their median row needs, unless a row's own need is far from that. With `finest` they
    share those of the finest row that is not far from the median one.

    >>> evened([2, 3, 2, None, 6, 0], "aaaaab")
    [3, 3, 3, 3, 5, 0]
    """
    known = defaultdict(list)
    for need, unit in zip(needs, units, strict=True):
        if need is not None:
            known[unit].append(need)
    shared = {unit: statistics.median_high(found) for unit, found in known.items()}
    if finest:
        shared = {unit: max(need for need in found if need <= shared[unit] + 2) for unit, found in known.items()}
        return [
            shared.get(unit) if need is None else max(need, shared[unit])
            for need, unit in zip(needs, units, strict=True)
        ]
    return [
        shared.get(unit) if need is None else min(max(shared[unit], need - 1), need + 2)
        for need, unit in zip(needs, units, strict=True)
    ]


def _power_of_ten(value: float, places: int) -> str:
    mantissa, exponent = f"{value:.{places}e}".split("e")
    return f"{mantissa.replace('-', '−')}×10{str(int(exponent)).translate(_SUPERSCRIPTS)}"

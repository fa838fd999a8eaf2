"""Inferring the confidence level of a table's intervals from its numbers, since the table does not hold it."""

import math
from collections.abc import Callable, Iterator

from scipy import special

from polars_psw._present.tables.columns import KnownFrame

_Function = Callable[[float], float]
# Each scale on which an interval may be symmetric, with its slope: plain, log, and log-log of a curve or of 1 less it.
_SCALES: list[tuple[_Function, _Function]] = [
    (lambda x: x, lambda x: 1.0),
    (math.log, lambda x: 1 / x),
    (lambda x: -math.log(-math.log(x)), lambda x: -1 / (x * math.log(x))),
    (lambda x: math.log(-math.log1p(-x)), lambda x: -1 / ((1 - x) * math.log1p(-x))),
]
_TOLERANCE = 1e-8


def interval_name(result: KnownFrame) -> str:
    """The heading of the intervals, such as "95% CI"; or "CI" if the level is not known."""
    level = _proven_level(result) if result.level is None else result.level
    return "CI" if level is None else f"{100 * level:.10g}% CI"


def _proven_level(result: KnownFrame) -> float | None:
    """The confidence level that the table's intervals imply, or None.

    Every interval must be its estimate ± a critical value × its error, on some scale, at the same round level.
    """
    found: set[float] = set()
    columns = map(result.values, ("estimate", "std_error", "conf_low", "conf_high", "df"))
    for estimate, error, low, high, df in zip(*columns, strict=True):
        if low is None or high is None or not 1e-9 * abs(high) < high - low < math.inf:
            continue
        if estimate is None or not error:
            return None
        levels = [level for t in _critical_values(estimate, error, low, high) for level in _round_levels(t, df)]
        if not levels:
            return None
        found.update(levels)
    return found.pop() if len(found) == 1 else None


def _critical_values(estimate: float, error: float, low: float, high: float) -> Iterator[float]:
    for function, slope in _SCALES:
        try:
            below, above = function(estimate) - function(low), function(high) - function(estimate)
            critical = above / (error * slope(estimate))
        except (ValueError, ZeroDivisionError):  # the numbers lie outside this scale
            continue
        if math.isclose(below, above, rel_tol=1e-6):
            yield critical


def _round_levels(critical: float, df: float | None) -> list[float]:
    """The levels that the critical value could stand for. `df` was rounded down, so it may be up to 1 more."""
    if df is None:
        least = most = 2 * float(special.ndtr(critical)) - 1
    else:
        least, most = (2 * float(special.stdtr(degrees, critical)) - 1 for degrees in (df, df + 1))
    if not 0 < least <= most < 1:
        return []
    if abs(least - round(least, 3)) < _TOLERANCE:
        return [round(least, 3)]
    return [halves / 200 for halves in range(math.ceil(200 * least), math.floor(200 * most) + 1)]

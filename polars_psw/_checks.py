"""Checks of plain arguments, made at the call."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, KeysView, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_psw._errors import DataError, listing


def choice(name: str, value: object, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise DataError(f"{name} must be one of {listing(options, 12)}; got {value!r}.")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def between(name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """A finite number strictly inside the bounds; `closed` allows the lower one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and number == low):
            return number
    bounds = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
    raise DataError(f"{name} must be a number {bounds}; got {value!r}.")


def text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value:
        raise DataError(f"{name} must be a non-empty string; got {value!r}.")
    return value


def several(value: Any) -> list[Any]:
    """One thing or many, as a list."""
    if value is None:
        return []
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | pl.Expr):
        return value.tolist() if hasattr(value, "tolist") else list(value)
    return [value]


def frozen(value: Any) -> Any:
    """Lists and generators as tuples, at any depth: read once, and safe from the caller's later changes."""
    if isinstance(value, list | tuple | Iterator | KeysView):
        return tuple(map(frozen, value))
    return value


def byte_size(name: str, value: object) -> int:
    """Bytes, from a number or from text.

    >>> byte_size("limit", "1.5 GB"), byte_size("limit", "2KiB")
    (1500000000, 2048)
    """
    if not isinstance(value, str):
        return math.ceil(between(name, value, 0))
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if not found or float(found[1]) == 0:
        raise DataError(f'{name} must be a positive number of bytes, or text such as "500MB"; got {value!r}.')
    power = "kmgt".index(found[2]) + 1 if found[2] else 0
    return math.ceil(float(found[1]) * math.pow(1024 if found[3] else 1000, power))


def unused_names(new: Sequence[str], taken: Iterable[str], remedy: str) -> None:
    clashes = sorted(set(new) & set(taken) | {name for name in new if new.count(name) > 1})
    if clashes:
        raise DataError(f"The result would have two columns named {listing(clashes)}. {remedy}")

"""Checks of plain arguments, made at the call.

`name` is what the message calls the argument: an option's name such as "trim" or "survey.method", or other words.
"""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, Part, listing


def subject(name: Part) -> Part:
    """An option's name as a reference to that option; any other words as they are."""
    is_option = isinstance(name, str) and all(word.isidentifier() and word.islower() for word in name.split("."))
    return Option(str(name)) if is_option else name


def _must_be(name: Part, demand: str, value: object) -> DataError:
    return DataError(subject(name), f" must be {demand}; got {value!r}.", code="bad_argument")


def choice(name: Part, value: object, options: Iterable[str]) -> str:
    """Check that the value is one of the strings in `options`, and return it."""
    if not isinstance(value, str) or value not in options:
        raise _must_be(name, f"one of {listing(options, 12)}", value)
    return value


def flag(name: Part, value: object) -> bool:
    """Check that the value is True or False, not merely truthy or falsy, and return it."""
    if not isinstance(value, bool | np.bool_):
        raise _must_be(name, "True or False", value)
    return bool(value)


def whole(name: Part, value: object, least: int) -> int:
    """Check that the value is an integer of at least `least`, and return it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise _must_be(name, f"a whole number of at least {least}", value)
    return int(value)


def between(name: Part, value: object, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """Check that the value is a finite number in (low, high), or with `closed` in [low, high), and return it."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and number == low):
            return number
    bounds = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
    raise _must_be(name, f"a number {bounds}", value)


def text(name: Part, value: object) -> str:
    """Check that the value is a non-empty string, and return it."""
    if not isinstance(value, str) or not value:
        raise _must_be(name, "a non-empty string", value)
    return value


def several(value: Any) -> list[Any]:
    """A single value or a collection, as a list. None gives an empty list, and a set is sorted."""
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


def labels(value: object) -> dict[str, str]:
    """Check that the option `labels` maps names to non-empty text, and return a copy."""
    if value is None:
        return {}
    example = '{"bmi": "Body mass index", "sex=F": "Women"}'
    if not isinstance(value, Mapping):
        finding = f" must map names to words, as in {example}; got {type(value).__name__}."
        raise DataError(Option("labels"), finding, code="bad_argument")
    for name, words in value.items():
        if not (isinstance(name, str) and isinstance(words, str) and words.strip()):
            finding = f" must map text to text that is not empty, as in {example}; got {name!r}: {words!r}."
            raise DataError(Option("labels"), finding, code="bad_argument")
    return dict(value)


def byte_size(name: Part, value: object) -> int:
    """A size in bytes, from a number or from text with a unit.

    >>> byte_size("limit", "1.5 GB"), byte_size("limit", "2KiB")
    (1500000000, 2048)
    """
    if not isinstance(value, str):
        return math.ceil(between(name, value, 0))
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if not found or float(found[1]) == 0:
        raise _must_be(name, 'a positive number of bytes, or text such as "500MB"', value)
    power = "kmgt".index(found[2]) + 1 if found[2] else 0
    return math.ceil(float(found[1]) * math.pow(1024 if found[3] else 1000, power))


def unused_names(new: Sequence[str], taken: Iterable[str], *remedy: Part) -> None:
    """Refuse to add columns whose names are taken, or repeat."""
    clashes = sorted(set(new) & set(taken) | {name for name in new if new.count(name) > 1})
    if clashes:
        raise DataError(f"The result would have two columns named {listing(clashes)}. ", *remedy, code="name_clash")

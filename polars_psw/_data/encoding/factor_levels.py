"""Finding a factor's levels, and putting them in order."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Formula, Function, InPython, Message, Name, Option, Part, Remedy, name_list, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.fitted_terms import Level, levels_of
from polars_psw._numeric.arrays import Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column

MOST_LEVELS = 2_000
Note = Callable[[str, Message], None]  # takes a warning's code and its message
_NUMBER = re.compile(r"\s*[-+$€£]?(\d[\d,. ]*|\.\d+)([eE][-+]?\d+)?%?\s*")


class _Distinct:
    """Distinct values as a sum over blocks, cut off once there are too many."""

    def __init__(self, values: list[Level]) -> None:
        self.values = set(values)

    def __add__(self, other: "_Distinct") -> "_Distinct":
        if len(self.values) <= MOST_LEVELS:
            self.values |= other.values
        return self


def find_levels(factors: Sequence[Column], kept: Callable[[Block], Mask | None]) -> Plan[dict[Column, set[Level]]]:
    """The values of each factor among the rows that are `kept`, where None keeps all."""
    keys = [column.key for column in factors]

    def distinct(block: Block) -> tuple[_Distinct, ...]:
        mask = kept(block)
        found = []
        for levels in block.batch.level_codes(keys):
            codes = levels.codes[block.index]
            present = np.flatnonzero(np.bincount(codes if mask is None else codes[mask]))
            found.append(_Distinct(levels_of(levels.values[present[: MOST_LEVELS + 1]])))
        return tuple(found)

    sums = (yield from total(distinct)) if factors else None
    return {column: set() if sums is None else sums[i].values for i, column in enumerate(factors)}


def ordered_levels(column: Column, values: set[Any], note: Note, *, declared: bool) -> tuple[Level, ...]:
    """A factor's levels in order: the reference first, and any missing level last.

    Unless the user `declared` it a factor, text is checked for numbers and for variant spellings.
    """
    dtype = column.given.dtype
    if isinstance(dtype, pl.Enum):
        known = [level for level in dtype.categories if level in values]
    else:
        known = sorted(values - {None})
        if not declared:
            _doubt_numbers(column.label, known, note)
            _doubt_spellings(column.label, known, note)
    if len(values) > MOST_LEVELS:
        raise DataError(
            f"A factor has at most {MOST_LEVELS:,} levels, but {column.label!r} has more. If it is an identifier, "
            "take it out of the covariates; otherwise coarsen it.",
            code="too_large",
        )
    if any(isinstance(level, float) and not np.isfinite(level) for level in known):
        finding = f"Values must be finite, but the factor {column.label!r} has infinities. Replace them."
        raise DataError(finding, code="invalid_values")
    return (*known, None) if None in values else tuple(known)


def _if_meant(label: str) -> Remedy:
    how = Message(Function("factor", Name("column", label)), " in ", Option("covariates"))
    return Remedy("If they really are levels, say so with ", how, ".")


def _doubt_numbers(label: str, levels: list[str], note: Note) -> None:
    """Warn of text levels that look like numbers; or raise, if they have decimals or are too many."""
    numbers = [level for level in levels if _NUMBER.fullmatch(level)]
    if len(numbers) < 2 or len(numbers) < 0.6 * len(levels):
        return
    stray = sorted(set(levels) - set(numbers))
    finding = say(
        "The covariate {column} is text, but holds numbers ({numbers}){beside}, and each would become a level of its "
        "own. ",
        column=Name("column", label),
        numbers=name_list("level", numbers, 4),
        beside=Message(" beside ", name_list("level", stray, 4)) if stray else "",
    )
    message = Message(finding, Remedy(_how_to_read_numbers(label, numbers, stray)), _if_meant(label))
    if len(levels) > MOST_LEVELS or any(re.search(r"[.,]\d*[1-9]", level) for level in numbers):
        raise DataError(message, code="numbers_as_text")
    note("numbers_as_text", message)


def _how_to_read_numbers(label: str, numbers: list[str], stray: list[str]) -> Part:
    """The remedy for numbers stored as text. A plain cast serves only where every value is a bare number."""
    if pl.Series(numbers).cast(pl.Float64, strict=False).has_nulls():
        return Message(
            "Take out its spaces, signs and separators",
            InPython(", with .str.replace_all"),
            ", and cast it to a number. ",
        )
    if not stray:
        return Message("Cast it to a number, with ", Formula("text_as_number", label), ". ")
    cast = InPython(f"; or cast it with pl.col({label!r}).cast(pl.String).cast(pl.Float64, strict=False)")
    return Message("Make the other values null: read the file with ", Option("null_values", stray[:3]), cast, ". ")


def _doubt_spellings(label: str, levels: list[str], note: Note) -> None:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault("".join(level.casefold().split()), []).append(level)
    if twins := [level for alike in spellings.values() if len(alike) > 1 for level in alike]:
        how = Formula("plain_text", label)
        finding = say(
            "The covariate {column} has labels that differ only in case or spacing ({twins}), and each is a level of "
            "its own. ",
            column=Name("column", label),
            twins=name_list("level", twins, 6),
        )
        note("similar_labels", Message(finding, Remedy("Unify them, with ", how, ". "), _if_meant(label)))

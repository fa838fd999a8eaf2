"""The kinds of type that a model reads alike, and the other types whose values can stand in for them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import polars as pl
import polars.selectors as cs

from polars_psw._data.encoding.fitted_terms import Level, TermPart
from polars_psw._methods.scoring.recipe import Input
from polars_psw._spec.columns import Reading


@dataclass(frozen=True)
class StandIn:
    """Types of another kind that can hold the same values. `convert` gives null where the meaning is in doubt."""

    types: cs.Selector
    convert: Callable[[pl.Expr], pl.Expr]


@dataclass(frozen=True)
class TypeKind:
    """Types that a model reads alike."""

    words: str
    types: cs.Selector
    conversion: str  # what usually turns another type into this kind
    stand_in: StandIn | None = None
    as_fitted: str = "that mean what they did in the fit"

    @property
    def readable(self) -> cs.Selector:
        """Its own types, and those that can stand in."""
        return self.types if self.stand_in is None else self.types | self.stand_in.types

    def refuses(self, x: pl.Expr) -> pl.Expr:
        """The rows with a value that is not of this kind, and cannot stand in for one."""
        foreign = ~has_type(x, self.types) & x.is_not_null()
        if self.stand_in is None:
            return foreign
        in_doubt = self.stand_in.convert(x).is_null() & x.is_not_null()
        return pl.when(has_type(x, self.stand_in.types)).then(in_doubt).otherwise(foreign)


def _date_at_midnight(x: pl.Expr) -> pl.Expr:
    return pl.when(x.dt.time().cast(pl.Int64) == 0).then(x.dt.date())


def _as_text(in_doubt: Sequence[str], x: pl.Expr) -> pl.Expr:
    text = x.cast(pl.String)
    return pl.when(~text.is_in(in_doubt)).then(text) if in_doubt else text


NUMBERS = TypeKind("numbers", cs.numeric() | cs.boolean(), ".cast(pl.Float64)")
_TEXT = TypeKind(
    "text",
    cs.string() | cs.categorical() | cs.enum(),
    ".cast(pl.String)",
    as_fitted="that is spelled as in the fit, with any leading zeros",
)
_KINDS: dict[Reading, TypeKind] = {
    "number": NUMBERS,
    "date": TypeKind(
        "dates",
        cs.date(),
        ".dt.date() or .cast(pl.String).str.to_date(format)",
        StandIn(cs.datetime(), _date_at_midnight),
    ),
    "datetime": TypeKind("datetimes", cs.datetime(), ".cast(pl.Datetime) on dates, or .str.to_datetime() on text"),
    "duration": TypeKind("durations", cs.duration(), "pl.duration(days=...)"),
    "time": TypeKind("times of day", cs.time(), ".dt.time() or .str.to_time()"),
}
# A model holds temporal levels as text, so only their spelling shows what the fitted column may have been.
_SPELLINGS: dict[Reading, str] = {
    "date": r"[-+]?\d{4,}-\d\d-\d\d",
    "datetime": r"[-+]?\d{4,}-\d\d-\d\d \d\d:\d\d:\d\d.*",
    "time": r"\d\d:\d\d:\d\d(\.\d+)?",
}
_WHOLE = re.compile(r"\s*([-+]?[0-9]{1,39})(?:\.0*)?\s*")


def has_type(x: pl.Expr, types: cs.Selector) -> pl.Expr:
    """Whether the column is of one of these types."""
    return pl.dtype_of(x).matches(types)


def kind_of(part: TermPart, source: Input) -> TypeKind | None:
    """The kind of type that an input was fitted on; None for a factor that had nothing but nulls."""
    if source.reading is not None:
        return _KINDS[source.reading]
    levels = [level for level in part.levels if level is not None]
    if not levels:
        return None
    if isinstance(levels[0], bool):
        return NUMBERS
    if not isinstance(levels[0], str):
        return replace(NUMBERS, stand_in=StandIn(_TEXT.types, partial(_as_text, [])))
    if temporal := _temporal_kind(levels):
        return TypeKind(temporal.words, temporal.types | _TEXT.types, temporal.conversion)
    return replace(_TEXT, stand_in=_whole_numbers_for(levels))


def are_text(levels: Sequence[Level]) -> bool:
    """Whether these levels came from a column of text, and not of numbers, dates or times."""
    known = [level for level in levels if level is not None]
    return bool(known) and isinstance(known[0], str) and _temporal_kind(known) is None


def _temporal_kind(levels: Sequence[Level]) -> TypeKind | None:
    for reading, spelling in _SPELLINGS.items():
        if all(re.fullmatch(spelling, str(level)) for level in levels):
            return _KINDS[reading]
    return None


def _whole_numbers_for(levels: Sequence[Level]) -> StandIn | None:
    """The rule by which integers stand in for text levels, if some level spells an integer; otherwise None.

    A number that a level spells in another way, as 7 is in "007", is in doubt.

    Levels that all have two digits leave no doubt, and are what folders such as `month=09` gave to earlier models.
    """
    if all(re.fullmatch(r"\d\d", str(level)) for level in levels):
        return StandIn(cs.integer(), _as_two_digits)
    plain = {level: str(int(found[1])) for level in levels if (found := _WHOLE.fullmatch(str(level)))}
    if not any(level == number for level, number in plain.items()):
        return None
    return StandIn(cs.integer(), partial(_as_text, [number for level, number in plain.items() if level != number]))


def _as_two_digits(x: pl.Expr) -> pl.Expr:
    return x.cast(pl.String).str.zfill(2)

"""Bring the parts of one table to one schema, where that changes no value."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from polars_psw._base.deferred import lazy
from polars_psw._base.errors import DataError
from polars_psw._base.messages import InPython, Message, listing
from polars_psw._base.names import named

_RESULT_COLUMNS = {"balancing_weight", "match_weight"}
_TIME_UNITS = ("ms", "us", "ns")
_ONE_BY_ONE = Message(
    "Make them agree, or use a pattern that leaves one out.",
    InPython(" Or scan them one by one, and join them with pl.concat once they agree."),
)


@dataclass(frozen=True)
class FilePart:
    """One file or partition of a table. `name` is what a message calls it: the file's path, or "partition 2"."""

    name: str
    frame: pl.LazyFrame
    schema: pl.Schema
    file: Path | None = None


@dataclass(frozen=True)
class Alignment:
    """The schema that parts share. For a column with no common type, `conflicts` has the error that explains it."""

    schema: pl.Schema
    conflicts: dict[str, DataError]

    def apply(self, part: FilePart) -> pl.LazyFrame:
        """A part in the shared schema, null in the columns that it lacks. A column in conflict is left as it is."""
        if part.schema == self.schema:
            return part.frame
        changes, to_check = [], {}
        for name, dtype in self.schema.items():
            if name not in part.schema:
                changes.append(pl.lit(None, dtype).alias(name))
            elif part.schema[name] == dtype or name in self.conflicts:
                continue
            elif _may_change(part.schema[name], dtype):
                to_check[name] = dtype
            else:
                changes.append(_widened(name, part.schema[name], dtype))
        frame = part.frame.with_columns(changes).select(named(name) for name in self.schema)
        if not to_check:
            return frame
        # As a source and not as an expression, out of which Polars would pass the error on without its code.
        schema = pl.Schema({**frame.collect_schema(), **to_check})
        return lazy(schema, partial(_checked_batches, frame, to_check, part.name), drain=False)


def align(parts: Sequence[FilePart]) -> Alignment:
    """The parts' common schema: every column that any has, in a type that holds all of its values.

    Rows are read only to settle a conflict.
    """
    schema, conflicts = pl.Schema(), {}
    for name in dict.fromkeys(name for part in parts for name in part.schema):
        having = [part for part in parts if name in part.schema]
        dtype, odd = _common_to(having, name)
        if odd is not None:  # a column with no value has whatever type its writer guessed
            having = [part for part in having if _has_values(part, name)] or having[:1]
            dtype, odd = _common_to(having, name)
        schema[name] = dtype
        if odd is not None:
            conflicts[name] = _conflict(name, having[0], odd)
    return Alignment(schema=schema, conflicts=conflicts)


def widest_schema(parts: Sequence[FilePart]) -> pl.Schema:
    """The schema that `align` gives if no types conflict. No row is read."""
    names = dict.fromkeys(name for part in parts for name in part.schema)
    return pl.Schema({name: _common_to([part for part in parts if name in part.schema], name)[0] for name in names})


def coarsest_floats(parts: Sequence[FilePart]) -> dict[str, pl.DataType]:
    """The narrowest type of each column that the parts store as floats of several widths."""
    types: dict[str, set[pl.DataType]] = {}
    for part in parts:
        for name, dtype in part.schema.items():
            if dtype.is_float():
                types.setdefault(name, set()).add(dtype)
    return {name: pl.Float16() if pl.Float16() in own else pl.Float32() for name, own in types.items() if len(own) > 1}


def check_one_table(columns: Mapping[Path, Collection[str]], keys: Sequence[Collection[str]]) -> None:
    """Refuse files that are not parts of one table, even allowing for added columns.

    `keys` has, for each file, the keys of its `key=value` folders.
    """
    names = {file: {*own, *folders} for (file, own), folders in zip(columns.items(), keys, strict=True)}
    telling = _RESULT_COLUMNS.union(*keys)  # a file that differs in these is most likely a copy of the others' rows
    first, *others = names
    for file in others:
        different = names[first] ^ names[file]
        unrelated = 2 * len(names[first] & names[file]) <= min(len(names[first]), len(names[file]))
        if found := different if unrelated else different & telling:
            raise DataError(
                f"Files read together must be parts of one table, but only one of {first} and {file} has "
                f"{listing(sorted(found))}. ",
                _ONE_BY_ONE,
                code="files_differ",
            )
    spellings: dict[str, tuple[str, Path]] = {}
    for file, own in names.items():
        for name in sorted(own):
            known, known_in = spellings.setdefault(name.strip().casefold(), (name, file))
            if known not in own and name not in names[known_in]:
                raise DataError(
                    f"Files read together must spell a column alike, but {known_in} has {known!r} and {file} has "
                    f"{name!r}. ",
                    _ONE_BY_ONE,
                    code="files_differ",
                )


def _has_values(part: FilePart, name: str) -> bool:
    return not part.frame.select(named(name)).drop_nulls().head(1).collect().is_empty()


def _conflict(name: str, first: FilePart, odd: FilePart) -> DataError:
    return DataError(
        f"The parts of a table must agree in type, but {odd.name} differs: column {name!r} is {first.schema[name]} in "
        f"{first.name} and {odd.schema[name]} in {odd.name}. ",
        _ONE_BY_ONE if odd.file else "Cast it to one type in each.",
        code="files_differ",
    )


def _common_to(parts: Sequence[FilePart], name: str) -> tuple[pl.DataType, FilePart | None]:
    """A column's type over these parts, and the first part that does not fit it."""
    dtype = parts[0].schema[name]
    for part in parts:
        common = _common_type(dtype, part.schema[name])
        if common is None:
            return dtype, part
        dtype = common
    return dtype, None


def _common_type(a: pl.DataType, b: pl.DataType) -> pl.DataType | None:
    """The dtype that holds the values of both dtypes; None if they differ in kind. Numbers never become text."""
    if a == b or b == pl.Null:
        return a
    if a == pl.Null:
        return b
    if a.is_numeric() and b.is_numeric():
        both = pl.concat([pl.DataFrame(schema={"x": dtype}) for dtype in (a, b)], how="vertical_relaxed")
        return both.dtypes[0]
    match a, b:
        case pl.Enum(), pl.Enum():
            longer, shorter = sorted((a.categories, b.categories), key=len, reverse=True)
            return pl.Enum(list(dict.fromkeys([*longer, *shorter])))
        case pl.String() | pl.Categorical() | pl.Enum(), pl.String() | pl.Categorical() | pl.Enum():
            return pl.String()
        case pl.Datetime(), pl.Datetime() if (a.time_zone is None) == (b.time_zone is None):
            zone = a.time_zone if a.time_zone == b.time_zone else "UTC"
            return pl.Datetime(max(a.time_unit, b.time_unit, key=_TIME_UNITS.index), zone)
        case pl.Duration(), pl.Duration():
            return pl.Duration(max(a.time_unit, b.time_unit, key=_TIME_UNITS.index))
        case (pl.Time(), pl.Duration() as span) | (pl.Duration() as span, pl.Time()):  # as lengths of stay are read
            return span
        case (pl.Date(), pl.Datetime(time_zone=None) as instant) | (pl.Datetime(time_zone=None) as instant, pl.Date()):
            return instant
        case pl.List(), pl.List() if pl.Null in (a.inner, b.inner):
            return b if a.inner == pl.Null else a
    return None


def _widened(name: str, own: pl.DataType, wider: pl.DataType) -> pl.Expr:
    """A column cast to the `wider` dtype.

    A Float32 goes by its shortest decimal form, so that its 0.1 is the 0.1 of a Float64.
    """
    column = named(name)
    if own != pl.Float32 or wider != pl.Float64:
        return column.cast(wider)
    as_written = pl.when(column != column.floor()).then(column).cast(pl.String).cast(wider)
    return as_written.fill_null(column.cast(wider))  # whole numbers keep every digit


def _may_change(own: pl.DataType, wider: pl.DataType) -> bool:
    """Whether some value of one type has no equal in the other, as a long whole number has none among floats."""
    small = own in (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)
    if own.is_float() or own == pl.Time or (small and not wider.is_decimal()):
        return False
    return own.is_numeric() or own.is_temporal()


def _checked_batches(
    frame: pl.LazyFrame, casts: Mapping[str, pl.DataType], part_name: str, wanted: list[str]
) -> Iterator[pl.DataFrame]:
    for batch in frame.select(named(name) for name in wanted).collect_batches():
        exact = [_cast_exactly(batch[name], dtype, part_name) for name, dtype in casts.items() if name in wanted]
        yield batch.with_columns(exact)


def _cast_exactly(values: pl.Series, dtype: pl.DataType, part_name: str) -> pl.Series:
    widened = values.cast(dtype, strict=False)
    changed = values.filter(widened.cast(values.dtype, strict=False).ne_missing(values))
    if len(changed):
        raise DataError(
            f"Column {values.name!r} of {part_name} is {values.dtype}, and would lose digits as the {dtype} that the "
            f"other parts need: it has {changed[0]}. Store it in one type in all, such as text for an identifier.",
            code="files_differ",
        )
    return widened

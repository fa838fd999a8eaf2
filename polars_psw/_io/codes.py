"""Codes that a file's reader turned into numbers, and the warnings when a design then misuses them.

A LazyFrame cannot carry value labels or spellings, so its plan holds on to a record of them, and names that record. A
frame in memory has no plan, and so no record.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakValueDictionary

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Formula, Function, InPython, Name, Option, Part, listing
from polars_psw._base.names import named
from polars_psw._io.changes import watching
from polars_psw._io.opening import first_bytes
from polars_psw._io.origin import Origin, origins, plan_of
from polars_psw._io.overrides import Format, read_as

_FEWEST_LEVELS = 3  # two levels give the same fit as a number and as a factor
_COPIED = re.compile(r'col\("([^"]+)"\)(?:\.(?:strict_cast|cast|fill_null|fill_nan)\([^()]*\))*\.alias\("([^"]+)"\)')


@dataclass(frozen=True)
class ScanRecord:
    """The metadata of one scan that its LazyFrame cannot carry.

    `labels` has the value labels of each column that kept its codes. `spellings` takes a column that was parsed from
    text, and gives its distinct cells as `text`, each with the `value` that it became. `categories` are the numbers
    that a file declares to be levels. `coarsest` has the narrowest type of each float whose width varies by file.
    """

    origin: Origin
    schema: pl.Schema
    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    spellings: Callable[[str], pl.DataFrame] | None = None
    is_empty: bool = False
    categories: Collection[str] = ()
    coarsest: Mapping[str, pl.DataType] = field(default_factory=dict)

    @property
    def has_news(self) -> bool:
        """Whether the record holds any metadata beyond the frame's schema."""
        return bool(self.labels or self.spellings or self.is_empty or self.categories or self.coarsest)

    def mark(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """The frame with this record attached to its plan, so that it can be found while any query on it lasts."""
        if not self.has_news:
            return self.origin.mark(frame)
        _records[self.origin.token] = self
        return self.origin.mark(frame, holding=self)


_records: WeakValueDictionary[str, ScanRecord] = WeakValueDictionary()  # by the token of their origin


class CodeWatch:
    """Warns, once for each column, when a design misuses scanned codes, such as a category taken as a number."""

    def __init__(self, frame: pl.LazyFrame) -> None:
        self._frame = frame
        self._stored = _trace(frame)
        self._seen: set[tuple[str, str]] = set()
        self._numbers: list[str] = []  # uses that have not been checked yet
        self._levels: list[str] = []

    def refuse_empty_file(self) -> None:
        """Raise `no_rows` if the scanned file is empty, before its columns are refused for seeming to be text."""
        empty = [record for record, _ in self._stored.values() if record.is_empty]
        if empty and self._frame.head(1).collect().is_empty():
            raise no_rows(str(empty[0].origin.path))

    def as_numbers(self, names: Iterable[str]) -> None:
        """Note that these columns enter a model as quantities."""
        self._numbers += names

    def as_levels(self, name: str) -> None:
        """Note that this column's values are taken as levels."""
        self._levels.append(name)

    def check(self) -> None:
        """Warn of the uses noted so far. This may read the columns, so it waits until a result is asked for."""
        numbers, self._numbers = self._numbers, []
        levels, self._levels = self._levels, []
        self._check_numbers(dict.fromkeys(numbers))
        for name in levels:
            self._check_levels(name)
            self._check_widths(name)

    def _check_numbers(self, names: Collection[str]) -> None:
        """Warn of the columns that are declared categories, or whose values are mostly labelled codes."""
        labels, categories = {}, []
        for name, (record, stored) in self._unseen(names, "number").items():
            if stored in record.categories:
                categories.append(name)
            elif len(record.labels.get(stored, ())) >= _FEWEST_LEVELS:
                labels[name] = record.labels[stored]
        for name, values in self._values(categories).items():
            if len(values) >= _FEWEST_LEVELS:
                codes = listing([f"{code:g}" for code in values], 4)
                _warn_of_codes(name, f"is stored as a category ({codes})")
        for name, values in self._values(labels).items():
            used = [f"{code:g} = {labels[name][code]}" for code in values if code in labels[name]]
            if len(used) >= _FEWEST_LEVELS and 2 * len(used) > len(values):
                finding = f"holds labelled codes ({listing(used, 4)})"
                _warn_of_codes(name, finding, " or read the file with ", Option("value_labels", True))

    def _check_levels(self, name: str) -> None:
        """Warn if values that are spelled differently in the file were parsed to one number, and so are one level."""
        for record, stored in self._unseen([name], "levels").values():
            if record.spellings is None or not record.schema[stored].is_float():
                return
            try:
                merged = _merged(record.spellings(stored))
            except DataError:  # the file has gone, which the read of its rows will tell
                return
            values = self._values([name])[name] if merged else []
            if alike := [" and ".join(map(repr, texts)) for value, texts in merged.items() if value in values]:
                warn(
                    f"{record.origin.path}: column {stored!r} is read as numbers, so {'; '.join(alike[:3])} are one "
                    "level. Pass ",
                    read_as(stored, "String"),
                    " if they are different codes, or ",
                    read_as(stored, "Float64"),
                    " to confirm.",
                    code="coded_category",
                )

    def _check_widths(self, name: str) -> None:
        """Warn if two levels differ only in digits that some of the column's files do not hold."""
        for record, stored in self._unseen([name], "widths").values():
            if (dtype := record.coarsest.get(stored)) is None:
                return
            values = pl.Series(self._values([name])[name], dtype=pl.Float64)
            twins = values.filter(values.cast(dtype).cast(pl.Float64).is_duplicated())
            if len(twins):
                warn(
                    f"{record.origin.path}: column {stored!r} is {dtype} in only some files, so {twins[0]} and "
                    f"{twins[1]} are two levels. If they are one, ",
                    InPython(f"use pl.col({name!r}).cast(pl.{dtype}), or "),
                    f"store it as {dtype} in every file.",
                    code="ambiguous_file",
                )

    def _unseen(self, names: Collection[str], use: str) -> dict[str, tuple[ScanRecord, str]]:
        new = [name for name in names if name in self._stored and (name, use) not in self._seen]
        self._seen.update((name, use) for name in new)
        return {name: self._stored[name] for name in new}

    def _values(self, names: Collection[str]) -> dict[str, list[float]]:
        """The distinct numbers in each column, in one read of the frame."""
        if not names:
            return {}
        numbers = (named(name).cast(pl.Float64, strict=False).drop_nulls().drop_nans() for name in names)
        distinct = self._frame.select(column.unique().sort().implode() for column in numbers)
        with watching(distinct):
            return distinct.collect().row(0, named=True)


def _warn_of_codes(name: str, finding: str, *other_way: Part) -> None:
    warn(
        f"Column {name!r} {finding}, but enters the model as one number. Use ",
        Function("factor", Name("column", name)),
        *other_way,
        " for a category, or use ",
        Formula("as_number", name),
        " to confirm that it is a quantity.",
        code="coded_category",
    )


def no_rows(where: str) -> DataError:
    """The error for a file with a header alone."""
    return DataError(f"{where} has a header, but no rows. Export it again with its rows.", code="no_rows")


def _trace(frame: pl.LazyFrame) -> dict[str, tuple[ScanRecord, str]]:
    """For each column that comes from a scan, the scan's record and the column's name in the file."""
    if not _records:
        return {}
    plan = plan_of(frame)
    records = [record for origin in origins(plan) if (record := _records.get(origin.token))]
    stored = {name: (record, name) for record in records for name in record.schema}
    for old, new in reversed(_COPIED.findall(plan)):
        if old in stored:
            stored[new] = stored[old]
    return stored


def _merged(cells: pl.DataFrame) -> dict[float, list[str]]:
    """The numbers that the cells spell in several ways, each with its spellings.

    Among whole numbers, `1` beside `1.0` is only a writer's habit, and does not count.
    """
    cells = cells.drop_nulls()
    if (cells["value"] % 1 == 0).all():
        cells = cells.with_columns(pl.col("text").str.replace(r"[.,]0$", ""))
    spellings = cells.group_by("value").agg(pl.col("text").unique().sort())
    return dict(spellings.filter(pl.col("text").list.len() > 1).sort("value").iter_rows())


def number_categories(file: Path, format: Format, schema: pl.Schema) -> set[str]:
    """The numeric columns that a Parquet or Arrow file's metadata declares to be categorical.

    No row is read. Metadata that cannot be understood declares none.
    """
    try:
        declared = _pandas_categories(file) if format == "parquet" else _dictionaries(file)
    except (OSError, ValueError, LookupError, TypeError, NotImplementedError, pl.exceptions.PolarsError):
        return set()
    return {name for name in declared if name in schema and schema[name].is_numeric()}


def _pandas_categories(file: Path) -> list[str]:
    with file.open("rb") as stream:
        written = pl.read_parquet_metadata(stream).get("pandas", "")
    if '"categorical"' not in written:
        return []
    columns = json.loads(written)["columns"]
    return [column.get("field_name", column["name"]) for column in columns if column["pandas_type"] == "categorical"]


def _dictionaries(file: Path) -> list[str]:
    import pyarrow as pa

    open_reader = pa.ipc.open_file if first_bytes(file).startswith(b"ARROW1") else pa.ipc.open_stream
    with file.open("rb") as stream:
        return [field.name for field in open_reader(stream).schema if pa.types.is_dictionary(field.type)]

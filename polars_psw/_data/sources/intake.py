"""The kinds of frame that a design accepts."""

import os
import sys
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_psw._base.checks import flag
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option
from polars_psw._data.sources.local import EagerSource
from polars_psw._data.sources.partitioned import PartitionSource
from polars_psw._data.sources.partitions import OpenPartitions, Partitions, open_partitions
from polars_psw._data.sources.query import QuerySource
from polars_psw._data.sources.source import Source
from polars_psw._io.codes import CodeWatch
from polars_psw._io.finding import files_under
from polars_psw._io.origin import Origin
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.roles import Roles

Opened = pl.DataFrame | pl.LazyFrame | OpenPartitions


def open_frame(frame: Any) -> tuple[Opened, Catalogue]:
    """The user's frame as Polars holds it, and the catalogue of its columns."""
    if isinstance(frame, Partitions):
        opened = open_partitions(frame)
        alignment = opened.alignment
        frames = [alignment.apply(part).drop(cs.by_name(alignment.conflicts)) for part in opened.parts]
        return opened, _catalogue(pl.concat(frames), alignment.schema, {})
    factors: dict[str, list[str]] = {}  # Polars would forget that numbers are levels, and the order of any
    if _is(frame, "pyarrow.dataset", "Dataset"):
        factors = {name: [] for name in _dictionaries(frame.schema)}
        frame = _from_dataset(frame)
    elif _is(frame, "pyarrow", "Table", "RecordBatch"):
        factors = {name: _arrow_order(frame.column(name)) for name in _dictionaries(frame.schema)}
        frame = _from_arrow(frame)
    elif _is(frame, "pandas", "DataFrame"):
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"Column names must differ, but {repeated!r} repeats. Rename one.", code="name_clash")
        factors = {str(name): _pandas_order(values) for name, values in frame.items() if _is_categorical(values.dtype)}
        frame = pl.DataFrame([_from_pandas(str(name), values) for name, values in frame.items()])
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise DataError(
            "The frame must be a Polars or pandas frame, a PyArrow table or dataset, or psw.Partitions; "
            f"got {type(frame).__name__}. To read a file, use psw.scan(path).",
            code="bad_argument",
        )
    return frame, _catalogue(frame.lazy(), frame.collect_schema(), factors)


def source_for(frame: Opened, roles: Roles, limit: int, spill: object) -> Source:
    """The `Source` that reads an opened frame's rows within `limit` bytes. `spill` is the design's option."""
    source = _source(frame, roles, limit, spill)
    source.make_room(roles.group_count)
    return source


def _source(frame: Opened, roles: Roles, limit: int, spill: object) -> Source:
    folder = _spill_folder(spill)
    if isinstance(frame, pl.DataFrame):
        return EagerSource(frame, roles.core, limit)
    if isinstance(frame, pl.LazyFrame):
        factors = [column for column in [roles.treatment, *roles.covariates] if not column.numeric]
        return QuerySource(frame, roles.core, limit, folder, factors)
    if isinstance(folder, Path):
        finding = " names a folder, but the workers of Partitions keep no rows between passes. Leave it out."
        raise DataError(Option("spill"), finding, code="unsupported")
    if roles.missing == "error" and roles.subset is None:
        _refuse_absent(frame, [column.given.name for column in roles.values if column.given.name])
    return PartitionSource(frame, roles.core, limit, roles.keys)


def _spill_folder(spill: object) -> bool | Path:
    if not isinstance(spill, str | os.PathLike):
        return flag(Message(Option("spill"), ", if not a folder,"), spill)
    folder = Path(spill).expanduser().absolute()
    if not os.fspath(spill) or not folder.is_dir():
        finding = f" must be a folder that exists, but {os.fspath(spill)!r} is not. Make the folder first."
        raise DataError(Option("spill"), finding, code="bad_argument")
    return folder


def _catalogue(frame: pl.LazyFrame, schema: pl.Schema, factors: dict[str, list[str]]) -> Catalogue:
    watch = CodeWatch(frame)
    watch.refuse_empty_file()
    return Catalogue(schema, factors, watch=watch)


def _refuse_absent(partitions: OpenPartitions, names: list[str]) -> None:
    """Raise if a partition lacks one of these columns, naming it as a count of missing values could not."""
    for part in partitions.parts:
        absent = [name for name in names if name not in part.schema]
        if absent and not part.frame.head(1).collect().is_empty():
            raise DataError(
                f"Column {absent[0]!r} is absent from {part.name}. Add it there, or leave those rows out with ",
                Option("missing", "drop"),
                ".",
                code="files_differ",
            )


def _is(frame: object, module: str, *names: str) -> bool:
    """Whether `frame` is an instance of one of a module's classes, without importing the module.

    If the module is not loaded, the frame cannot be one of its objects.
    """
    return module in sys.modules and isinstance(frame, tuple(getattr(sys.modules[module], name) for name in names))


def _dictionaries(schema: Any) -> list[str]:
    return [field.name for field in schema if sys.modules["pyarrow"].types.is_dictionary(field.type)]


def _from_dataset(dataset: Any) -> pl.LazyFrame:
    """A scan of a PyArrow dataset, marked with its folder as the origin if its local files are all that is there."""
    frame = pl.scan_pyarrow_dataset(dataset)
    if not _is(getattr(dataset, "filesystem", None), "pyarrow.fs", "LocalFileSystem") or not dataset.files:
        return frame
    files = {Path(file).absolute() for file in dataset.files}
    root = Path(os.path.commonpath(files))
    while "=" in root.name or (root in files and "=" in root.parent.name):
        root = root.parent
    is_whole = root.is_dir() and all(file in files for file in files_under(root))
    return Origin.new(root).mark(frame) if is_whole else frame


def _from_arrow(table: Any) -> pl.DataFrame:
    frame = pl.DataFrame(table)
    for field in table.schema:
        if getattr(field.type, "extension_name", None) in ("pandas.period", "pandas.interval"):
            frame = frame.with_columns(_from_pandas(field.name, table.select([field.name]).to_pandas().iloc[:, 0]))
    return frame


def _arrow_order(values: Any) -> list[str]:
    """The levels of an Arrow category, if they are text with a declared order."""
    if not values.type.ordered or "string" not in str(values.type.value_type):
        return []
    chunks = getattr(values, "chunks", [values])
    return list(dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.drop_null().to_pylist()))


def _pandas_order(values: Any) -> list[str]:
    """The levels of a pandas category, if they are text with a declared order."""
    if hasattr(values.dtype, "pyarrow_dtype"):
        return _arrow_order(sys.modules["pyarrow"].array(values))
    is_ordered_text = values.cat.ordered and values.cat.categories.inferred_type == "string"
    return list(values.cat.categories) if is_ordered_text else []


def _is_categorical(dtype: Any) -> bool:
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    if arrow_type is not None:
        return bool(sys.modules["pyarrow"].types.is_dictionary(arrow_type))
    return bool(dtype == "category")


def _from_pandas(name: str, values: Any) -> pl.Series:
    """A pandas column as a Polars Series. A period becomes its first day or instant, and an interval a level."""
    pandas = sys.modules["pandas"]
    if isinstance(values.dtype, pandas.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, pandas.IntervalDtype):
        values = values.astype("category")
    if values.dtype == "category":
        kind = values.cat.categories.inferred_type
        if kind == "interval":  # as pandas.cut gives
            levels = [str(level) for level in values.cat.categories]
            return pl.Series(name, values.cat.rename_categories(levels)).cast(pl.String).cast(pl.Enum(levels))
        if kind == "period":
            values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pandas.PeriodDtype):
        starts = pl.Series(name, values.dt.start_time)
        within_a_day = isinstance(values.dtype.freq, pandas.offsets.Tick) and values.dtype.freq.name != "D"
        return starts if within_a_day else starts.dt.date()
    try:
        return pl.Series(name, values.copy(), nan_to_null=True)  # a copy, since pandas changes its buffers in place
    except (TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError):
        return pl.Series(name, values.tolist(), dtype=pl.Object)  # mixed types: carried along, and refused if used

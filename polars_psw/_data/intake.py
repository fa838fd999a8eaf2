"""The kinds of frame that a design accepts."""

import sys
from typing import Any

import polars as pl

from polars_psw._data.partitions import Partitions, PartitionSource
from polars_psw._data.roles import Roles
from polars_psw._data.source import FrameSource, Source
from polars_psw._errors import DataError

Opened = pl.DataFrame | pl.LazyFrame | Partitions


def _is(frame: object, module: str, *names: str) -> bool:
    """Without importing the library: if it is not loaded, the frame is none of its."""
    return module in sys.modules and isinstance(frame, tuple(getattr(sys.modules[module], name) for name in names))


def open_frame(frame: Any) -> tuple[Opened, pl.Schema]:
    if isinstance(frame, Partitions):
        return frame, frame._frames[0].collect_schema()
    if _is(frame, "pyarrow.dataset", "Dataset"):
        frame = pl.scan_pyarrow_dataset(frame)
    elif _is(frame, "pyarrow", "Table", "RecordBatch"):
        frame = pl.DataFrame(frame)
    elif _is(frame, "pandas", "DataFrame"):
        frame = _from_pandas(frame)
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise DataError(
            "The frame must be a Polars or pandas frame, a PyArrow table or dataset, or psw.Partitions; "
            f"got {type(frame).__name__}. To read a file, use psw.scan(path)."
        )
    return frame, frame.collect_schema()


def _from_pandas(frame: Any) -> pl.DataFrame:
    if frame.columns.has_duplicates:
        raise DataError(
            f"Column names must differ, but {frame.columns[frame.columns.duplicated()][0]!r} repeats. Rename one."
        )
    columns = []
    for name, values in frame.items():
        try:
            columns.append(pl.Series(str(name), values, nan_to_null=True))
        except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
            raise DataError(
                f"Each column must hold one type, but {name!r} cannot be read as one ({error}). Convert it, with "
                "pandas.to_numeric or astype."
            ) from error
    return pl.DataFrame(columns)


def source_for(frame: Opened, roles: Roles, limit: int) -> Source:
    if not isinstance(frame, Partitions):
        return FrameSource(frame, roles.core, limit)
    if roles.fold:
        raise DataError(
            "A Learner is trained on all rows in one place, which Partitions never are. "
            "Use a parametric model, or score=."
        )
    return PartitionSource(frame, roles.catalogue.schema, roles.core, limit)

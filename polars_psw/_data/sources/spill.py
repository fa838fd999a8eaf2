"""Rows kept in a temporary file that has no name, so that nothing is left of it however the process ends."""

import io
import mmap
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_psw._data.batches import Batch, ColumnData
from polars_psw._data.level_codes import LevelCodes
from polars_psw._spec.columns import is_native

_ALIGNMENT = 64
_MOST_LEVELS = 2048  # a batch's levels stay in memory, so a column with more is written as it is


@dataclass(frozen=True, kw_only=True)
class _Place:
    """Where one column of one batch is, and in what form."""

    offset: int  # from the start of the batch
    size: int
    dtype: np.dtype[Any] | None  # None for Arrow's format, which holds any type and nulls
    levels: LevelCodes | None = None  # set if these are codes; its own are empty


@dataclass(frozen=True, kw_only=True)
class _Record:
    """Where one batch is."""

    offset: int
    size: int
    height: int
    places: dict[str, _Place]


class SpillFile:
    """A temporary file of some columns of a source, batch by batch: numbers at their own width, factors as codes."""

    def __init__(self, keys: Sequence[str], folder: Path | None) -> None:
        """Open the file in `folder`, or with None in the system's temporary folder.

        This and `write` raise `OSError` if the disk refuses.
        """
        self.keys = list(keys)
        self._records: list[_Record] = []
        self._size = 0
        self._file = tempfile.TemporaryFile(dir=folder, prefix="psw-", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def heights(self) -> list[int]:
        """The number of rows in each batch."""
        return [record.height for record in self._records]

    def write(self, batch: Batch) -> None:
        """Append the batch's columns. Those whose levels have been coded are written as the codes."""
        start = self._size
        places = {}
        for key in self.keys:
            content, dtype, levels = _compact(batch.columns[key])
            places[key] = _Place(offset=self._size - start, size=len(content), dtype=dtype, levels=levels)
            self._append(content, _ALIGNMENT)
        self._append(memoryview(b""), mmap.ALLOCATIONGRANULARITY)
        self._records.append(_Record(offset=start, size=self._size - start, height=batch.height, places=places))

    def batches(self) -> Iterator[Batch]:
        """Read the batches back. Each is memory-mapped, not copied, and leaves memory when it is dropped."""
        for record in self._records:
            columns = {}
            if record.size:
                mapped = mmap.mmap(self._file.fileno(), record.size, access=mmap.ACCESS_READ, offset=record.offset)
                columns = {key: _restored(memoryview(mapped), place) for key, place in record.places.items()}
            yield Batch(columns, record.height)

    def _append(self, content: memoryview, alignment: int) -> None:
        padding = memoryview(bytes(-(self._size + len(content)) % alignment))
        for rest in (content, padding):
            while rest:
                written = self._file.write(rest)
                self._size += written
                rest = rest[written:]


def _compact(column: ColumnData) -> tuple[memoryview, np.dtype[Any] | None, LevelCodes | None]:
    levels = column.levels
    if levels is not None and len(levels.values) <= _MOST_LEVELS:
        return levels.codes.data.cast("B"), levels.codes.dtype, LevelCodes(levels.values, np.zeros(0, dtype=np.uint8))
    series = column.as_series()
    if is_native(series.dtype) and not series.has_nulls():
        array = series.to_numpy()
        return array.data.cast("B"), array.dtype, None
    buffer = io.BytesIO()
    series.to_frame("values").write_ipc(buffer)
    return buffer.getbuffer(), None, None


def _restored(mapped: memoryview, place: _Place) -> ColumnData:
    content = mapped[place.offset : place.offset + place.size]
    if place.dtype is None:
        return ColumnData(series=pl.read_ipc(bytes(content)).to_series())
    array = np.frombuffer(content, place.dtype)
    if place.levels is None:
        return ColumnData(array=array)
    return ColumnData(levels=LevelCodes(place.levels.values, array, place.levels.tables))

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

from polars_psw._data.batches import Batch, Block, ColumnData
from polars_psw._data.level_codes import LevelCodes
from polars_psw._spec.columns import is_native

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
    floats: list[str]  # the keys of the columns that make up the array at its start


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
        """Append the batch's columns, a block at a time. A factor whose levels were coded is written as its codes."""
        for block in batch.block().split():
            self._write(block)

    def _write(self, block: Block) -> None:
        start, places = self._size, {}
        contents = {key: _compact(block, key) for key in self.keys}
        floats = [key for key, (_, dtype, _) in contents.items() if dtype == np.float64]
        for key in dict.fromkeys([*floats, *self.keys]):  # the floats come first and with no gaps, as one array
            content, dtype, levels = contents[key]
            places[key] = _Place(offset=self._size - start, size=len(content), dtype=dtype, levels=levels)
            self._append(content, 8)
        self._append(memoryview(b""), mmap.ALLOCATIONGRANULARITY)
        record = _Record(offset=start, size=self._size - start, height=block.height, places=places, floats=floats)
        self._records.append(record)

    def batches(self) -> Iterator[Batch]:
        """The batches again. Each is mapped, not copied, and leaves the process's memory when it is let go."""
        for record in self._records:
            batch = Batch({}, record.height)
            if record.size:
                mapped = mmap.mmap(self._file.fileno(), record.size, access=mmap.ACCESS_READ, offset=record.offset)
                batch.columns = {key: _restored(memoryview(mapped), place) for key, place in record.places.items()}
                floats = np.frombuffer(mapped, count=len(record.floats) * record.height)
                batch.side_by_side.append((record.floats, floats.reshape(-1, record.height)))
            yield batch

    def _append(self, content: memoryview, alignment: int) -> None:
        padding = memoryview(bytes(-(self._size + len(content)) % alignment))
        for rest in (content, padding):
            while rest:
                written = self._file.write(rest)
                self._size += written
                rest = rest[written:]


def _compact(block: Block, key: str) -> tuple[memoryview, np.dtype[Any] | None, LevelCodes | None]:
    levels = block.batch.columns[key].levels
    if levels is not None and len(levels.values) <= _MOST_LEVELS:
        return (
            levels.codes[block.index].data.cast("B"),
            levels.codes.dtype,
            LevelCodes(levels.values, np.zeros(0, dtype=np.uint8)),
        )
    series = block.series(key)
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

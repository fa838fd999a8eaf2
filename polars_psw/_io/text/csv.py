"""CSV and TSV files as one lazy table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import polars as pl

from polars_psw._base.log import log
from polars_psw._base.progress import Progress
from polars_psw._io.alignment import check_one_table
from polars_psw._io.keys import FolderKeys
from polars_psw._io.overrides import Overrides
from polars_psw._io.streaming import stream
from polars_psw._io.text import spelling
from polars_psw._io.text.delimited import TextTable
from polars_psw._io.text.dialect import open_table
from polars_psw._io.text.infer import Readers, infer

_FileWithKeys = tuple[TextTable, Mapping[str, str | None]]


class TextFiles:
    """One or more delimited text files, as one table.

    All rows are read once to settle the types, and again at each collection. Neither pass holds a whole file. `to_type`
    picks the columns to parse; the rest stay as written.
    """

    def __init__(
        self,
        files: Sequence[Path],
        folders: FolderKeys,
        overrides: Overrides,
        where: str,
        to_type: Callable[[Sequence[str]], Sequence[str]],
    ) -> None:
        tables = [open_table(file, overrides) for file in files]
        check_one_table({table.file: set(table.names) - table.unnamed for table in tables}, folders.of_files)
        as_written = {*(overrides.schema_overrides or ()), *(overrides.known_labels or ())}
        spellings = {key: folders.spellings(key) for key in folders.values if key not in as_written}
        keys = [
            {key: spellings[key][value] if key in spellings else value for key, value in own.items()}
            for own in folders.of_files
        ]
        unread = {
            key: sorted(filter(None, set(values.values()) - {own.get(key) for own in keys}))
            for key, values in spellings.items()
            if key not in tables[0].names
        }
        self._files = {table.file: (table, own) for table, own in zip(tables, keys, strict=True)}
        self._names = list(dict.fromkeys(name for table, own in self._files.values() for name in [*table.names, *own]))
        self._given = set(overrides.schema_overrides or ())
        log.debug("Reading %d text files for their types", len(files))
        with closing(Progress()) as progress:
            self._readers = infer(
                _then(_counted(_cells(list(self._files.values()), self._names, report=True), progress), unread),
                names=self._names,
                unnamed={name for table in tables for name in table.unnamed},
                overrides=overrides,
                where=where,
                separator=tables[0].separator,
                verbatim=set(self._names) - set(to_type(self._names)),
            )
        self.schema = self._readers.read(pl.DataFrame(schema=dict.fromkeys(self._names, pl.String))).schema
        self.is_empty = self._readers.saw_no_rows

    def frame(self, files: Sequence[Path]) -> pl.LazyFrame:
        """The rows of some of the files, in the types that hold for all of them."""
        read = partial(_values, [self._files[file] for file in files], self._names, self._readers)
        return stream(read, self.schema, files)

    def spellings(self, name: str) -> pl.DataFrame:
        """A number column's distinct cells as `text`, with the `value` of each; none if the caller chose its type."""
        distinct = pl.Series(name, dtype=pl.String)
        files = [] if name in self._given else list(self._files.values())
        for cells in _cells(files, self._names):
            distinct = pl.concat([distinct, cells[name]]).unique()
        values = self._readers.read(distinct.to_frame(), [name]).to_series()
        return pl.DataFrame({"text": distinct, "value": values}).with_columns(spelling.trimmed(pl.col("text")))


def _cells(files: Sequence[_FileWithKeys], names: Sequence[str], *, report: bool = False) -> Iterator[pl.DataFrame]:
    """Batches of text with all of `names`. A column that a file lacks comes from its folders, or is null."""
    for table, keys in files:
        added = [pl.lit(keys.get(name), pl.String).alias(name) for name in names if name not in table.names]
        for batch in table.batches(report=report):
            yield batch.with_columns(added)


def _then(batches: Iterable[pl.DataFrame], keys: Mapping[str, list[str]]) -> Iterator[pl.DataFrame]:
    """The batches, and then rows with the values that the partition keys have in folders that are not read.

    The types that are inferred then hold for those folders too. Nothing is added if there are no rows.
    """
    last = None
    for last in batches:
        yield last
    if last is not None and last.height:
        for key, values in keys.items():
            if values:
                yield last.clear(len(values)).with_columns(pl.Series(key, values, dtype=pl.String))


def _counted(batches: Iterable[pl.DataFrame], progress: Progress) -> Iterator[pl.DataFrame]:
    for batch in batches:
        progress.advance(batch.height)
        yield batch
    progress.close()  # before any warning about the types


def _values(
    files: Sequence[_FileWithKeys], names: Sequence[str], readers: Readers, wanted: list[str]
) -> Iterator[pl.DataFrame]:
    return (readers.read(cells, wanted) for cells in _cells(files, names))

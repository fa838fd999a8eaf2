"""The table at a path, file by file. Both `scan` and `Partitions` begin here, so they see the same rows."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from polars_psw._io.alignment import FilePart, align, check_one_table, coarsest_floats, widest_schema
from polars_psw._io.changes import unchanged
from polars_psw._io.codes import ScanRecord, number_categories
from polars_psw._io.detection import detect_format
from polars_psw._io.finding import data_files
from polars_psw._io.keys import FolderKeys
from polars_psw._io.opening import first_bytes, reading
from polars_psw._io.origin import Origin
from polars_psw._io.overrides import Format, Overrides
from polars_psw._io.statistical.readstat import scan_readstat
from polars_psw._io.text.csv import TextFiles
from polars_psw._io.text.excel import read_excel


@dataclass(frozen=True)
class FileTable:
    """A table as one part for each file. `whole` reads them all at once, where that is faster than one by one."""

    record: ScanRecord
    parts: list[FilePart]
    whole: pl.LazyFrame | None = None

    def stacked(self) -> pl.LazyFrame:
        """All rows, in the order of the files."""
        if self.whole is not None:
            return self.record.mark(self.whole)
        alignment = align(self.parts)
        for conflict in alignment.conflicts.values():
            raise conflict
        return self.record.mark(pl.concat(alignment.apply(part) for part in self.parts))


def open_files(
    path: str | os.PathLike[str],
    format: Format | None,
    overrides: Overrides,
    to_type: Callable[[Sequence[str]], Sequence[str]] = list,
    needed: Collection[str] = (),
) -> FileTable:
    """Find the files and read their schemas. Of a text file's columns, `to_type` picks those to parse.

    The `needed` columns are looked for in the names of a single file's folders too.
    """
    files = data_files(path, keep_notes=format is not None)
    with unchanged(files):
        format = detect_format(files, format)
        overrides.check_applies(format, os.fspath(path))
        return _open(path, files, FolderKeys.of(files, path, needed), format, overrides, to_type)


def _open(
    path: str | os.PathLike[str],
    files: list[Path],
    keys: FolderKeys,
    format: Format,
    overrides: Overrides,
    to_type: Callable[[Sequence[str]], Sequence[str]],
) -> FileTable:
    origin = Origin.new(Path(path))
    if format != "csv":
        return _open_typed_files(origin, files, keys, format, overrides)
    text = TextFiles(files, keys, overrides, os.fspath(path), to_type)
    record = ScanRecord(origin=origin, schema=text.schema, spellings=text.spellings, is_empty=text.is_empty)
    parts = [FilePart(name=str(file), frame=text.frame([file]), schema=text.schema, file=file) for file in files]
    return FileTable(record=record, parts=parts, whole=text.frame(files))


def _open_typed_files(
    origin: Origin, files: list[Path], keys: FolderKeys, format: Format, overrides: Overrides
) -> FileTable:
    """Open files of any format but CSV, each of which has column types of its own."""
    frames: dict[Path, pl.LazyFrame] = {}
    labels: dict[str, dict[float, str]] = {}
    sheets = []
    for file in files:
        if format == "excel":
            sheets.append(read_excel(file, overrides))
            frames[file] = sheets[-1].frame.lazy()
        elif format in ("parquet", "arrow"):
            frames[file] = _scan_columnar(file, format)
        else:
            frames[file], own_labels = scan_readstat(file, format, overrides)
            for name, known in own_labels.items():
                labels.setdefault(name, {}).update(known)

    schemas = {}
    for file, frame in frames.items():
        with reading(file):
            schemas[file] = frame.collect_schema()
    check_one_table(schemas, keys.of_files)
    parts = _with_keys(frames, schemas, keys)

    is_empty = bool(sheets) and all(sheet.frame.is_empty() for sheet in sheets)
    alike = all(part.schema == parts[0].schema for part in parts)
    columnar = files if format in ("parquet", "arrow") else []
    record = ScanRecord(
        origin=origin,
        schema=parts[0].schema if alike else widest_schema(parts),
        labels=labels,
        spellings=partial(_sheet_spellings, [sheet.spellings for sheet in sheets]) if sheets else None,
        is_empty=is_empty,
        categories={name for file in columnar for name in number_categories(file, format, schemas[file])},
        coarsest={} if alike else coarsest_floats(parts),
    )
    uniform = format == "parquet" and not keys.values and alike
    whole = pl.scan_parquet(files, glob=False, hive_partitioning=False) if uniform else None
    return FileTable(record=record, parts=parts, whole=whole)


def _sheet_spellings(sheets: Sequence[Mapping[str, pl.DataFrame]], name: str) -> pl.DataFrame:
    nothing = pl.DataFrame(schema={"text": pl.String, "value": pl.Float64})
    return pl.concat([sheet.get(name, nothing) for sheet in sheets])


def _scan_columnar(file: Path, format: Format) -> pl.LazyFrame:
    if format == "parquet":
        return pl.scan_parquet(file, glob=False, hive_partitioning=False)
    if first_bytes(file).startswith(b"\xff\xff\xff\xff"):
        with reading(file), file.open("rb") as stream:
            return pl.read_ipc_stream(stream).lazy()
    return pl.scan_ipc(file, glob=False, hive_partitioning=False)


def _with_keys(
    frames: Mapping[Path, pl.LazyFrame], schemas: Mapping[Path, pl.Schema], keys: FolderKeys
) -> list[FilePart]:
    """Add the values of `key=value` folders, in one type for all files. A file's own column of that name wins."""
    values = {key: keys.column(key) for key in keys.values}
    parts = []
    for index, (file, frame) in enumerate(frames.items()):
        added = {key: values[key] for key in keys.of_files[index] if key not in schemas[file]}
        if added:
            frame = frame.with_columns(pl.lit(column[index], column.dtype).alias(key) for key, column in added.items())
        schema = pl.Schema({**schemas[file], **{key: column.dtype for key, column in added.items()}})
        parts.append(FilePart(name=str(file), frame=frame, schema=schema, file=file))
    return parts

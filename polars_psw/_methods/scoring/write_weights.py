"""Writing the weights as a folder of Parquet files."""

import os
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from pathlib import Path

import polars as pl

from polars_psw._base.deferred import lazy
from polars_psw._base.errors import DataError
from polars_psw._base.progress import Progress
from polars_psw._data.sources.fingerprint import Fingerprint
from polars_psw._data.sources.partitioned import PartitionReader, PartitionSource
from polars_psw._io import part_set
from polars_psw._io.inputs import refuse_input_folder
from polars_psw._methods.scoring.rowwise import Rowwise, WeightColumns, with_progress
from polars_psw._weights.state import DesignState


def write_weights(state: DesignState, directory: str | os.PathLike[str], estimand: object) -> None:
    """Write one Parquet file for each partition, in place of the set that an earlier call wrote there."""
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory) or "://" in str(directory):
        raise DataError(f"write_weights takes the path of a local folder; got {directory!r}.", code="bad_argument")
    rowwise = Rowwise(state, "propensity", estimand, "balancing_weight")
    source = state.source
    folder = Path(directory).expanduser().resolve()
    count = len(source.parts) if isinstance(source, PartitionSource) else 1
    refuse_input_folder(state.queries(estimand), folder, count)
    part_set.earlier_parts(folder, count)  # refuses a folder with other files before the fit
    columns = rowwise.weight_columns(source.threads if source.local else 1)

    if isinstance(source, PartitionSource):
        with closing(Progress(state.progress)) as progress:
            _write_on_workers(source, rowwise, columns, folder, progress)
        return
    with part_set.drafting(folder, is_shared=Path.is_dir) as place:
        batches = with_progress(state, source.with_rows(rowwise.extra, list(rowwise.own)))
        rows = _with_weights(batches, columns, rowwise.schema)
        part_set.publish(folder, place, [part_set.write_draft(rows, place, folder)])


def _write_on_workers(
    source: PartitionSource, rowwise: Rowwise, columns: WeightColumns, folder: Path, progress: Progress
) -> None:
    readers = [source.reader(index, rowwise.extra, list(rowwise.own)) for index in range(len(source.parts))]
    with part_set.drafting(folder, is_shared=lambda place: all(source.map([place.is_dir] * len(readers)))) as place:
        jobs = [partial(_write_part, reader, columns, rowwise.schema, place, folder) for reader in readers]
        names = []
        progress.expect(len(jobs), "files written")
        for index, (name, seen) in enumerate(source.map(jobs)):
            source.prints[index].confirm(seen, source.queries[index])
            names.append(name)
            progress.advance(1, "files written")
        part_set.publish(folder, place, names)


def _write_part(
    reader: PartitionReader, columns: WeightColumns, schema: pl.Schema, place: Path, folder: Path
) -> tuple[str, Fingerprint]:
    """Write one partition's draft on a worker. Returns its name, and the fingerprint of the rows that were read."""
    name = part_set.write_draft(_with_weights(reader, columns, schema), place, folder)
    return name, reader.seen


def _with_weights(batches: Iterable[pl.DataFrame], columns: WeightColumns, schema: pl.Schema) -> pl.LazyFrame:
    return lazy(schema, lambda _: map(columns, batches))

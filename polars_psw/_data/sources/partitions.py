"""A table in parts, as the user describes it."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import polars as pl

from polars_psw._base.errors import DataError, message_of
from polars_psw._io.alignment import Alignment, FilePart, align
from polars_psw._io.overrides import Overrides
from polars_psw._io.table import open_files


class Partitions:
    """A table in parts, for data that several workers are to read. Pass it to `psw.Design` as the frame.

    Each worker reads its own parts and sends back sums, so the rows are never brought together. The design's results
    are LazyFrames. Matching, learned models and `ks` need all rows in one place, and are refused.

    Parameters
    ----------
    frames
        A list of LazyFrames, or a folder or glob pattern of files that the workers can read. Files give the same rows
        as `psw.scan` finds there. A column's type may differ between parts if no value changes by that, and a column
        that a part lacks is null there.
    executor
        Any `concurrent.futures.Executor` whose workers are not forked from this process. For Dask, pass
        `client.get_executor()`. It is the executor's job to retry the share of a worker that is lost.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> with ThreadPoolExecutor(2) as executor:
    ...     parts = psw.Partitions([part.lazy() for part in people.iter_slices(500)], executor)
    ...     effect = psw.Design(parts, "smoker", ["age", "sex"]).wate("spend").collect()
    >>> effect["n"].item()
    2000
    """

    def __init__(self, frames: Sequence[pl.LazyFrame] | str | os.PathLike[str], executor: Executor) -> None:
        _check_executor(executor)
        self._executor = executor
        self._frames: Sequence[FilePart | pl.LazyFrame]
        if isinstance(frames, str | os.PathLike):
            self._frames = _parts_at(frames)
            return
        given = list(frames) if isinstance(frames, Iterable) and not isinstance(frames, pl.DataFrame) else []
        if not given or not all(isinstance(frame, pl.LazyFrame | pl.DataFrame) for frame in given):
            raise DataError(
                "Partitions needs a list of one or more LazyFrames, or a folder or glob of files.", code="bad_argument"
            )
        self._frames = [frame.lazy() for frame in given]

    def __repr__(self) -> str:
        return f"Partitions({len(self._frames)} frames, {type(self._executor).__name__})"


@dataclass(frozen=True)
class OpenPartitions:
    """Partitions whose schemas have been read: each part as it is stored, and the way to bring them to one schema."""

    parts: list[FilePart]
    alignment: Alignment
    executor: Executor


def open_partitions(partitions: Partitions) -> OpenPartitions:
    """Read the schema of every part."""
    parts = [_as_part(frame, index) for index, frame in enumerate(partitions._frames)]
    return OpenPartitions(parts=parts, alignment=align(parts), executor=partitions._executor)


def forked_workers() -> DataError:
    """The error for a pool whose workers would hang."""
    return DataError(
        "The executor forks its workers from this process, and Polars hangs in a forked process. Make the pool with "
        'mp_context=multiprocessing.get_context("spawn"), or use a ThreadPoolExecutor.',
        code="unsupported",
    )


def _check_executor(executor: object) -> None:
    if not isinstance(executor, Executor):
        raise DataError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor().",
            code="bad_argument",
        )
    # A pool has no public way to tell this. One that hides it is refused by its workers, at their first job.
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise forked_workers()


def _parts_at(path: str | os.PathLike[str]) -> list[FilePart]:
    try:
        table = open_files(path, None, Overrides())
    except DataError as error:
        if error.code == "file_not_found":
            raise DataError(
                "No Parquet file or other data to read: ", message_of(error), code="file_not_found"
            ) from None
        raise
    return [replace(part, frame=table.record.mark(part.frame)) for part in table.parts]


def _as_part(frame: FilePart | pl.LazyFrame, index: int) -> FilePart:
    if isinstance(frame, FilePart):
        return frame
    try:
        return FilePart(name=f"partition {index}", frame=frame, schema=frame.collect_schema())
    except (OSError, pl.exceptions.ComputeError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise DataError(
            f"The columns of partition {index} cannot be read: {reason}. Check its query, and that its files are "
            "there and whole.",
            code="unreadable_file",
        ) from error

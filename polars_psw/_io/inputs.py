"""Keeping results apart from the files that they were made from."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._io.detection import named_format
from polars_psw._io.finding import is_passed_over, would_read
from polars_psw._io.opening import first_bytes
from polars_psw._io.origin import held_open, paths_read, plans_can_be_read, python_source_names, with_ancestors
from polars_psw._io.part_set import part_paths


def inputs_of(queries: Sequence[pl.LazyFrame]) -> list[Path] | None:
    """The files, folders and patterns behind some queries; None if that cannot be told."""
    if queries and not plans_can_be_read():
        return None
    found = list(map(paths_read, with_ancestors(queries)))
    if None in found:
        return None
    return list(dict.fromkeys(path.absolute() for paths in found for path in paths or ()))


def refuse_input_file(
    inputs: Sequence[Path] | None, path: str | os.PathLike[str], own_suffixes: Collection[str]
) -> None:
    """Refuse to replace a file of data: one of the `inputs`, or one that is named like data.

    If the inputs are not known, only a file with one of the `own_suffixes` of the output may be replaced.
    """
    target = Path(path).expanduser().resolve()
    if not target.is_file() or not target.stat().st_size:
        return
    is_read = (
        target.suffix.lower() not in own_suffixes if inputs is None else any(_holds(own, target) for own in inputs)
    )
    if is_read or (named_format(target) and not first_bytes(target).startswith(b"{")):
        raise DataError(
            f"{os.fspath(path)!r} is a file of data, which is never overwritten. Choose another path.",
            code="overwrites_input",
        )


def _holds(path: Path, target: Path) -> bool:
    return _reaches(path, [target]) and (path.is_file() or not is_passed_over(target))


def refuse_input_folder(queries: Sequence[pl.LazyFrame], folder: Path, count: int) -> None:
    """Refuse to write `count` parts into a resolved folder, if they would replace the queries' input or join it."""
    if (inputs := inputs_of(queries)) is None:
        raise DataError(
            f"The query's plan does not show which files it reads, so weights written to {str(folder)!r} might replace "
            "one. Open the files with psw.scan and a Polars that polars-psw supports, or collect the frame first.",
            code="overwrites_input",
        )
    existing = sorted(folder.glob("part-*.parquet"))
    targets = dict.fromkeys([*part_paths(folder, count), *existing])
    for path in inputs:
        if _reaches(path, list(targets)):
            raise _refusal(folder, path)
    if not existing:
        return
    for query in with_ancestors(queries):
        if file := python_source_names(query, existing) or held_open(query, existing):
            raise _refusal(folder, file)


def _reaches(path: Path, targets: list[Path]) -> bool:
    try:
        return would_read(path, targets)
    except (OSError, ValueError):  # a plan also shows sources that are no local path
        return False


def _refusal(folder: Path, path: Path) -> DataError:
    return DataError(
        f"Weights written to {str(folder)!r} would replace the input {str(path)!r}, or become part of it. Choose a "
        "folder outside it.",
        code="overwrites_input",
    )

"""Tracing a frame back to the files that it reads, through Polars' public view of its plan.

`scan` adds a column whose name holds the path, and drops it at once. The optimiser removes both steps, but the plan as
written keeps them, whatever the user then does with the frame.
"""

import os
import re
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote, unquote
from weakref import WeakValueDictionary

import polars as pl

from polars_psw._base.names import PRIVATE

_MARK = re.compile(rf"{PRIVATE}scan:(?P<token>\w+):(?P<path>[\w%.~-]+)")
_RESULT = re.compile(rf"{PRIVATE}result:(\w+)")
_NATIVE_SCAN = re.compile(r"^\s*\w+ SCAN \[(.+?)(?:, \.\.\. \d+ other sources?)?\]", re.MULTILINE)
_MORE_SOURCES = re.compile(r", \.\.\. \d+ other sources?\]")
# A path in a serialised plan, which is MessagePack: the key, then the header of a string, which gives its length.
_SERIALISED_PATH = re.compile(rb"\xa5inner(?:([\xa0-\xbf])|\xd9(.)|\xda(..))", re.DOTALL)
# The header of a string in a pickle, which gives its length.
_PICKLED_TEXT = re.compile(rb"\x8c(?=(.))|X(?=(..\0\0))", re.DOTALL)


@dataclass(frozen=True)
class Origin:
    """One call of `scan`: the absolute file, folder or pattern, and a token that no other call has."""

    path: Path
    token: str

    @classmethod
    def new(cls, path: Path) -> "Origin":
        """The origin of a new call of `scan`, with a fresh token."""
        return cls(path=path.expanduser().absolute(), token=uuid.uuid4().hex)

    def mark(self, frame: pl.LazyFrame, holding: object = None) -> pl.LazyFrame:
        """The frame with this origin recorded in its plan. The plan also keeps the object `holding` alive."""
        name = f"{PRIVATE}scan:{self.token}:{quote(str(self.path), safe='', errors='surrogateescape')}"
        return _marked(frame, name, holding)


class Lineage:
    """The queries behind a lazy result of ours, whose plan would show only a source written in Python.

    It can be traced for as long as something holds it, so the result's source must.
    """

    def __init__(self, queries: Sequence[pl.LazyFrame]) -> None:
        self.queries = list(queries)
        self._token = uuid.uuid4().hex
        _lineages[self._token] = self

    def mark(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """The frame with this lineage recorded in its plan."""
        return _marked(frame, f"{PRIVATE}result:{self._token}")


_lineages: WeakValueDictionary[str, Lineage] = WeakValueDictionary()


class _Holder:
    """An identity function that keeps an object alive from within a plan. It never runs, and is pickled without it."""

    def __init__(self, held: object = None) -> None:
        self._held = held

    def __call__(self, values: pl.Series) -> pl.Series:
        return values

    def __reduce__(self) -> tuple[type["_Holder"], tuple[()]]:
        return _Holder, ()


def _marked(frame: pl.LazyFrame, name: str, holding: object = None) -> pl.LazyFrame:
    nothing = pl.lit(None)
    if holding is not None:
        nothing = nothing.map_batches(_Holder(holding), pl.Null, is_elementwise=True)
    return frame.with_columns(nothing.alias(name)).drop(name)


def with_ancestors(queries: Sequence[pl.LazyFrame]) -> list[pl.LazyFrame]:
    """The queries, and those behind any of our results that they read."""
    found = list(queries)
    for query in found:
        for token in dict.fromkeys(_RESULT.findall(plan_of(query))):
            if lineage := _lineages.get(token):
                found += lineage.queries
    return found


def plan_of(frame: pl.LazyFrame) -> str:
    """The text of a query's unoptimised plan, last step first."""
    return frame.explain(optimized=False)


def origins(plan: str) -> list[Origin]:
    """The origins that are recorded in a plan's text, one for each call of `scan`."""
    found = dict.fromkeys(_MARK.findall(plan))
    return [Origin(path=Path(unquote(path, errors="surrogateescape")), token=token) for token, path in found]


def paths_shown(frame: pl.LazyFrame) -> list[Path]:
    """The paths in a query's plan text: those given to `scan`, and the first files of each of Polars' own scans."""
    return _paths_in(plan_of(frame))


def _paths_in(plan: str) -> list[Path]:
    paths = [str(origin.path) for origin in origins(plan)]
    for sources in _NATIVE_SCAN.findall(plan):
        paths += [sources, *sources.split(", ")]
    return _as_paths(paths)


def paths_read(frame: pl.LazyFrame) -> list[Path] | None:
    """All the files, folders and patterns that a query reads; None if that cannot be told."""
    plan = plan_of(frame)
    found = _paths_in(plan)
    if not _NATIVE_SCAN.search(plan):
        return found
    # The plan's text shows two files at most, and not the folder or pattern that they came from.
    serialised = _serialised(frame)
    if not serialised and not origins(plan) and _MORE_SOURCES.search(plan):
        return None
    return list(dict.fromkeys([*found, *_as_paths(_serialised_paths(serialised))]))


def plans_can_be_read() -> bool:
    """Whether this version of Polars shows a scan's paths in the form that is parsed here. No file is opened."""
    root = Path(os.path.abspath(os.sep), "polars-psw")
    first, *others = paths = [root / f"{name}.parquet" for name in "abcd"]
    try:
        own = pl.scan_parquet(others, schema={"x": pl.Int8}, glob=False, hive_partitioning=False)
        marked = Origin.new(first).mark(pl.LazyFrame(schema={"x": pl.Int8}))
        return set(paths) <= set(paths_read(pl.concat([marked, own])) or ())
    except (OSError, TypeError, pl.exceptions.PolarsError):
        return False


def _as_paths(texts: list[str]) -> list[Path]:
    return [Path(text.removeprefix("file://")) for text in dict.fromkeys(texts) if text]


def python_source_names(frame: pl.LazyFrame, files: Collection[Path]) -> Path | None:
    """The first of these resolved files that a Python source in the query names, such as a PyArrow dataset; or None."""
    if "PYTHON" not in plan_of(frame):
        return None
    # Such a source is pickled, with its paths, and each byte from 128 up is then escaped by another.
    pickled = re.sub(rb"\xcc(.)", rb"\1", _serialised(frame), flags=re.DOTALL)
    for found in _PICKLED_TEXT.finditer(pickled):
        start = found.end(found.lastindex or 0)
        text = pickled[start : start + int.from_bytes(found[1] or found[2], "little")]
        if text.endswith(b".parquet") and b"\0" not in text and (path := Path(os.fsdecode(text)).resolve()) in files:
            return path
    return None


def held_open(frame: pl.LazyFrame, files: Collection[Path]) -> Path | None:
    """The first of these files that this process has open, if the query scans a file object; or None.

    The plan of such a scan has no path.
    """
    if "SCAN [open-file" not in plan_of(frame):
        return None
    opened = []
    with suppress(OSError):  # Windows has no such folder, and itself refuses to replace an open file
        for descriptor in Path("/dev/fd").iterdir():
            with suppress(OSError):  # closed since it was listed
                opened.append(os.fstat(int(descriptor.name)))
    return next((file for file in files if any(map(partial(os.path.samestat, file.stat()), opened))), None)


def _serialised(frame: pl.LazyFrame) -> bytes:
    try:
        return frame.serialize()
    except pl.exceptions.PolarsError:  # it holds an open file, or a function that cannot be pickled
        return b""


def _serialised_paths(plan: bytes) -> list[str]:
    paths = []
    for found in _SERIALISED_PATH.finditer(plan):
        length = found[1][0] - 0xA0 if found[1] else int.from_bytes(found[2] or found[3])
        paths.append(plan[found.end() : found.end() + length].decode(errors="replace"))
    return paths

"""The columns that `key=value` folders add."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from polars_psw._io.finding import base_folder

_PADDED = re.compile(r"0\d")  # as a month, a day or an hour is. A longer number with a leading zero is a code.


@dataclass(frozen=True)
class FolderKeys:
    """The partition keys in the names of `key=value` folders.

    `of_files` has each file's keys as they are written. `values` has each key's values in the whole table, which decide
    its type.
    """

    of_files: list[dict[str, str | None]]
    values: dict[str, list[str | None]]

    @classmethod
    def of(cls, files: Sequence[Path], path: str | os.PathLike[str], needed: Collection[str] = ()) -> "FolderKeys":
        """Read the keys from the folders below `path`, and from any `key=value` folders that end `path` itself.

        A file that is named outright gets only the keys that are `needed`.
        """
        base = base_folder(path)
        top = next(folder for folder in (base, *base.parents) if not _is_key(folder))
        of_files = [dict(_pair(name) for name in file.parent.relative_to(top).parts if "=" in name) for file in files]
        if Path(path).expanduser().is_file():
            of_files = [{key: value for key, value in own.items() if key in needed} for own in of_files]
        values: dict[str, dict[str | None, None]] = {}  # each once, in order
        for own in of_files:
            for key, value in own.items():
                values.setdefault(key, {})[value] = None
        for key, value in _all_pairs(files, top) if values else ():
            if key in values:
                values[key][value] = None
        return cls(of_files, {key: list(found) for key, found in values.items()})

    def spellings(self, key: str) -> dict[str | None, str | None]:
        """A map from each written value of a key to the text to parse.

        `09` becomes `9` if all the values are whole numbers, and no two are the same one.
        """
        written = self.values[key]
        plain = [value[1:] if value and _PADDED.fullmatch(value) else value for value in written]
        are_numbers = _typed(plain).dtype == pl.Int64 and len(set(plain)) == len(written)
        return dict(zip(written, plain if are_numbers else written, strict=True))

    def column(self, key: str) -> pl.Series:
        """A key's value for each file: as whole numbers or dates where that loses nothing, and else as text."""
        spellings = self.spellings(key)
        own = [spellings.get(keys.get(key)) for keys in self.of_files]
        return _typed([*own, *spellings.values()]).head(len(own))


def _is_key(folder: Path) -> bool:
    return "=" in folder.name


def _pair(name: str) -> tuple[str, str | None]:
    key, value = name.split("=", 1)
    return unquote(key), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)


def _all_pairs(files: Sequence[Path], top: Path) -> list[tuple[str, str | None]]:
    """The key and value of every `key=value` folder in the same table as these files, whether or not it is read."""
    roots: set[Path] = set()
    keys: set[str] = set()
    for folder in {file.parent for file in files}:
        keyed = [above for above in (folder, *folder.parents) if _is_key(above) and top in above.parents]
        roots.update(above.parent for above in keyed if not _is_key(above.parent))
        keys.update(_pair(above.name)[0] for above in keyed)
    waiting, pairs, seen = sorted(roots), [], set()
    for folder in waiting:
        with suppress(OSError):  # one that may not be listed is not part of what is read
            for below in sorted(folder.glob("*=*/")):
                if _pair(below.name)[0] in keys and below.is_dir() and below.resolve() not in seen:
                    seen.add(below.resolve())
                    pairs.append(_pair(below.name))
                    waiting.append(below)
    return pairs


def _typed(written: Sequence[str | None]) -> pl.Series:
    text = pl.Series(written, dtype=pl.String)
    readings = (text.cast(pl.Int64, strict=False), text.str.to_date("%Y-%m-%d", strict=False), text)
    return next(values for values in readings if values.cast(pl.String).equals(text))

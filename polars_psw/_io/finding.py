"""Which files a path stands for."""

import fnmatch
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import InPython, listing
from polars_psw._base.write import INCOMPLETE
from polars_psw._io.opening import reading

_NOTE_SUFFIXES = ".md .rst .pdf .docx .html .json .yaml .yml .xml .log .py .r .do .sql .md5 .sha256"
_NOTE_STEMS = ("readme", "license", "licence", "changelog")
_LEFTOVER_ENDINGS = (".tmp", ".temp", ".bak", ".old", ".orig", ".part", ".partial", ".crdownload", "._copying_", "~")


def locate(path: str | os.PathLike[str]) -> list[Path]:
    """The files at a path: the file itself, or all that are not hidden under a folder or match a pattern.

    A path that exists is never taken for a pattern.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(
            f"scan takes the path of a file or folder, or a glob pattern, but got {path!r}.", code="bad_argument"
        )
    if "://" in str(path):
        raise DataError(
            f"Only local files are read, but {path} is an address. Download it",
            " first",
            InPython(", or use pl.scan_parquet"),
            ".",
            code="unsupported",
        )
    root = Path(path).expanduser()
    check_the_path = f"Check the path; the working folder is {Path.cwd()}."
    with reading(root):
        if root.is_file():
            return [root.absolute()]
        if root.is_dir():
            found = list(files_under(root))
        elif root.exists():
            raise DataError(
                f"scan reads a file more than once, but {root} is a pipe or device. Save it as a file.",
                code="unsupported",
            )
        elif not _is_pattern(root):
            raise DataError(f"{root} does not exist. {check_the_path}", code="file_not_found")
        else:
            found = list(_matching(root))
    if not found:
        raise DataError(f"There is no data file at {root}. {check_the_path}", code="file_not_found")
    return sorted({file.absolute() for file in found})


def data_files(path: str | os.PathLike[str], *, keep_notes: bool = False) -> list[Path]:
    """The data files at a path, each once: those of `locate`, without documentation, drafts and backups."""
    files = locate(path)
    if not Path(path).expanduser().is_file():
        _check_folders(files, base_folder(path))
    if not keep_notes:
        files = [file for file in files if not _is_note(file)] or files
    leftovers = [file for file in files if file.name.lower().endswith(_LEFTOVER_ENDINGS)]
    if 0 < len(leftovers) < len(files):
        warn(
            f"Left out of {path}, as drafts or backups: {listing(map(str, leftovers), 3)}. Remove them, or rename "
            "those that hold rows of their own.",
            code="ambiguous_file",
        )
        files = sorted(set(files) - set(leftovers))
    return _each_once(files)


def files_under(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every file below a folder that is not hidden. A link back to one of the `ancestors` is not followed."""
    real = folder.resolve()
    if real in ancestors:
        return
    for entry in folder.iterdir():
        if _is_hidden(entry.name):
            continue
        if entry.is_dir():
            yield from files_under(entry, ancestors | {real})
        else:
            yield entry


def would_read(path: str | os.PathLike[str], targets: Sequence[Path]) -> bool:
    """Whether a scan of `path` takes in a file at one of the `targets`, which are resolved and need not exist yet."""
    root = Path(path).expanduser().absolute()
    if root.is_dir():
        files = list(files_under(root))
        folders = {root, *(file.parent for file in files)}  # a subfolder may be a link to elsewhere
        return _lie_in(targets, folders) or not {file.resolve() for file in files}.isdisjoint(targets)
    if root.exists() or not _is_pattern(root):
        return root.resolve() in targets
    base = base_folder(root)
    pattern = root.relative_to(base)
    real_base = base.resolve()
    below = [target.relative_to(real_base) for target in targets if target.is_relative_to(real_base)]
    if any(_covers(pattern.parts, target.parts) for target in below):
        return True

    def matches(part: str) -> list[Path]:
        """The resolved paths that match a glob. This follows links, which the comparison of names above cannot."""
        return [(base / found).resolve() for found in glob.glob(part, root_dir=base, recursive=True)]

    parents = matches(f"{pattern.parent}{os.sep}")
    if any(target.parent in parents and fnmatch.fnmatch(target.name, pattern.name) for target in targets):
        return True
    return _lie_in(targets, matches(str(pattern)))


def is_passed_over(file: Path) -> bool:
    """Whether a scan of a folder skips this file, as documentation or as hidden."""
    return _is_note(file) or _is_hidden(file.name)


def _lie_in(targets: Sequence[Path], places: Iterable[Path]) -> bool:
    """Whether a target is one of the places, or lies below one."""
    real = {place.resolve() for place in places}
    return any(not real.isdisjoint([target, *target.parents]) for target in targets)


def _covers(pattern: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a pattern matches a path, or a folder above it. Both are given part by part."""
    if not pattern or not names:
        return not pattern
    if pattern[0] == "**":
        return _covers(pattern[1:], names) or _covers(pattern, names[1:])
    return fnmatch.fnmatch(names[0], pattern[0]) and _covers(pattern[1:], names[1:])


def _is_pattern(path: Path) -> bool:
    return any(mark in str(path) for mark in "*?[")


def base_folder(path: str | os.PathLike[str]) -> Path:
    """The deepest folder that the caller named outright."""
    root = Path(path).expanduser().absolute()
    return next(folder for folder in (root, *root.parents) if folder.is_dir())


def _matching(root: Path) -> Iterator[Path]:
    """The files that a pattern matches. A wildcard never stands for a hidden name, but the pattern may spell one."""
    base = base_folder(root)
    pattern = root.absolute().relative_to(base)
    spelled = [part for part in pattern.parts if _is_hidden(part)]
    for found in glob.glob(str(pattern), root_dir=base, recursive=True):
        hidden = [name for name in Path(found).parts if _is_hidden(name)]
        if all(any(fnmatch.fnmatch(name, part) for part in spelled) for name in hidden):
            match = base / found
            yield from files_under(match) if match.is_dir() else [match]


def _is_hidden(name: str) -> bool:
    """Whether a name is hidden, or that of a file which Spark, Excel or a file manager leaves beside the data."""
    marked = name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
    return marked or name.endswith(".crc") or name.lower() in ("thumbs.db", "desktop.ini")


def _is_note(file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix in _NOTE_SUFFIXES.split() or (suffix in ("", ".txt") and file.stem.lower() in _NOTE_STEMS)


def _check_folders(files: Sequence[Path], base: Path) -> None:
    """Refuse a folder that holds an incomplete set of weights, and warn of one that is in a Delta table."""
    folders = {base, *(file.parent for file in files)}
    for folder in sorted(folders):
        if (folder / INCOMPLETE).exists():
            raise DataError(
                f"{folder} holds an incomplete set of weights: write_weights was interrupted, or is still at work. "
                "Run it again.",
                code="incomplete_output",
            )
    for folder in sorted({above for real in map(Path.resolve, folders) for above in (real, *real.parents)}):
        if os.path.isdir(folder / "_delta_log"):
            warn(
                f"{folder} is a Delta table, whose files may hold deleted and outdated rows, and those are read too. ",
                "Export its current rows to a file",
                InPython(", or use pl.scan_delta"),
                ".",
                code="ambiguous_file",
            )


def _each_once(files: Sequence[Path]) -> list[Path]:
    """The files without any link to another of them, as `latest.parquet` may be. It warns if there is one."""
    real = {file: file.resolve() for file in files}
    first: dict[Path, Path] = {}
    for file in sorted(files, key=lambda file: real[file] != file):
        first.setdefault(real[file], file)
    if repeats := [file for file in files if first[real[file]] != file]:
        warn(
            f"{repeats[0]} and {first[real[repeats[0]]]} are the same file, which is read once. Use a pattern that "
            "leaves such links out.",
            code="ambiguous_file",
        )
    return sorted(first.values())

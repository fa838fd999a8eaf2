"""Replacing a folder's set of Parquet parts, so that no reader ever finds a mixture of two sets.

The parts are drafted outside the folder, and a single one takes its place in one step. Several cannot, so while they
are moved in, the first part is a file that no Parquet reader accepts, and a note beside it says why.
"""

import contextlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._base.write import INCOMPLETE, copy_permissions, sink_parquet, writing
from polars_psw._io.detection import named_format
from polars_psw._io.finding import files_under

_STAMP = {"polars_psw": "write_weights"}  # in the metadata of each part, to tell it from a file of the user's
_NOTE = b"write_weights was interrupted, or is still at work. Run it again.\n"
_DRAFTS = ".psw-drafts"


def part_paths(folder: Path, count: int) -> list[Path]:
    """The files of a set of `count` parts."""
    return [folder / f"part-{index:05}.parquet" for index in range(count)]


def earlier_parts(folder: Path, count: int) -> list[Path]:
    """The existing parts that a new set of `count` parts replaces. Any other Parquet file in the folder is refused."""
    if not folder.is_dir():
        return []
    with writing(folder):
        files = sorted(file for file in files_under(folder) if named_format(file) == "parquet")
    new = set(part_paths(folder, count))
    strays = [file for file in files if not (file.parent == folder and _is_ours(file, is_replaced=file in new))]
    strays += sorted(path for path in new if path.is_dir())
    if strays:
        raise DataError(
            f"{str(folder)!r} holds other Parquet files ({listing((str(f.relative_to(folder)) for f in strays), 3)}), "
            "which the new ones would replace or be mixed with. Move them, or choose another folder.",
            code="cannot_write",
        )
    return files


@contextlib.contextmanager
def drafting(folder: Path, is_shared: Callable[[Path], bool]) -> Iterator[Path]:
    """Lock the folder against other writers, and yield a place for drafts, which is removed afterwards.

    The place is beside the folder, where no reader of it looks. It is inside only if files cannot be moved in from
    there, or if `is_shared` says that those who write the drafts cannot see it.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    # Beside a `key=value` folder is still within the table that it belongs to.
    top = next(above for above in (folder, *folder.parents) if "=" not in above.name)
    beside = top.parent / f".{top.name[:100]}.{uuid.uuid5(uuid.NAMESPACE_URL, folder.as_uri()).hex[:8]}{_DRAFTS}"
    inside = folder / _DRAFTS
    with _locked(folder):
        try:
            _remove(beside, inside)  # what a killed run left
            place = beside
            if not (_can_move_from(beside, folder) and is_shared(beside)):
                place = inside
            with writing(folder):
                place.mkdir(exist_ok=True)
                (place / INCOMPLETE).write_bytes(_NOTE)  # Polars refuses a folder with two kinds of file, by name
            yield place
        finally:
            _remove(beside, inside)


def write_draft(frame: pl.LazyFrame, place: Path, folder: Path) -> str:
    """Write one part for `folder` into the place for drafts, and give its name there."""
    name = f"{uuid.uuid4().hex}.tmp"  # a retry must not share a file with the attempt that it replaces
    with writing(folder), (place / name).open("wb") as file:
        sink_parquet(frame, file, _STAMP)
        file.flush()
        os.fsync(file.fileno())
    return name


def publish(folder: Path, place: Path, names: Sequence[str]) -> None:
    """Move the named drafts into the folder, in this order, in place of its earlier parts."""
    drafts = [place / name for name in names]
    if not all(draft.is_file() for draft in drafts):
        raise DataError(
            f"The parts that the workers wrote for {str(folder)!r} are not there. Choose a folder that the workers "
            "share with this machine.",
            code="cannot_write",
        )
    paths = part_paths(folder, len(drafts))
    earlier = earlier_parts(folder, len(drafts))
    surplus = sorted(set(earlier) - set(paths))
    with writing(folder):
        for draft, path in zip(drafts, paths, strict=True) if earlier else ():
            copy_permissions(path if path.exists() else earlier[0], draft)
        if surplus or len(paths) > 1:
            _block(folder, place)
        for draft, path in zip(drafts[1:], paths[1:], strict=True):
            draft.replace(path)
        for path in surplus:
            path.unlink()
        _sync(folder)
        drafts[0].replace(paths[0])
        (folder / INCOMPLETE).unlink(missing_ok=True)
        _sync(folder)


def _block(folder: Path, place: Path) -> None:
    """Make the folder unreadable while its parts are being replaced.

    A reader that lists the folder meets the note, and one with a pattern meets a first part that is not Parquet.
    """
    blockers = {place / "note.txt": folder / INCOMPLETE, place / "first.txt": part_paths(folder, 1)[0]}
    for draft in blockers:
        with draft.open("wb") as file:
            file.write(_NOTE)
            file.flush()
            os.fsync(file.fileno())
    for draft, path in blockers.items():
        if path.exists():  # for the next run to take them from, if this one is killed
            copy_permissions(path, draft)
        draft.replace(path)
    _sync(folder)


def _is_ours(file: Path, *, is_replaced: bool) -> bool:
    """Whether `write_weights` made this file. Parts from before the stamp are known by their last columns."""
    if not re.fullmatch(r"part-\d{5,}\.parquet", file.name):
        return False
    try:
        with file.open("rb") as opened:
            if opened.read(len(_NOTE)) == _NOTE:
                return True
        with file.open("rb") as opened:
            stamped = _STAMP.items() <= pl.read_parquet_metadata(opened).items()
        names = pl.scan_parquet(file, glob=False, hive_partitioning=False).collect_schema().names()
    except (OSError, pl.exceptions.PolarsError):
        return False
    return stamped or (is_replaced and names[-1:] == ["balancing_weight"])


def _can_move_from(place: Path, folder: Path) -> bool:
    """Create `place`, and test whether a rename from there into `folder` works.

    It fails if the folder is a mount point, or the one above it is read-only.
    """
    try:
        (place / _DRAFTS).mkdir(parents=True)
        (place / _DRAFTS).rename(folder / _DRAFTS)
        (folder / _DRAFTS).rmdir()
    except OSError:
        return False
    return True


def _remove(*places: Path) -> None:
    for place in places:
        for draft in place.glob("*.tmp"):  # before the note, which stops a reader from taking them for parts
            with contextlib.suppress(OSError):
                draft.unlink()
        shutil.rmtree(place, ignore_errors=True)


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    with writing(folder):
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(folder: Path) -> None:
    """Fsync the folder, where the system can, so that the moves so far outlast a power cut."""
    if sys.platform != "win32":
        with _opened(folder) as descriptor, contextlib.suppress(OSError):
            os.fsync(descriptor)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Refuse a second writer, where the system can lock a folder. The lock ends with its process, however that ends."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with _opened(folder) as descriptor:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataError(
                f"Another run is writing weights to {str(folder)!r}. Wait for it, or choose another folder.",
                code="cannot_write",
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        yield

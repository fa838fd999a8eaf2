"""The cache of arrays that are kept from one pass to the next, within one memory budget."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class _Entry:
    """A kept value, and the last turn in which it was used."""

    value: Any  # anything with `nbytes`
    turn: int


class BlockStore:
    """A cache of arrays derived from blocks, such as encoded terms and scores, under keys that say what they are.

    The rows themselves are charged to the same budget, as `reserved`. Work goes in turns: a run, or one subgroup
    of it. To make room the store forgets what earlier turns used, oldest first. It never forgets what this turn has
    used, because a pass would then push out just what the next one needs.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._reserved = 0
        self._used = 0
        self._turn = 0
        self._entries: OrderedDict[tuple[Hashable, Hashable], _Entry] = OrderedDict()
        self._lock = threading.RLock()

    def next_turn(self) -> None:
        """Start a new turn, after which all that is held so far may be forgotten to make room."""
        self._turn += 1

    def reserve(self, size: int) -> None:
        """Set aside this many bytes, in all, for the rows themselves."""
        self._reserved = size
        self._make_room(0)

    def _make_room(self, size: int) -> bool:
        """Whether this many more bytes fit, after forgetting what may be forgotten."""
        with self._lock:
            while self._reserved + self._used + size > self._limit:
                oldest = next(iter(self._entries), None)
                if oldest is None or self._entries[oldest].turn == self._turn:
                    return False
                self._used -= self._entries.pop(oldest).value.nbytes
            return True

    def memo(self, rows: Hashable, key: Hashable, compute: Callable[[], T]) -> T:
        """The value cached under (`rows`, `key`). If there is none it is computed, and kept if it fits."""
        with self._lock:
            entry = self._entries.get((rows, key))
            if entry is not None:
                entry.turn = self._turn
                self._entries.move_to_end((rows, key))
                return entry.value  # type: ignore[no-any-return]
        value: Any = compute()
        with self._lock:
            if (rows, key) not in self._entries and self._make_room(value.nbytes):
                self._entries[rows, key] = _Entry(value, self._turn)
                self._used += value.nbytes
        return value  # type: ignore[no-any-return]

    def forget_turn(self) -> None:
        """Forget all that this turn has used."""
        with self._lock:
            while self._entries and next(reversed(self._entries.values())).turn == self._turn:
                self._used -= self._entries.popitem()[1].value.nbytes


@dataclass(frozen=True)
class Shelf:
    """The part of a store that belongs to one selection of rows, in one order."""

    store: BlockStore
    rows: Hashable

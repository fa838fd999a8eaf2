"""The progress bar, and stopping work that nobody is waiting for."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds of work before a bar shows
abandoned: ContextVar[Callable[[], bool] | None] = ContextVar("abandoned", default=None)
_preferred: ContextVar[bool | None] = ContextVar("preferred", default=None)


class AbandonedError(Exception):
    """The query that asked for this work has stopped."""


@contextmanager
def preferring(wanted: bool | None) -> Iterator[None]:
    """Show or hide the bars of work that has no option of its own, such as reading a text file."""
    token = _preferred.set(wanted)
    try:
        yield
    finally:
        _preferred.reset(token)


class Progress:
    """A progress bar. It counts rows read, until a step that knows its own length calls `expect`."""

    def __init__(self, wanted: bool | None = None) -> None:
        """Make a bar that shows if `wanted`. With None it follows `preferring`, or shows in a terminal or notebook."""
        wanted = _preferred.get() if wanted is None else wanted
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._wanted = (terminal or "ipykernel" in sys.modules) if wanted is None else wanted
        self._began, self._abandoned = time.monotonic(), abandoned.get()
        self._bar: Any = None
        self._done, self._total, self._unit = 0, 0, "rows"

    def expect(self, count: int, unit: str) -> None:
        """Switch the bar to counting `unit`, and add `count` to its expected total."""
        if unit != self._unit:
            self.close()
            self._done, self._total, self._unit = 0, 0, unit
        self._total += count

    def advance(self, count: int, unit: str = "rows") -> None:
        """Note work done. Raises `AbandonedError` if nobody is waiting for it any more."""
        if self._abandoned is not None and self._abandoned():
            raise AbandonedError
        if unit == self._unit:
            self._done += count
        if self._bar is None and self._wanted and time.monotonic() - self._began > DELAY:
            from tqdm import tqdm

            self._bar = tqdm(
                desc="psw", unit=f" {self._unit}", unit_scale=not self._total, initial=self._done, leave=False
            )
        if self._bar is not None:
            self._bar.total = self._total or None
            self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

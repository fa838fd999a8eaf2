"""The warnings of a report, each with the analyses that it is about."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from polars_psw._base.messages import Message, Part
from polars_psw._base.warning_log import FilteredLog, LoggedWarning, WarningLog, Where

# These come when something is fitted or checked. A report does that anew, but the user has to hear them only once.
_GIVEN_ONCE = (
    "numbers_as_text", "similar_labels", "tied_knots", "heavy_trim", "separation", "matching_ignored",
    "replicate_weights", "imputation",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Caution:
    """One warning of a report, with the analyses and the rows that it is about."""

    code: str
    message: Message
    topics: tuple[str, ...]  # the analyses that gave it; none if it is about the weights, and so about them all
    wheres: tuple[Where, ...]  # the sets of rows that it is about


class Transcript(FilteredLog):
    """Passes each warning on once, and records which analysis gave it."""

    def __init__(self, warnings: WarningLog) -> None:
        super().__init__(warnings, None)
        self._heard = {logged.message for logged in warnings.history}
        self._topic: str | None = None
        self._topics: dict[LoggedWarning, dict[str | None, None]] = {}

    @contextmanager
    def about(self, topic: str) -> Iterator[None]:
        """A context in which warnings are filed under one analysis, `topic`."""
        self._topic = topic
        try:
            yield
        finally:
            self._topic = None

    def add(self, code: str, where: Where, message: Part, once: list[Hashable] | None = None) -> None:
        logged = LoggedWarning(code=code, where=where, message=Message(message))
        self._topics.setdefault(logged, {})[self._topic] = None
        if code not in _GIVEN_ONCE or logged.message not in self._heard:
            super().add(code, where, message, once)

    def cautions(self, matching: WarningLog | None) -> list[Caution]:
        """The report's warnings, after those of any `matching`. Those that differ only in their rows are merged."""
        earlier = list(matching.history) if matching else []
        found = {logged: {None: None} for logged in earlier} | self._topics
        merged: dict[tuple[str, Message, tuple[str, ...]], list[Where]] = {}
        for logged, topics in found.items():
            own = () if None in topics else tuple(filter(None, topics))
            merged.setdefault((logged.code, logged.message, own), []).append(logged.where)
        return [
            Caution(code=code, message=message, topics=topics, wheres=tuple(wheres))
            for (code, message, topics), wheres in merged.items()
        ]

"""The warnings of a call, gathered so that many subgroups give one warning and not hundreds."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from polars_psw._base.errors import FitError, message_of, warn
from polars_psw._base.messages import Message, Part, and_more, joined, listing, say


@dataclass(frozen=True, kw_only=True)
class Where:
    """The conditions that say which rows a warning is about. With none it stands for all rows, and is false.

    >>> print(Where(levels=(("sex", "F"), ("site", 2)), known=("pain",)))
    sex='F', site=2 and 'pain' is known
    """

    levels: tuple[tuple[str, object], ...] = ()  # the label of each column that makes the subgroup, with its value
    known: tuple[str, ...] = ()  # the labels of columns with missing values, in which these rows have a value

    def __bool__(self) -> bool:
        return bool(self.levels or self.known)

    def __str__(self) -> str:
        subgroup = ", ".join(f"{label}={listing([value])}" for label, value in self.levels)
        conditions = [subgroup, *(f"{label!r} is known" for label in self.known)]
        return " and ".join(filter(None, conditions))


EVERYWHERE = Where()


_MOST_LINES, _MOST_NAMES = 5, 20


class LoggedWarning(NamedTuple):
    """One warning about one set of rows."""

    code: str
    where: Where
    message: Message


class WarningLog:
    """A design's warnings. Those of one code that a call gives are joined into one."""

    def __init__(self) -> None:
        self.history: dict[LoggedWarning, None] = {}  # for the report
        self._said: set[Hashable] = set()
        self._pending: dict[str, dict[Message, dict[Where, None]]] = {}  # by code and then by message

    def add(self, code: str, where: Where, message: Part, once: list[Hashable] | None = None) -> None:
        """Record a warning about some rows. It is skipped if every key in `once` has been recorded before."""
        if once is None or not self._said.issuperset(once):
            self._said.update(once or [])
            logged = LoggedWarning(code=code, where=where, message=Message(message))
            self.history[logged] = None
            self._pending.setdefault(code, {}).setdefault(logged.message, {})[where] = None

    def add_failure(self, where: Where, failure: FitError) -> None:
        """Record the warning that some rows have no results because their fit failed."""
        self.add("no_fit", where, say("the results {are null}. {reason}", reason=message_of(failure)))

    def pending(self) -> list[LoggedWarning]:
        """The warnings that `flush` has yet to give."""
        return [
            LoggedWarning(code=code, where=where, message=message)
            for code, messages in self._pending.items()
            for message, wheres in messages.items()
            for where in wheres
        ]

    def flush(self) -> None:
        """Issue the pending warnings, one for each code."""
        warnings = {code: _joined(messages) for code, messages in self._pending.items()}
        self._pending = {}
        for code, message in warnings.items():
            warn(message, code=code)


class FilteredLog(WarningLog):
    """A log that passes each warning on to another once, and drops those with the `unwanted` code."""

    def __init__(self, log: WarningLog, unwanted: str | None) -> None:
        super().__init__()
        self._log = log
        self._unwanted = unwanted
        self._passed_on: set[Hashable] = set()

    def add(self, code: str, where: Where, message: Part, once: list[Hashable] | None = None) -> None:
        if code != self._unwanted and (where, message) not in self._passed_on:
            self._passed_on.add((where, message))
            self._log.add(code, where, message, once)

    def pending(self) -> list[LoggedWarning]:
        return self._log.pending()

    def flush(self) -> None:
        self._log.flush()


def _joined(messages: dict[Message, dict[Where, None]]) -> Message:
    items = [(message, [str(where) for where in wheres if where]) for message, wheres in messages.items()]
    lines = [Message(f"Where {_where(names)}: ", message) if names else message for message, names in items]
    if rest := [name for _, names in items[_MOST_LINES:] for name in names]:
        lines[_MOST_LINES:] = [Message(f"Likewise where {_where(rest)}.")]
    elif len(lines) > _MOST_NAMES:
        lines[_MOST_NAMES:] = [Message(f"Likewise in {len(lines) - _MOST_NAMES:,} more cases.")]
    return joined("\n", lines)


def _where(names: list[str]) -> str:
    return "; ".join(names[:_MOST_NAMES]) + and_more(len(names) - _MOST_NAMES)

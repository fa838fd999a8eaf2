"""The text of errors and warnings.

A message is a row of parts, so that Python, the command and the report can each spell it in their own way without
reading its text. Most parts are plain text. The others are:

- an `Option`, which the command spells as a flag, and a `Wording`, which differs between Python and the command;
- a `Name`, which the report replaces by its label, and `Jargon`, which it puts in plainer words;
- a `Remedy`, which the report leaves out, and a `Consequence`, which it gives once for all the cases that share it.

The report shows the notes of a design and any `FitError`, so only those need the last four.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from string import Formatter
from typing import Literal, TypeAlias

NameKind: TypeAlias = Literal["column", "term", "level", "group", "estimand"]
_NO_VALUE = "\0"  # None is a value that an option can have


@dataclass(frozen=True)
class Option:
    """A reference to an option, with or without a value. An option of a record has a dotted name.

    >>> print(Option("missing", "drop"), Option("groups", ["a", 2]), Option("survey.method"), Option("score", ...))
    missing="drop" groups=['a', 2] method score=
    """

    name: str
    value: object = _NO_VALUE

    @property
    def has_value(self) -> bool:
        """Whether the reference is to one value of the option, and not to the option itself."""
        return not (isinstance(self.value, str) and self.value == _NO_VALUE)

    def __str__(self) -> str:
        keyword = self.name.rpartition(".")[2]
        if not self.has_value:
            return keyword
        is_data = self.name in ("treated", "groups") and self.value != [...]  # quoted as `listing` quotes values
        return f"{keyword}={repr(self.value) if is_data else _as_typed(self.value)}"


def _as_typed(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join('...' if item is ... else _as_typed(item) for item in value)}]"
    if isinstance(value, str) and '"' not in value and "'" not in value:
        return f'"{repr(value)[1:-1]}"'
    return "" if value is ... else repr(value)


@dataclass(frozen=True)
class Wording:
    """Words that differ between the interfaces, such as a remedy that is code in one and a flag in the other."""

    python: str
    command: str

    def __str__(self) -> str:
        return self.python


@dataclass(frozen=True)
class Name:
    """Something of the user's that a message names. As a string it is quoted, if it is text."""

    kind: NameKind
    value: object

    def __str__(self) -> str:
        return listing([self.value])


@dataclass(frozen=True)
class Jargon:
    """Words that someone with a dataframe at hand knows, and the plain ones for someone who has only the report."""

    usual: str
    plain: str

    def __str__(self) -> str:
        return self.usual


_PLAIN = {
    "row": "participant",
    "rows": "participants",
    "Rows": "Participants",
    "which": "who",  # of rows
    "is null": "cannot be given",
    "are null": "cannot be given",
    "|smd|": "standardised differences",
}


@dataclass(frozen=True, init=False)
class Message:
    """Parts in a row. As a string it is in Python's spelling.

    >>> print(Message("Pass ", Option("trim", 0.1), Message(", or use ", Option("subset"), ".")))
    Pass trim=0.1, or use subset.
    """

    parts: tuple["Part", ...]  # a plain message among them is unpacked; a remedy or a consequence stays whole

    def __init__(self, *parts: "Part") -> None:
        flat = [inner for part in parts for inner in (part.parts if type(part) is Message else [part])]
        object.__setattr__(self, "parts", tuple(flat))

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    def __hash__(self) -> int:
        return hash(str(self))  # an option's value may be a list

    def names(self, kind: NameKind) -> list[object]:
        """The values of the names of one kind that it gives."""
        found: list[object] = []
        for part in self.parts:
            if isinstance(part, Message):
                found += part.names(kind)
            elif isinstance(part, Name) and part.kind == kind:
                found.append(part.value)
        return found


class Remedy(Message):
    """The part of a message that says what to do."""


class Consequence(Message):
    """Whole sentences that follow a finding, and say what it means for the results."""


Part: TypeAlias = str | Option | Wording | Name | Jargon | Message


def say(template: str, /, **fields: Part | float) -> Message:
    """`str.format` for a message, whose fields stay parts. A field that is not given is one of the words of jargon.

    The template must be a literal, since a user's text may hold braces.

    >>> message = say("No {row} of {group} outlives {time:.1f}.", group=Name("group", "a"), time=2 / 3)
    >>> print(message, message.names("group"))
    No row of 'a' outlives 0.7. ['a']
    """
    parts: list[Part] = []
    for text, key, spec, _ in Formatter().parse(template):
        parts.append(text)
        if key is not None:
            value = fields[key] if key in fields else Jargon(key, _PLAIN[key])
            parts.append(value if isinstance(value, Part) else format(value, spec or ""))
    return Message(*parts)


def joined(separator: str, parts: Iterable[Part]) -> Message:
    """`str.join` for the parts of a message."""
    row = [item for part in parts for item in (separator, part)]
    return Message(*row[1:])


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote values for a message.

    >>> listing(["a", "b", 3], most=2)
    "'a', 'b' and 1 more"
    """
    shown = [repr(v) if isinstance(v, str) else str(v) for v in values]
    return ", ".join(shown[:most]) + and_more(len(shown) - most)


def name_list(kind: NameKind, values: Iterable[object], most: int = 8) -> Message:
    """`listing` for names of one kind."""
    names = [Name(kind, value) for value in values]
    return Message(joined(", ", names[:most]), and_more(len(names) - most))


def and_more(rest: int) -> str:
    """The end of a list that leaves so many out; no text if that is not above 0."""
    return f" and {rest:,} more" if rest > 0 else ""


def count_rows(n: float) -> Message:
    """`count` for rows that the report calls participants."""
    return say("1 {row}") if n == 1 else say("{n:,} {rows}", n=int(n))


def count(n: float, noun: str = "row") -> str:
    """A number with its noun.

    >>> count(1), count(1200, "level")
    ('1 row', '1,200 levels')
    """
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"

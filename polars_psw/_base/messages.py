"""The text of errors and warnings.

A message is a list of parts. Besides plain text, it names things as values, and each front end spells them in its own
way. Python's spelling is here, the command's is in `_cli/messages.py`, and the report's in `_present/report/`.

- An `Option`, a `Function`, a `Method` or a `Formula` is something that the user may type.
- A `Name` is one of the user's own names, and a `Word` is a word such as "row", which the report puts more plainly.
- A `Remedy` is left out of the report, and `InPython` is left out by the command. The report gives a `Consequence`
  once for all the cases that share it.

The report shows a design's warnings and any `FitError`, so only those need names, words, remedies and consequences.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from string import Formatter
from typing import Literal, TypeAlias

NameKind: TypeAlias = Literal["column", "term", "level", "group", "estimand"]
_HOLD_DATA = ("treated", "groups", "null_values", "encoding")  # their values are quoted as `listing` quotes values
# Any other option is spelled as the last word of its name.
_KEYWORDS = {"dropout.covariates": "dropout", "rebalance.covariates": "rebalance(covariates)"}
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
        keyword = _KEYWORDS.get(self.name, self.name.rpartition(".")[2])
        if not self.has_value:
            return keyword
        if isinstance(self.value, Formula | Function | AllKnown):
            return f"{keyword}={self.value}"
        if self.name == "schema_overrides" and isinstance(self.value, dict):
            return f"{keyword}={{{', '.join(f'{column!r}: pl.{dtype}' for column, dtype in self.value.items())}}}"
        is_data = self.name in _HOLD_DATA and self.value not in (..., [...])
        return f"{keyword}={repr(self.value) if is_data else _as_typed(self.value)}"


def _as_typed(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join('...' if item is ... else _as_typed(item) for item in value)}]"
    if isinstance(value, str) and '"' not in value and "'" not in value:
        return f'"{repr(value)[1:-1]}"'
    return "" if value is ... else repr(value)


@dataclass(frozen=True, init=False)
class Function:
    """A reference to a function or class of `psw`. Each argument is a `Name`, or else a word that stands for one.

    >>> print(Function("interact", Name("column", "age"), "other"))
    psw.interact('age', other)
    """

    name: str
    arguments: tuple["Name | str", ...]

    def __init__(self, name: str, *arguments: "Name | str") -> None:
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "arguments", arguments)

    def __str__(self) -> str:
        return f"psw.{self.name}({', '.join(map(str, self.arguments))})" if self.arguments else f"psw.{self.name}"


@dataclass(frozen=True)
class Method:
    """A reference to a method of a design."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Formula:
    """A small computation on a column, which a message suggests.

    >>> print(Formula("above", "dose", 5))
    pl.col('dose') > 5
    """

    operation: Literal["above", "equals", "at_least", "as_number", "text_as_number", "plain_text"]
    column: str
    value: object = None

    def __str__(self) -> str:
        column = f"pl.col({self.column!r})"
        value = (
            f"timedelta(days={self.value / timedelta(days=1):.10g})"
            if isinstance(self.value, timedelta)
            else repr(self.value)
        )
        return {
            "above": f"{column} > {value}",
            "equals": f"{column} == {value}",
            "at_least": f"pl.max_horizontal({self.column!r}, {value})",
            "as_number": f"{column}.cast(pl.Float64)",
            "text_as_number": f"{column}.cast(pl.String).cast(pl.Float64)",
            "plain_text": rf"{column}.cast(pl.String).str.replace_all(r'\s', '').str.to_lowercase()",
        }[self.operation]


@dataclass(frozen=True)
class AllKnown:
    """The condition that some columns have no missing value, which a message suggests as a `subset`."""

    columns: tuple[str, ...]
    floats: frozenset[str]  # those in which NaN is missing too

    def __str__(self) -> str:
        tests = (f"pl.col({name!r}){'.fill_nan(None)' * (name in self.floats)}.is_not_null()" for name in self.columns)
        return " & ".join(tests)


@dataclass(frozen=True)
class Name:
    """A column, term, level, group or estimand that a message names. As a string it is quoted, if it is text."""

    kind: NameKind
    value: object

    def __str__(self) -> str:
        return listing([self.value])


@dataclass(frozen=True)
class Word:
    """A dataframe term in a message, such as "row", which the report replaces by a plainer word."""

    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, init=False)
class Message:
    """The text of an error or a warning, as a sequence of parts. `str` gives it in Python's spelling.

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
        """The values of the message's `Name` parts of one kind, including those in nested messages."""
        found: list[object] = []
        for part in self.parts:
            if isinstance(part, Message):
                found += part.names(kind)
            elif isinstance(part, Name) and part.kind == kind:
                found.append(part.value)
        return found


@dataclass(frozen=True)
class InGroup:
    """The words after "row" that say which group it is in, as in "with smoker=1"."""

    treatment: str
    group: Name

    def __str__(self) -> str:
        return f"with {self.treatment}={self.group}"


class Remedy(Message):
    """The part of a message that says what to do."""


class Consequence(Message):
    """The part of a message that says, in whole sentences, what the problem means for the results."""


class InPython(Message):
    """The part of a message that makes sense only to someone who writes Python. The rest must stand without it."""


Part: TypeAlias = str | Option | Function | Method | Formula | Name | InGroup | Word | Message


def say(template: str, /, **fields: Part | float) -> Message:
    """`str.format` for a message, whose fields stay parts. A field that is not given is a `Word`.

    The template must be a literal, since a user's text may hold braces.

    >>> message = say("No {row} of {group} outlives {time:.1f}.", group=Name("group", "a"), time=2 / 3)
    >>> print(message, message.names("group"))
    No row of 'a' outlives 0.7. ['a']
    """
    parts: list[Part] = []
    for text, key, spec, _ in Formatter().parse(template):
        parts.append(text)
        if key is not None:
            value = fields[key] if key in fields else Word(key)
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
    """A comma-separated list of `Name` parts of one kind, cut off after `most` with "and N more"."""
    names = [Name(kind, value) for value in values]
    return Message(joined(", ", names[:most]), and_more(len(names) - most))


def and_more(rest: int) -> str:
    """The text " and N more" that ends a shortened list; empty if `rest` is not above 0."""
    return f" and {rest:,} more" if rest > 0 else ""


def count_rows(n: float) -> Message:
    """A count such as "3 rows", with the noun as a `Word` so that the report can say "participants"."""
    return say("1 {row}") if n == 1 else say("{n:,} {rows}", n=int(n))


def count(n: float, noun: str = "row") -> str:
    """A number with its noun.

    >>> count(1), count(1200, "level")
    ('1 row', '1,200 levels')
    """
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"

"""Which values of the treatment are the groups, and which is the reference."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Formula, Message, Name, Option, Part, count, listing, say
from polars_psw._spec.columns import BINARY_WORDS, is_text
from polars_psw._spec.roles import Roles

_SHOWN = 10  # values in a message. A number with more of them than this is taken for a dose.


@dataclass(frozen=True, kw_only=True)
class Groups:
    """The groups that are compared. A group's code is its place among the labels."""

    labels: pl.Series  # reference first, in the treatment's own type
    codes: dict[Any, int]  # of each value found; "Yes" and "yes" share one
    code: pl.Expr  # of each row

    @cached_property
    def names(self) -> list[Name]:
        """The labels, for messages."""
        return [Name("group", label) for label in self.labels]


def needs_every_group(finding: Part) -> Message:
    """The message for a group that has no rows left, as `finding` describes it."""
    return say("A comparison needs {rows} of every group, but {finding}.", finding=finding)


def identify(roles: Roles, values: pl.Series, rows: list[int]) -> Groups:
    """The groups, from the treatment's distinct values, in ascending order, and their counts."""
    found = values.to_list()
    members = _members(roles, found, rows)
    commonest = [max(member, key=lambda i: rows[i]) for member in members]
    codes = {found[i]: code for code, member in enumerate(members) for i in member}
    z = pl.col(roles.treatment.key)
    if len(found) == 2 and not values.dtype.is_decimal():
        code = (z == found[members[1][0]]).cast(pl.Int8)
    else:
        old = values.cast(pl.String) if is_text(values.dtype) else values
        z = z.cast(pl.String) if is_text(values.dtype) else z
        code = z.replace_strict(old, [codes[value] for value in found], default=0, return_dtype=pl.Int16)
    return Groups(labels=values.gather(commonest), codes=codes, code=code.fill_null(0))


def _refusal(*parts: Part) -> DataError:
    return DataError(*parts, code="treatment_values")


def _members(roles: Roles, found: list[Any], rows: list[int]) -> list[list[int]]:
    """For each group, the places in `found` of its values."""
    name = roles.treatment.label
    if not found:
        raise DataError(f"There are no rows to analyse: the treatment {name!r} is null in all of them.", code="no_rows")
    shown = [f"{listing([value])} ({count(n)})" for value, n in zip(found[:_SHOWN], rows, strict=False)]
    has = f"{name!r} has {', '.join(shown)}"
    if len(found) > _SHOWN:
        has += f" and {len(found) - _SHOWN:,} more values"
    if roles.groups is not None:
        return _as_listed([_as_found(group, found) for group in roles.groups], found, has)

    treated = _as_found(roles.treated, found)
    if treated is not None and treated not in found:
        raise _refusal(Option("treated", treated), f" is not a value of the treatment; {has}. Give one of those.")
    if len(found) == 1:
        raise _refusal(f"A comparison needs two groups, but {has} only. Check the column, and any filter or subset.")
    text = is_text(roles.treatment.given.dtype)
    spellings = [value.lower() if text else {0: "0", 1: "1"}.get(value) for value in found]
    for pair in BINARY_WORDS:
        if set(spellings) == set(pair):
            members = [[i for i, spelling in enumerate(spellings) if spelling == word] for word in pair]
            return members[::-1] if treated is not None and found.index(treated) in members[0] else members
    if len(found) > 2:
        raise _refusal(f"The treatment must have two values, but {has}. ", _how_to_get_two(roles, found, rows))
    if treated is None:
        choices = Message(Option("treated", found[0]), " or ", Option("treated", found[1]))
        raise _refusal(f"Which group is treated is never guessed, and {has}. Say which, as ", choices, ".")
    return [[1 - found.index(treated)], [found.index(treated)]]


def _as_listed(groups: list[Any], found: list[Any], has: str) -> list[list[int]]:
    option = Option("groups")
    if stray := [value for value in found if value not in groups]:
        finding = Message("Every value of the treatment must be in ", option, f", but {listing(stray)} is not; {has}. ")
        raise _refusal(finding, "Add it to ", option, ", or leave those rows out with ", Option("subset"), ".")
    if absent := [group for group in groups if group not in found]:
        raise _refusal(option, f" lists {listing(absent)}, which no row has; {has}. Take it out of ", option, ".")
    return [[found.index(group)] for group in groups]


def _how_to_get_two(roles: Roles, found: list[Any], rows: list[int]) -> Message:
    """The remedy for a treatment of more than two values, by whether they look like a dose, groups or mistakes."""
    listed = Message("list all groups, reference first, as ", Option("groups", [...]), ".")
    if roles.treatment.given.dtype.is_numeric() and len(found) > _SHOWN:
        middle = min(int(np.searchsorted(np.cumsum(rows), sum(rows) / 2)), len(found) - 2)
        split = Formula("above", roles.treatment.label, found[middle])
        return Message(
            "It looks like a dose, and only groups can be compared. Split it into groups, as in ", split, "."
        )
    if sum(sorted(rows)[:-2]) < 0.1 * sum(rows):
        return Message("Correct or leave out the stray ones (", Option("subset"), "), or ", listed)
    return Message("Choose two with ", Option("subset"), ", or ", listed)


def _as_found(label: Any, found: list[Any]) -> Any:
    """The treatment value that a user's label means. A float matches the Float32 or Decimal written the same way."""
    if isinstance(label, float) and label not in found:
        inexact = (value for value in found if isinstance(value, float | Decimal))
        return next((value for value in inexact if float(value) in (label, float(np.float32(label)))), label)
    return label

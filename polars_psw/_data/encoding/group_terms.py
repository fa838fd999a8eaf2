"""The group as a term of a model, alone or times other terms."""

from collections.abc import Sequence
from dataclasses import dataclass

from polars_psw._data.encoding.data_summary import DataSummary
from polars_psw._data.encoding.fitted_terms import FittedTerm, TermPart, level_name, levels_of
from polars_psw._data.selection import GROUP


@dataclass(frozen=True)
class _GroupPart(TermPart):
    """A factor whose levels are the groups' codes, and whose columns are named by their labels."""

    shown: tuple[str, ...] = ()

    def names(self, first_level: int) -> list[str]:
        return [f"{self.label}={name}" for name in self.shown[first_level:]]


def with_group(
    data: DataSummary, terms: Sequence[FittedTerm], modifiers: Sequence[FittedTerm] = ()
) -> list[FittedTerm]:
    """The terms of a model that includes the group: the group, then `terms`, then the group times each modifier."""
    shown = tuple(map(level_name, levels_of(data.groups.labels)))
    label = data.roles.treatment.label
    group = _GroupPart(key=GROUP, label=label, kind="levels", levels=tuple(range(len(shown))), shown=shown)
    return [FittedTerm((group,)), *terms, *(FittedTerm((group, *term.parts)) for term in modifiers)]

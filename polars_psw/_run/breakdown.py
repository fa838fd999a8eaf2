"""The variables of `Design.subgroups`, whose levels a table reports on after all rows."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Formula, Message, Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._data.encoding.fitted_terms import level_name, levels_of
from polars_psw._data.grouping import Grouping
from polars_psw._data.selection import Domain, group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import Roles
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit, require_groups

MOST_LEVELS = 100


@dataclass(frozen=True, kw_only=True)
class Breakdown:
    """The checked arguments of `subgroups`."""

    variables: list[Column]
    refit: bool

    @classmethod
    def of(cls, roles: Roles, variables: object, refit: object) -> "Breakdown":
        """Check the arguments. Selectors skip the columns that have a role in the design, other than as covariates."""
        role = "A variable of subgroups"
        givens = roles.catalogue.many(variables, role, roles.reserved)
        columns = list(dict.fromkeys(roles.catalogue.labels(given, role) for given in givens))
        if not columns:
            raise DataError("Give at least one variable whose levels are the subgroups.", code="bad_argument")
        for column in columns:
            if column in (roles.treatment, *roles.keys):
                finding = f"{column.label!r} cannot make subgroups, since the design already splits its rows by it. "
                raise DataError(finding, "Choose another variable.", code="bad_argument")
        labels = [column.label for column in columns]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            finding = f"Two variables of subgroups are both called {repeated[0]!r}. Give each a name of its own."
            raise DataError(finding, code="name_clash")
        return cls(variables=columns, refit=check.flag("refit", refit))


class Levels:
    """The levels of one variable of `subgroups`, within each of the design's own subgroups."""

    def __init__(self, run: Run, variable: Column) -> None:
        self.run = run.split(variable)
        self.variable = variable
        whole, data = run.data, self.run.data
        keys = data.subgroups[0].keys
        _refuse_many(variable, keys[variable.key].n_unique())
        self._levels = [level_name(level) for level in levels_of(keys[variable.key])]
        parents = whole.grouping.find(keys).tolist() if whole.grouping else [0] * keys.height
        self._places = [whole.subgroups[parent].place for parent in parents]
        self._within: dict[int, list[Subgroup]] = {}  # by the number of the design's own subgroup
        for subgroup, parent in zip(data.subgroups, parents, strict=True):
            self._within.setdefault(parent, []).append(subgroup)

    @property
    def grouping(self) -> Grouping:
        """The numbering that gives each row's level."""
        assert self.run.data.grouping is not None
        return self.run.data.grouping

    def labels(self) -> list[tuple[int, str]]:
        """For each of the split run's `by_values`: its index among the design's own, and the name of its level."""
        firsts = [subgroups[0].number for subgroups in self.run.data.by_values]
        return [(self._places[number], self._levels[number]) for number in firsts]

    def domains(self, fitted: SubgroupFit) -> Plan[list[SubgroupFit]]:
        """The fit restricted to each level, as a domain. A level that lacks a group is left out, with a warning."""
        found = []
        sizes = yield from self._sizes(fitted)
        for level, own in zip(self._within.get(fitted.subgroup.number, []), sizes, strict=True):
            try:
                require_groups(self.run.data, level, own, lambda: "is among those analysed")
            except FitError as failure:
                self.run.state.warnings.add_failure(level.where_in(fitted.selection), failure)
            else:
                found.append(replace(fitted, subgroup=level, domain=Domain(self.grouping, level.number), sizes=own))
        return found

    def _sizes(self, fitted: SubgroupFit) -> Plan[Ints]:
        """The number of the fit's analysed rows in each level and group (levels × groups)."""
        grouping, groups = self.grouping, len(fitted.sizes)
        numbers = np.array(
            [subgroup.number for subgroup in self._within.get(fitted.subgroup.number, [])], dtype=np.intp
        )

        def count(block: Block) -> Floats:
            cells = (grouping.numbers(block) + 1).astype(np.intp) * groups + group_of(block)
            found = np.bincount(cells, fitted.counts(block), (grouping.size + 1) * groups)
            return found.reshape(-1, groups)[numbers + 1].astype(float)

        return (yield from total(count)).astype(int)


def _refuse_many(variable: Column, levels: int) -> None:
    if levels > MOST_LEVELS:
        bands = Formula("above", variable.label, 50)
        finding = f"A variable of subgroups has at most {MOST_LEVELS} levels, but {variable.label!r} has {levels:,}. "
        remedy = Message("Cut it into bands, as in ", bands, "; or give it as ", Option("by", ...), ", with no test.")
        raise DataError(finding, remedy, code="too_large")

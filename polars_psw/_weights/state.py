"""A design's state, which lasts from call to call, and `Run`, which is that state opened for one call."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar, cast

import polars as pl

from polars_psw._base.checks import several
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, Part
from polars_psw._base.progress import Progress
from polars_psw._base.warning_log import EVERYWHERE, FilteredLog, WarningLog
from polars_psw._data.encoding.data_summary import (
    DataSummary,
    Subgroup,
    alike_in_all_sets,
    considered,
    inspect_values,
    refuse_missing,
    summarise_data,
)
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm, retuned
from polars_psw._data.encoding.imputations import ignored_sets, inspect_sets, source_gaps
from polars_psw._data.encoding.inspection import Rule, enforce
from polars_psw._data.encoding.rare_flags import find_rare_flags
from polars_psw._data.encoding.term_learner import TermLearner
from polars_psw._data.selection import RowFilter
from polars_psw._data.sources.source import Gathering, Source
from polars_psw._numeric.plan import Plan, both
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import Roles, set_numbers
from polars_psw._spec.terms import TermSpec, columns_of, joined_terms
from polars_psw._weights.matched_rows import ignored_match_weights
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.scorer import ScoreModel
from polars_psw._weights.step import Step, SubgroupFit

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class DesignState:
    """A design's arguments, its rows, and what has been worked out from them. Copies share the rows and that work."""

    roles: Roles
    model: ScoreModel
    source: Source
    progress: bool | None
    steps: tuple[Step, ...] = ()  # that its methods have added, in order; see `fitting.py` for the whole list
    warnings: WarningLog = field(default_factory=WarningLog)
    memory: dict[Hashable, Any] = field(default_factory=dict)  # the data summary, the fits, and whatever else is kept
    lock: Any = field(default_factory=threading.RLock)
    parent: "DesignState | None" = None  # the design whose rows were matched to give these
    matching: str | None = None  # how, in words
    follows_parent: bool = False  # its survey design, and not the matched sets, gives the variance

    @property
    def data(self) -> DataSummary | None:
        """The data summary from the first pass; None if no row has been read."""
        return self.memory.get("data")

    def queries(self, estimand: object = ()) -> list[pl.LazyFrame]:
        """The user's queries behind a result: those of the rows, and of any population among the estimands."""
        asked = [one for one in several(estimand) if isinstance(one, estimands.Estimand)]
        frames = [population.frame for one in asked if (population := estimands.population_of(one))]
        return [*self.source.queries, *(frame for frame in frames if isinstance(frame, pl.LazyFrame))]

    @property
    def step_columns(self) -> list[Column]:
        """The columns that only its steps read."""
        return [*self.roles.rebalancing_columns, *(column for step in self.steps for column in step.columns)]

    def with_step(self, step: Step) -> "DesignState":
        """The state of a design with one more step. It shares the rows and the earlier steps' fits."""
        return replace(self, steps=(*self.steps, step))

    def without_repeats(self, unwanted: str | None = None) -> "DesignState":
        """The state for several runs that serve one result. No warning comes twice, and none with the code given."""
        return replace(self, warnings=FilteredLog(self.warnings, unwanted))

    def rebalanced(self, covariates: object) -> "DesignState":
        """The state with weights that are rebalanced on these covariates, or the model's, beside any earlier ones."""
        terms = self.roles.terms if covariates is None else self.roles.other_terms(covariates)
        if not terms:
            how = Option("rebalance.covariates")
            raise DataError("Rebalancing needs terms, and there are none. Give them as ", how, ".", code="bad_argument")
        return replace(self, roles=replace(self.roles, rebalancing=joined_terms(self.roles.rebalancing or [], terms)))

    def __reduce__(self) -> NoReturn:
        raise TypeError("A design holds its data and cannot be pickled. Send design.fit(), or a collected result.")

    @contextmanager
    def open(
        self, values: Sequence[Column] = (), others: Sequence[Column] = (), optional: Sequence[Column] = (),
        wanted: Sequence[estimands.Estimand] = (), gathering: Gathering | None = None,
    ) -> Iterator["Run"]:  # fmt: skip
        """Read and check the rows for one call under the `wanted` estimands. Calls take turns.

        `missing` governs the columns in `values`. Those that are `optional` are checked too, and may always have gaps.
        The `others` are merely read. The call's warnings are given when it ends.
        """
        values = [*values, *self.step_columns]
        others = [*others, *estimands.columns_used(wanted, self.roles)]
        words = [column.words for column in [*values, *optional] if column.words]
        gathering = self.model.gathering or gathering
        progress = Progress(self.progress)
        with self.lock:
            try:
                if self.roles.catalogue.watch:
                    self.roles.catalogue.watch.check()
                columns = [*values, *optional, *words, *others, *self.model.columns]
                columns += self._for_checks([*values, *optional])
                data = self.source.begin(columns, self._check(values, optional), progress, gathering)
                if self.roles.missing == "error":
                    refuse_missing({column: data.n_missing[column] for column in values})
                find = estimands.finder(data.groups.labels.to_list(), data.groups.codes)
                targets = [estimands.Target.of(estimand, self.roles, find) for estimand in wanted]
                yield Run(state=self, data=data, targets=targets, progress=progress)
            finally:
                self.source.end()
                progress.close()
                self.warnings.flush()

    def _for_checks(self, asked: Sequence[Column]) -> list[Column]:
        """The columns that only `_check` reads. They are the same in each call, so rows already held still serve."""
        return [*set_numbers(self.roles), *source_gaps(self.roles, [*alike_in_all_sets(self.roles), *asked])]

    def _check(self, values: Sequence[Column], optional: Sequence[Column]) -> Plan[DataSummary]:
        """The data summary, brought up to date with a call's own columns."""
        data = self.data
        if data is None:
            data = yield from summarise_data(self.roles, values)
            if message := (yield from ignored_match_weights(self.roles)):
                self.warnings.add("matching_ignored", EVERYWHERE, message)
            if self.parent is None and (message := (yield from ignored_sets(self.roles, considered(self.roles)))):
                self.warnings.add("imputation", EVERYWHERE, message)
            self.memory["data"] = data
        if new := [column for column in dict.fromkeys([*values, *optional]) if column not in data.n_missing]:
            checks = both(inspect_sets(self.roles, new), inspect_values(self.roles, new))
            (_, n_missing), rare = yield from both(checks, find_rare_flags(new))
            data.n_missing.update(n_missing)
            data.rare.update(rare)
        yield from enforce([rule for step in self.steps for rule in step.rules], considered(self.roles))
        return data


@dataclass(frozen=True, kw_only=True)
class Run:
    """One run over a design's rows, which have been read and checked. Steps and methods get all they need from it."""

    state: DesignState
    data: DataSummary
    targets: list[estimands.Target]  # the call's estimands
    progress: Progress

    @property
    def roles(self) -> Roles:
        """The design's arguments."""
        return self.state.roles

    @property
    def source(self) -> Source:
        """The source of the design's rows."""
        return self.state.source

    @cached_property
    def row_weights(self) -> RowWeights:
        """The sampling, base and frequency weights of the sample, before any trimming."""
        roles = self.roles
        return RowWeights(
            groups=roles.group_count,
            weight=roles.weight.key if roles.weight else None,
            base=roles.base.key if roles.base else None,
            frequency=roles.frequency.key if roles.frequency else None,
            weighted_fit=roles.survey is None or roles.survey.weighted_fit,
        )

    def execute(self, plan: Plan[T]) -> T:
        """Run a plan over the rows."""
        return self.state.source.run(plan, self.progress)

    def enforce(self, rules: Sequence[Rule]) -> None:
        """Raise if a row of the subset that has weight breaks one of the rules."""
        self.execute(enforce(rules, considered(self.roles)))

    def remembered(self, key: Hashable, plan: Callable[[], Plan[T]]) -> Plan[T]:
        """The plan's result, which is worked out once for the design."""
        memory = self.state.memory
        if key not in memory:
            found = yield from plan()
            memory.setdefault(key, found)  # a plan in step with this one may have finished first
        return cast(T, memory[key])

    def warn(self, code: str, fitted: SubgroupFit, *message: Part) -> None:
        """Warn about the rows of a fit, when the run ends."""
        self.state.warnings.add(code, fitted.where, Message(*message))

    def term_learner(self, fitted: SubgroupFit) -> TermLearner:
        """A learner of terms (levels, knots, centres and scales) on a fit's analysed rows."""
        row_weights = fitted.scored.row_weights
        return self.term_learner_for(fitted.subgroup, fitted.selection, row_weights, fitted.analysed_height)

    def term_learner_for(
        self, subgroup: Subgroup, selection: RowFilter, row_weights: RowWeights, height: int
    ) -> TermLearner:
        """`term_learner` for rows that have no fit yet. `height` is the number of stored rows that have weight."""
        data, warnings = self.data, self.state.warnings
        same_rows = not selection.complete and row_weights.screen is None
        return TermLearner(
            kept=row_weights.kept,
            counts=row_weights.counts,
            rows=height,
            n_missing={c: 0 if c.key in selection.complete else n for c, n in data.n_missing.items()},
            levels=data.levels if same_rows else {},
            rare=data.rare,
            sample=self.source.sample(selection),
            gather=self.source.may_gather,
            note=lambda code, message: warnings.add(
                code, subgroup.where_in(selection), message, once=[(subgroup, message)]
            ),
        )

    def terms(self, fitted: SubgroupFit, specs: list[TermSpec]) -> Plan[list[FittedTerm]]:
        """Terms for another model on the same rows, with the levels of the trimmed rows too."""
        terms = yield from self.term_learner(fitted).fit(specs)
        if fitted.scored.trim is None:
            return terms
        everyone = fitted.scored.untrimmed().row_weights
        untrimmed = self.term_learner_for(fitted.subgroup, fitted.selection, everyone, fitted.height)
        return retuned((yield from untrimmed.fit(specs)), terms)

    def encoding(self, fitted: SubgroupFit, specs: list[TermSpec]) -> Plan[Encoding]:
        """The encoding of these terms on a fit's rows. For the design's own terms, it is the score regression's."""
        first = fitted.scored.scorer.stages[0].regression
        if specs == self.roles.terms and first is not None:
            return first.terms.encoding
        terms = yield from self.terms(fitted, specs)
        return (yield from self.term_learner(fitted).encoding(terms, columns_of(specs), model=True))

    def split(self, variable: Column) -> "Run":
        """A copy of this run with `variable` added to `by`. That column must have been read."""
        data = self.execute(self.remembered(("data", variable), partial(self.data.split, variable)))
        memory = self.state.memory.setdefault(("split", variable), {})
        state = replace(self.state, roles=replace(self.roles, by=data.roles.by), memory=memory)
        return replace(self, state=state, data=data)

    def is_one_of_many(self, fitted: SubgroupFit) -> bool:
        """Whether these rows are one subgroup among others, so that having no result is a warning and not an error."""
        return bool(self.roles.by) or fitted.domain is not None

"""What a design remembers between questions, and one question put to it."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar

import polars as pl

from polars_psw._base.checks import several
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, Part, Remedy, Wording, say
from polars_psw._base.progress import Progress
from polars_psw._base.where import EVERYWHERE
from polars_psw._encoding.census import Census, alike_in_all_sets, considered, inspect_values, refuse_holes, take_census
from polars_psw._encoding.encoding import Encoding
from polars_psw._encoding.fitted_terms import FittedTerm, retuned
from polars_psw._encoding.imputations import ignored_sets, inspect_sets, source_gaps
from polars_psw._encoding.inspection import Rule, enforce
from polars_psw._encoding.rare_flags import find_rare_flags
from polars_psw._encoding.term_learner import TermLearner
from polars_psw._engine.source import Source
from polars_psw._numeric.plan import Plan, both
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import Roles, set_numbers
from polars_psw._spec.terms import TermSpec, columns_of, joined_terms
from polars_psw._weights.fitting import FittedSubgroup, Fitter
from polars_psw._weights.matched_rows import ignored_match_weights
from polars_psw._weights.notes import Notes
from polars_psw._weights.scorer import ScoreModel
from polars_psw._weights.visits import Request, Visitor, remembered

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class DesignState:
    """A design's arguments, its rows, and what has been worked out from them. Copies share the rows and that work."""

    roles: Roles
    model: ScoreModel
    source: Source
    progress: bool | None
    recalibrations: tuple[str, ...] = ()
    notes: Notes = field(default_factory=Notes)
    memory: dict[Hashable, Any] = field(default_factory=dict)  # the census, the fits, and what else is worked out once
    lock: Any = field(default_factory=threading.RLock)
    parent: "DesignState | None" = None  # the design whose rows were matched to give these
    matching: str | None = None  # how, in words
    follows_parent: bool = False  # its survey design, and not the matched sets, gives the variance

    @property
    def census(self) -> Census | None:
        """What the first read found, if there has been one."""
        return self.memory.get("census")

    def queries(self, estimand: object = ()) -> list[pl.LazyFrame]:
        """The user's queries behind a result: those of the rows, and of any population among the estimands."""
        asked = [one for one in several(estimand) if isinstance(one, estimands.Estimand)]
        frames = [population.frame for one in asked if (population := estimands.population_of(one))]
        return [*self.source.queries, *(frame for frame in frames if isinstance(frame, pl.LazyFrame))]

    def recalibrated(self, method: str) -> "DesignState":
        """The state of a design with one more recalibration."""
        return replace(self, recalibrations=(*self.recalibrations, method))

    def rebalanced(self, covariates: object) -> "DesignState":
        """The state with weights that are rebalanced on these covariates, or the model's, beside any earlier ones."""
        terms = self.roles.terms if covariates is None else self.roles.other_terms(covariates)
        if not terms:
            how = Wording(python="rebalance(covariates)", command="--rebalance-covariates")
            raise DataError("Rebalancing needs terms, and there are none. Give them as ", how, ".", code="bad_argument")
        return replace(self, roles=replace(self.roles, rebalancing=joined_terms(self.roles.rebalancing or [], terms)))

    def __reduce__(self) -> NoReturn:
        raise TypeError("A design holds its data and cannot be pickled. Send design.fit(), or a collected result.")

    @contextmanager
    def question(
        self, values: Sequence[Column] = (), others: Sequence[Column] = (), optional: Sequence[Column] = ()
    ) -> Iterator["Question"]:
        """One question at a time.

        `missing` governs the columns in `values`. Those that are `optional` are checked too, and may always have gaps.
        The `others` are merely read.
        """
        values = [*values, *self.roles.rebalancing_columns]
        words = [column.words for column in [*values, *optional] if column.words]
        progress = Progress(self.progress)
        with self.lock:
            try:
                if self.roles.catalogue.watch:
                    self.roles.catalogue.watch.check()
                columns = [*values, *optional, *words, *others, *self.model.columns]
                columns += self._for_checks([*values, *optional])
                census = self.source.begin(columns, self._check(values, optional), progress)
                if self.roles.missing == "error":
                    refuse_holes({column: census.holes[column] for column in values})
                self.model.check_source(self.source, read=True)
                yield Question(self, census, progress)
            finally:
                self.source.end()
                progress.close()
                self.notes.flush()

    def _for_checks(self, asked: Sequence[Column]) -> list[Column]:
        """What only `_check` reads. A design asks for the same each time, so that rows that it holds still serve."""
        return [*set_numbers(self.roles), *source_gaps(self.roles, [*alike_in_all_sets(self.roles), *asked])]

    def _check(self, values: Sequence[Column], optional: Sequence[Column]) -> Plan[Census]:
        """The census, brought up to date with a question's own columns."""
        census = self.census
        if census is None:
            census = yield from take_census(self.roles, values)
            if message := (yield from ignored_match_weights(self.roles)):
                self.notes.add("matching_ignored", EVERYWHERE, message)
            if self.parent is None and (message := (yield from ignored_sets(self.roles, considered(self.roles)))):
                self.notes.add("imputation", EVERYWHERE, message)
            self.memory["census"] = census
        if new := [column for column in dict.fromkeys([*values, *optional]) if column not in census.holes]:
            checks = both(inspect_sets(self.roles, new), inspect_values(self.roles, new))
            (_, holes), rare = yield from both(checks, find_rare_flags(new))
            census.holes.update(holes)
            census.rare.update(rare)
        return census


@dataclass(frozen=True)
class Question:
    """A design while it answers one question: its rows are ready, and their values have been checked."""

    state: DesignState
    census: Census
    progress: Progress

    @property
    def roles(self) -> Roles:
        """The design's arguments."""
        return self.state.roles

    @cached_property
    def fitter(self) -> Fitter:
        """What fits the design's scores."""
        return Fitter(census=self.census, model=self.state.model, source=self.state.source, notes=self.state.notes)

    def run(self, plan: Plan[T]) -> T:
        """Run a plan over the rows."""
        return self.state.source.run(plan, self.progress)

    def enforce(self, rules: Sequence[Rule]) -> None:
        """Raise if a row of the subset that has weight breaks one of the rules."""
        self.run(enforce(rules, considered(self.roles)))

    def remembered(self, key: Hashable, plan: Callable[[], Plan[T]]) -> Plan[T]:
        """The plan's result, which is worked out once for the design."""
        return remembered(self.state.memory, key, plan)

    def targets(self, wanted: Sequence[estimands.Estimand]) -> list[estimands.Target]:
        """The estimands, bound to the groups that were found."""
        groups = self.census.groups
        find = estimands.finder(groups.labels.to_list(), groups.codes)
        return [estimands.Target.of(estimand, self.roles, find) for estimand in wanted]

    def note(self, code: str, fitted: FittedSubgroup, *message: Part) -> None:
        """Warn about the rows of a fit, when the question ends."""
        self.state.notes.add(code, fitted.where, Message(*message))

    def term_learner(self, fitted: FittedSubgroup) -> TermLearner:
        """What fits other terms to the same analysed rows."""
        return self.fitter.term_learner(
            fitted.subgroup, fitted.selection, fitted.scored.row_weights, fitted.analysed_height
        )

    def terms(self, fitted: FittedSubgroup, specs: list[TermSpec]) -> Plan[list[FittedTerm]]:
        """Terms for another model on the same rows, with the levels of the trimmed rows too."""
        terms = yield from self.term_learner(fitted).fit(specs)
        if fitted.scored.trim is None:
            return terms
        everyone = fitted.scored.untrimmed().row_weights
        untrimmed = self.fitter.term_learner(fitted.subgroup, fitted.selection, everyone, fitted.height)
        return retuned((yield from untrimmed.fit(specs)), terms)

    def encoding(self, fitted: FittedSubgroup, specs: list[TermSpec]) -> Plan[Encoding]:
        """Those terms ready for the model; the score model's own, if they are the same."""
        first = fitted.scored.scorer.stages[0].regression
        if specs == self.roles.terms and first is not None:
            return first.terms.encoding
        terms = yield from self.terms(fitted, specs)
        return (yield from self.term_learner(fitted).encoding(terms, columns_of(specs), model=True))

    def split(self, variable: Column) -> "Question":
        """The same question, put to the design with one more column in `by`. That column must have been read."""
        memory = self.state.memory.setdefault(("split", variable), {})
        census: Census = self.run(remembered(memory, "census", partial(self.census.split, variable)))
        state = replace(self.state, roles=replace(self.roles, by=census.roles.by), memory=memory)
        return Question(state, census, self.progress)

    def is_one_of_many(self, fitted: FittedSubgroup) -> bool:
        """Whether these rows are one subgroup among others, so that having no result is a warning and not an error."""
        return bool(self.roles.by) or fitted.domain is not None

    def by_result(self, answers: Sequence[T | None]) -> list[list[T] | None]:
        """The subgroups' answers, with those of the imputations side by side; None where any of them has none."""
        census, out = self.census, []
        for subgroups in census.results:
            found = [answer for subgroup in subgroups if (answer := answers[subgroup.number]) is not None]
            if len(subgroups) < census.imputations:
                finding = say(
                    "only {n} of the {m} imputations have such {rows}", n=len(subgroups), m=census.imputations
                )
                if not self.roles.by:
                    rule = Message("Every completed data set needs rows in the ", Option("subset"))
                    raise DataError(rule, f", but {finding}. Widen it.", code="imputation")
                message = say("the results {are null}, since {finding}. ", finding=finding)
                self.state.notes.add(
                    "no_fit", subgroups[0].where_pooled, Message(message, Remedy("Merge rare levels."))
                )
            out.append(found if len(found) == census.imputations else None)
        return out

    def each(
        self,
        ask: Callable[[FittedSubgroup], Plan[T]],
        targets: Sequence[estimands.Target] = (),
        required: Sequence[Column] = (),
        *,
        refit_warning: bool = True,
    ) -> list[T | None]:
        """The answer in each subgroup, from rows that have the `required` columns; None where there is no fit.

        `targets` are the estimands that the answer uses, for their rebalancing and for the warning of separation.
        """
        return self.each_of([Request(ask, required)], targets, refit_warning=refit_warning)[0]

    def each_of(
        self, requests: Sequence[Request[T]], targets: Sequence[estimands.Target], *, refit_warning: bool = True
    ) -> list[list[T | None]]:
        """`each` for several requests, which share their passes over rows that are not in memory."""
        return self.visitor.each_of(requests, targets, refit_warning=refit_warning)

    @property
    def visitor(self) -> Visitor:
        """What fits the subgroups and puts requests to them."""
        state = self.state
        return Visitor(
            roles=state.roles,
            fitter=self.fitter,
            recalibrations=state.recalibrations,
            memory=state.memory,
            progress=self.progress,
            encode=self.encoding,
        )

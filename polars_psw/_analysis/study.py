"""What a design remembers between questions: its source, its census and its fits."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, TypeVar

from polars_psw import _estimands as estimands
from polars_psw._analysis import separation
from polars_psw._analysis.cohort import Cohort, Fitted, Weighting
from polars_psw._analysis.fitting import Fitter, group_sizes, root_of, steps_of
from polars_psw._analysis.notes import Notes
from polars_psw._analysis.scores import Parametric
from polars_psw._data.census import Census, Subgroup, considered, refuse_holes, take_census
from polars_psw._data.columns import Column
from polars_psw._data.encoding import Encoding
from polars_psw._data.inspection import Rule, by_column, enforce, holes
from polars_psw._data.pieces import retuned
from polars_psw._data.profile import Profiler
from polars_psw._data.progress import Progress
from polars_psw._data.roles import Roles
from polars_psw._data.selection import Selection
from polars_psw._data.source import Source
from polars_psw._data.terms import Product, columns_of
from polars_psw._errors import DataError, FitError
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import Plan, attempt, together, within
from polars_psw._tilts import Unweighted

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of analysed rows, with its scores."""

    subgroup: Subgroup
    selection: Selection
    fitted: Fitted
    height: int  # of the selection, which includes trimmed rows
    sizes: Ints  # analysed rows in each group
    separation: separation.Separation | None

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    @property
    def n_excluded(self) -> int:
        return int(self.subgroup.rows.sum()) - self.n


@dataclass
class Study:
    roles: Roles
    source: Source
    progress: bool | None
    notes: Notes = field(default_factory=Notes)
    census: Census | None = None
    memory: dict[Any, Any] = field(default_factory=dict)  # selections, samples, and what else is worked out once
    lock: Any = field(default_factory=threading.RLock)
    parent: "Study | None" = None  # the study whose rows were matched to give these
    matching: str | None = None  # how, in words
    follows_parent: bool = False  # its survey design, and not the matched sets, gives the variance

    def __reduce__(self) -> NoReturn:
        raise TypeError("A design holds its data and cannot be pickled. Send design.fit(), or a collected result.")

    @contextmanager
    def inquiry(
        self, steps: tuple[str, ...], values: Sequence[Column] = (), others: Sequence[Column] = ()
    ) -> Iterator["Inquiry"]:
        """One question. `missing` governs the columns in `values`; `others` are merely read."""
        roles, source, progress = self.roles, self.source, Progress(self.progress)
        with self.lock:
            try:
                source.ordered = False
                source.prepare([*values, *others, *filter(None, [roles.fold])], progress)
                if roles.fold and not source.resident:
                    raise DataError(
                        "A Learner is trained on all rows at once, but they do not fit in memory_limit. Raise it, or "
                        "score the rows elsewhere and pass score=."
                    )
                census = self.census = self.census or source.run(take_census(roles, values), progress)
                if new := [column for column in values if column not in census.holes]:
                    census.holes.update(source.run(holes(new, considered(roles)), progress))
                if roles.missing == "error":
                    refuse_holes({column: census.holes[column] for column in values})
                yield Inquiry(self, census, steps, progress)
            finally:
                progress.close()
                self.notes.flush()


@dataclass(frozen=True)
class Inquiry:
    study: Study
    census: Census
    steps: tuple[str, ...]  # recalibrations
    progress: Progress

    @property
    def roles(self) -> Roles:
        return self.study.roles

    @property
    def fitter(self) -> Fitter:
        return Fitter(self.roles, self.study.source.resident, self.study.source.local)

    def run(self, plan: Plan[T]) -> T:
        return self.study.source.run(plan, self.progress)

    def enforce(self, rules: Sequence[Rule]) -> None:
        self.run(enforce(rules, considered(self.roles)))

    def remembered(self, key: Any, plan: Callable[[], Plan[T]]) -> Plan[T]:
        if key not in self.study.memory:
            self.study.memory[key] = yield from plan()
        return self.study.memory[key]  # type: ignore[no-any-return]

    def targets(self, wanted: Sequence[estimands.Estimand]) -> list[estimands.Target]:
        groups = self.census.groups
        find = estimands.finder(groups.labels.to_list(), groups.codes)
        return [estimands.Target(e.name, estimands.bind(e, self.roles.group_count, find)) for e in wanted]

    def note(self, kind: str, sample: Sample, message: str) -> None:
        self.study.notes.add(kind, sample.subgroup.name, message)

    def profiler(self, subgroup: Subgroup, cohort: Cohort, rows: int) -> Profiler:
        notes = self.study.notes

        def note(message: str) -> None:
            notes.add("terms", subgroup.name, message, once=[(subgroup, message)])

        return Profiler(cohort.kept, rows, self.census.holes, self.study.source.resident, note)

    def encoding(self, sample: Sample, terms: list[Product]) -> Plan[Encoding]:
        """Terms ready for another model on the same rows; the score model's own, if they are the same."""
        root, cohort = root_of(sample.fitted.scorer), sample.fitted.cohort
        if terms is self.roles.terms and isinstance(root, Parametric):
            return root.features.encoding
        profiler = self.profiler(sample.subgroup, cohort, sample.n)
        effects = yield from profiler.effects(terms)
        if cohort.trim is not None:
            untrimmed = self.profiler(sample.subgroup, replace(cohort, trim=None), sample.height)
            effects = retuned((yield from untrimmed.effects(terms)), effects)
        return (yield from profiler.encoding(effects, columns_of(terms), model=True))

    def each(
        self,
        question: Callable[[Sample], Plan[T]],
        targets: Sequence[estimands.Target] = (),
        required: Sequence[Column] = (),
        subgroups: Sequence[Subgroup] | None = None,
        refit_warning: bool = True,
    ) -> list[T | None]:
        """The answer in each subgroup, from rows that have the `required` columns; None where there is no fit."""

        def answer(subgroup: Subgroup) -> Plan[T]:
            selection = yield from self._selection(subgroup, required, refit_warning)
            sample = yield from within(selection, self._sample(subgroup, selection, self.steps))
            if isinstance(sample, FitError):
                raise FitError(*sample.args)
            yield from within(selection, self._warn_of_separation(sample, targets))
            return (yield from within(selection, question(sample)))

        # Rows in memory are taken a subgroup at a time. Otherwise many subgroups share each read.
        chosen = self.census.subgroups if subgroups is None else subgroups
        plans = (attempt(answer(subgroup)) for subgroup in chosen)
        results = self.run(together(plans, 1 if self.study.source.resident else 256))
        for subgroup, result in zip(chosen, results, strict=True):
            if isinstance(result, FitError):
                if subgroups is not None or not self.roles.by:
                    raise FitError(f"Where {subgroup.name}: {result}") if subgroup.name else result
                self.study.notes.add("no fit", subgroup.name, f"the results are null. {result}")
        return [None if isinstance(result, FitError) else result for result in results]

    def selection(self, subgroup: Subgroup, required: tuple[Column, ...] = ()) -> Selection:
        key = ("selection", subgroup, frozenset(required))
        return self.study.memory.setdefault(key, self.census.selection(subgroup, required))  # type: ignore[no-any-return]

    def _selection(self, subgroup: Subgroup, required: Sequence[Column], warning: bool) -> Plan[Selection]:
        gappy = [column for column in dict.fromkeys(required) if self.census.holes[column]]
        found = yield from within(self.selection(subgroup), holes(gappy, None))
        lacking = tuple(column for column in gappy if found[column])
        if lacking and warning:
            message = (
                f"Rows with no value in {by_column(found)} are left out of this estimate, and the scores are refitted "
                "without them. The design's other tables describe more rows; to make them agree, give it "
                f"subset=pl.col({lacking[0].label!r}).is_not_null()."
            )
            self.study.notes.add("refit", subgroup.name, message)
        return self.selection(subgroup, lacking)

    def _sample(self, subgroup: Subgroup, selection: Selection, steps: tuple[str, ...]) -> Plan[Sample | FitError]:
        def fit() -> Plan[Sample]:
            if steps:
                before = yield from self._sample(subgroup, selection, steps[:-1])
                if isinstance(before, FitError):
                    raise before
                scorer = yield from self.fitter.recalibrate(before.fitted, steps[-1])
                sample = replace(before, fitted=replace(before.fitted, scorer=scorer))
            else:
                sample = yield from self._fit(subgroup, selection)
            models = [step for step in steps_of(sample.fitted.scorer) if isinstance(step, Parametric)]
            return replace(sample, separation=(yield from separation.describe(sample.fitted, models)))

        return self.remembered(("sample", selection, steps), lambda: attempt(fit()))

    def _fit(self, subgroup: Subgroup, selection: Selection) -> Plan[Sample]:
        roles, fitter = self.roles, self.fitter
        weight, base = (column.key if column else None for column in (roles.weight, roles.base))
        cohort = Cohort(roles.group_count, weight, base, roles.survey is None or roles.survey.weighted_fit)
        sizes = subgroup.rows[:-1] if selection.keep is None else (yield from group_sizes(cohort))
        gaps = by_column(self.census.holes)
        loss = f"is left once rows missing {gaps} are out; check those columns" if gaps else "has a weight above 0"
        self._require_groups(subgroup, sizes, loss, DataError)
        height = int(sizes.sum())
        scorer = yield from fitter.first(cohort, self.profiler(subgroup, cohort, height))
        if roles.trim is not None:
            cohort = yield from fitter.trim(Fitted(cohort, scorer))
            sizes = yield from group_sizes(cohort)
            self._require_groups(subgroup, sizes, f'survives trim={roles.trim!r}; trim less, or use "ato"', FitError)
            scorer = yield from fitter.first(cohort, self.profiler(subgroup, cohort, int(sizes.sum())), scorer)
        return Sample(subgroup, selection, Fitted(cohort, scorer), height, sizes, None)

    def _require_groups(self, subgroup: Subgroup, sizes: Ints, loss: str, kind: type[Exception]) -> None:
        if not sizes.all():
            code = int(sizes.argmin())
            row = f"row with {self.roles.treatment.label}={self.census.groups.names[code]}"
            finding = f"no {row} {loss}" if subgroup.rows[code] else f"there is no {row}"
            raise (FitError if self.roles.by else kind)(f"A comparison needs rows of every group, but {finding}.")

    def _warn_of_separation(self, sample: Sample, targets: Sequence[estimands.Target]) -> Plan[None]:
        if sample.separation is not None:
            weighted = [target for target in targets if not isinstance(target.tilt, Unweighted)]
            found = yield from together(separation.is_unidentified(Weighting(sample.fitted, t)) for t in weighted)
            names = [target.name for target, unidentified in zip(weighted, found, strict=True) if unidentified]
            facts: list[Any] = [(sample, name) for name in [None, *names]]
            self.study.notes.add("separation", sample.subgroup.name, sample.separation.message(names), once=facts)

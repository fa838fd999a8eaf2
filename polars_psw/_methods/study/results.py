"""The results of a report's analyses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import polars as pl

from polars_psw._data.batches import Block
from polars_psw._methods.study.study import OutcomeStudy, Study, TimeStudy
from polars_psw._methods.study.transcript import Transcript
from polars_psw._methods.survival import drawn_curves
from polars_psw._methods.survival.at_risk import AtRisk
from polars_psw._methods.survival.drawn_curves import DrawnCurves
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.facts import Timing, labels_of
from polars_psw._run.request import Request
from polars_psw._run.result import Result
from polars_psw._run.runner import Runner
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._spec.columns import Column
from polars_psw._spec.options import Outcome
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import SubgroupFit


@dataclass(frozen=True, kw_only=True)
class Reach:
    """How many of the design's analysed rows one estimate has."""

    outcome: str  # its label
    lacking: int  # those with no value in a column that it needs
    is_refitted: bool  # on the rows that have the outcome
    n: int  # as its table gives it, summed over the subgroups of `by`


@dataclass(frozen=True, kw_only=True)
class OutcomeModelFacts:
    """The outcome model that `augment` asked for, as the report describes it."""

    covariates: tuple[str, ...]
    family: str
    learner: str | None  # the class that took the regression's place


@dataclass(frozen=True, kw_only=True)
class OutcomeResults:
    """The results of an `OutcomeStudy`, and the choices behind them. Columns are named by their labels."""

    effects: Result
    means: Result | None
    subgroups: Result | None
    regression: Result | None
    bounds: Result | None
    tipping_points: Result | None
    reaches: list[Reach]
    gaps: tuple[str, ...]  # the columns for want of which rows were left out
    augment: OutcomeModelFacts | None
    dropout: tuple[str, ...] | None  # its covariates
    modifiers: tuple[str, ...]
    family: str


@dataclass(frozen=True, kw_only=True)
class TimeResults:
    """The results of a `TimeStudy`, and the choices behind them."""

    curves: DrawnCurves | None  # None if there are too many subgroups to draw
    hazards: Result
    risks: Result | None
    at_risk: Result | None
    restricted_means: Result | None
    subgroups: list[Result]
    reach: Reach
    gaps: tuple[str, ...]
    entry: str | None
    ties: str

    @property
    def timing(self) -> Timing:
        """The facts of the time and the event."""
        assert self.hazards.call.timing is not None
        return self.hazards.call.timing

    @property
    def main(self) -> list[Result]:
        """The effects in all rows, on each quantity that was asked for."""
        return [result for result in (self.risks, self.restricted_means, self.hazards) if result is not None]


@dataclass(frozen=True)
class StudyRunner:
    """Runs a study's analyses, each under its own topic in the transcript."""

    state: DesignState
    study: Study
    transcript: Transcript

    def outcomes(self, asked: OutcomeStudy) -> OutcomeResults:
        """Run the analyses of the outcomes."""
        options, measured = self.study.options, asked.effects.measured
        effects = self._result("effects", asked.effects)
        tipping_points = self._result("sensitivity", asked.tipping_points) if asked.tipping_points else None
        required = list(asked.effects.reads.required)
        return OutcomeResults(
            effects=effects,
            means=self._result("means", asked.means) if asked.means else None,
            subgroups=self._result("subgroups", asked.subgroups, split=True) if asked.subgroups else None,
            regression=self._result("regression", asked.regression) if asked.regression else None,
            bounds=self._result("sensitivity", asked.bounds) if asked.bounds else None,
            tipping_points=tipping_points,
            reaches=self._reaches(effects.table, {y.label: [y, *required] for y in measured.columns}),
            gaps=self._gappy([*(() if measured.has_dropout else measured.columns), *required]),
            augment=_outcome_model(options.augment, measured.augment_covariates),
            dropout=labels_of(measured.dropout_covariates) if measured.has_dropout else None,
            modifiers=labels_of(asked.regression.modifiers) if asked.regression else (),
            family=options.family,
        )

    def survival(self, asked: TimeStudy, *, most_rows: int | None) -> TimeResults:
        """Run the analyses of the time to an event.

        The curves have about `most_rows` rows, and are left out if that is None.
        """
        state, options, follow_up = self.state, self.study.options, asked.follow_up
        hazards = self._result("hazards", asked.hazards)
        curves = numbers = None
        if most_rows is not None:
            with self.transcript.about("curves"):
                kind: Literal["survival", "incidence"] = "survival" if options.cause is None else "incidence"
                errors = {"se": options.se, "level": self.study.level}
                curves = drawn_curves.curves(
                    state, follow_up, self.study.asked, most_rows=most_rows, kind=kind, **errors
                )
        if options.times is not None:
            numbers = self._result("risks", AtRisk(state, follow_up, self.study.asked, options.times))
        return TimeResults(
            curves=curves,
            hazards=hazards,
            risks=self._result("risks", asked.risks) if asked.risks else None,
            at_risk=numbers,
            restricted_means=self._result("rmst", asked.restricted_means) if asked.restricted_means else None,
            subgroups=[self._result("survival_subgroups", own, split=True) for own in asked.subgroups],
            reach=self._reaches(hazards.table, {follow_up.time.label: follow_up.values})[0],
            gaps=self._gappy(follow_up.values),
            entry=follow_up.entry.label if follow_up.entry else None,
            ties=options.ties,
        )

    def _result(self, topic: str, request: Request[Any], *, split: bool = False) -> Result:
        """Run one request, with its warnings filed under `topic`. With `split`, it is broken down by the subgroups.

        The main analyses warn that rows with no outcome are left out, so those of subgroups do not.
        """
        with self.transcript.about(topic):
            return Runner(request, self.study.breakdown if split else None, warn_of_refit=not split).result()

    def _gappy(self, columns: Sequence[Column]) -> tuple[str, ...]:
        assert self.state.data is not None
        n_missing, own = self.state.data.n_missing, self.state.roles.values
        return labels_of(column for column in dict.fromkeys(columns) if n_missing[column] and column not in own)

    def _reaches(self, table: pl.DataFrame, needs: dict[str, list[Column]]) -> list[Reach]:
        """The `Reach` of each outcome in a table of effects, given the columns that it `needs`."""

        def ask(fitted: SubgroupFit) -> Plan[list[float]]:
            return together(total(partial(_lacking, fitted, columns)) for columns in needs.values())

        with self.state.open(optional=[column for own in needs.values() for column in own]) as run:
            counts = [own for sets in with_imputations(run, each_subgroup(run, ask)) for own in sets or ()]
        keys = [*table.columns[: len(self.state.roles.by)], "outcome"]
        first = table.filter(pl.struct(map(pl.nth, range(len(keys)))).is_first_distinct())
        return [
            Reach(
                outcome=outcome,
                is_refitted=bool(self._gappy(needs[outcome][:1])) and not self.study.options.given("dropout"),
                lacking=round(sum(own[i] for own in counts) / run.data.imputations),
                n=int(first.filter(outcome=outcome)["n"].sum()),
            )
            for i, outcome in enumerate(needs)
        ]


def _lacking(fitted: SubgroupFit, columns: list[Column], block: Block) -> float:
    frame = block.select(list(dict.fromkeys(column.key for column in columns)))
    absent = frame.select(pl.any_horizontal(column.is_missing for column in columns)).to_series().to_numpy()
    return float(fitted.counts(block) @ absent)


def _outcome_model(augment: object, covariates: list[Column] | None) -> OutcomeModelFacts | None:
    if covariates is None:
        return None
    spec = augment if isinstance(augment, Outcome) else Outcome()
    learner = None if spec.model is None else type(spec.model).__name__
    return OutcomeModelFacts(covariates=labels_of(covariates), family=spec.family, learner=learner)

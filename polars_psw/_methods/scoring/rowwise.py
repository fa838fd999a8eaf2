"""Scores and weights beside the input's own rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import FitError
from polars_psw._base.messages import Message, Option
from polars_psw._base.names import PRIVATE
from polars_psw._base.progress import Progress
from polars_psw._data.batches import Batch, Block
from polars_psw._data.passes import Pass, Workers, quiet_numerics
from polars_psw._data.selection import RowFilter, group_of
from polars_psw._methods.scoring.looked_up import LookedUpScores, is_worthwhile, model_of_fit, models_of_stack
from polars_psw._methods.scoring.recipe import SubgroupModel
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, Task, finished, total
from polars_psw._run.subgroups import Work, carry_out, each_subgroup, from_stacks_alone
from polars_psw._run.table import Table
from polars_psw._spec import estimands
from polars_psw._weights.fitting import score_steps
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, Weighting

_Found: TypeAlias = list[tuple[slice | Ints, Floats]]  # places in a batch, and the new columns there (columns × rows)


@dataclass(frozen=True, kw_only=True)
class WeightColumns:
    """Adds the scores and the weight to a batch that has been read. It can be sent to a worker."""

    fits: list[SubgroupFit]  # of the subgroups that are scored one by one
    looked_up: LookedUpScores | None  # of the others
    selection: RowFilter  # of any subgroup
    row_weights: RowWeights
    threads: int
    scores: list[str]  # the names of the new columns
    weight: str | None = None
    target: estimands.Target | None = None
    shares: Floats | None = None  # of each group in each subgroup (subgroups × groups), to stabilise the weights

    def __call__(self, frame: pl.DataFrame) -> pl.DataFrame:
        names = [*self.scores, *filter(None, [self.weight])]
        out = np.full((len(names), frame.height), np.nan)
        with Workers(self.threads) as workers, quiet_numerics():
            for places, values in [*self._together(frame, workers), *self._one_by_one(frame, workers)]:
                out[:, places] = values
        if self.shares is not None:
            out[-1] *= self._own_shares(frame, self.shares)
        columns = [pl.Series(name, values, nan_to_null=True) for name, values in zip(names, out, strict=True)]
        return frame.hstack(columns)

    def _own_shares(self, frame: pl.DataFrame, shares: Floats) -> Floats:
        """The share of each row's group in its subgroup. A row of no subgroup has no weight, so any share will do."""
        batch, selection = Batch.of(frame), self.selection
        selection.prepare(batch)
        numbers = 0 if selection.subgroups is None else selection.subgroup_numbers(batch)
        return np.asarray(shares[numbers, group_of(batch.block())])

    def _one_by_one(self, frame: pl.DataFrame, workers: Workers) -> _Found:
        sums = Pass(
            [Task(partial(self._values, fitted.scored), rows=fitted.selection) for fitted in self.fits], workers
        )
        sums.stream([Batch.of(frame)])
        for found in sums.sums:
            if isinstance(found, FitError):
                raise found
        return [part for found in sums.sums for part in found or ()]

    def _together(self, frame: pl.DataFrame, workers: Workers) -> _Found:
        """The new columns of the rows whose subgroups' coefficients are looked up, all scored at once.

        Once a row has its scores, its weight no longer depends on its subgroup.
        """
        if self.looked_up is None:
            return []
        batch = Batch.of(frame)
        batch.in_pieces = True
        self.selection.prepare(batch)
        rows, scorer = self.looked_up.add_to(batch, self.selection.subgroup_numbers(batch))
        scored = ScoredRows(row_weights=self.row_weights, scorer=scorer).tilted([self.target] if self.target else [])
        return [part for parts in workers.map(partial(self._values, scored), rows.split()) for part in parts]

    def _values(self, scored: ScoredRows, block: Block) -> _Found:
        """Where a block's rows are in their batch, and their new columns (columns × rows), with NaN if trimmed."""
        values = list(scored.scorer.scores(block)[-len(self.scores) :]) if self.scores else []
        if self.target is not None:
            values.append(Weighting(scored, self.target).weights(block) / scored.row_weights.copies(block))
        return [(block.index, np.where(scored.row_weights.counts(block) > 0, values, np.nan))]


class Rowwise:
    """The input with a score column named `score` and a weight named `weight`, either of which may be None."""

    def __init__(
        self, state: DesignState, score: str | None, estimand: object = None, weight: str | None = None,
        *, stabilize: bool = False,
    ) -> None:  # fmt: skip
        roles = state.roles
        self._state = state
        self._weight = weight
        self._stabilize = check.flag("stabilize", stabilize)
        self.own = {name: dtype for name, dtype in roles.catalogue.schema.items() if not name.startswith(PRIVATE)}
        option = "name" if weight is None else "score_name"
        self._scores = [] if score is None else [check.text(option, score)]
        if score is not None and roles.groups and len(roles.groups) > 2:
            self._scores = [f"{score}_{group}" for group in roles.groups]
        self._wanted = [] if weight is None else [estimands.one(estimand)]
        remedy = Message("Choose another with ", Option(option, ...))
        if weight is not None:
            check.unused_names([weight], self.own, "Choose another with ", Option("name", ...), ".")
            remedy = Message(remedy, ", or leave the score out with ", Option("score_name", None))
        check.unused_names(self._scores, [*self.own, weight or ""], remedy, ".")
        used = estimands.columns_used(self._wanted, roles)
        self.extra = [*used, *state.step_columns, *state.model.columns]
        self.schema = pl.Schema(self.own | dict.fromkeys([*self._scores, *filter(None, [weight])], pl.Float64()))

    def weight_columns(self, threads: int) -> WeightColumns:
        """Fit the design, and return the function that adds the score and weight columns to a batch."""
        with self._state.open(others=self.extra, wanted=self._wanted) as run:
            look_up = is_worthwhile(run)
            work: Work[SubgroupFit | SubgroupModel] = Work(
                plan=partial(_fit_or_model, run.targets, look_up=look_up),
                targets=run.targets,
                for_stack=models_of_stack if look_up and not score_steps(run.state) else None,
            )
            columns = _columns(run, carry_out(run, [work])[0], self._scores, threads)
            shares = None
            if self._stabilize:
                found = each_subgroup(run, _group_shares)
                shares = np.array([np.zeros(run.roles.group_count) if own is None else own for own in found])
            return replace(columns, target=run.targets[0] if run.targets else None, weight=self._weight, shares=shares)

    def table(self) -> Table:
        """The rows, which are read once more after the fit."""
        source = self._state.source

        def produce(needed: list[str]) -> Iterator[pl.DataFrame]:
            keep = [name for name in needed if name in self.own]
            return map(
                self.weight_columns(source.threads), with_progress(self._state, source.with_rows(self.extra, keep))
            )

        return Table(self.schema, produce, source.queries)


def _fit_or_model(
    targets: list[estimands.Target], fitted: SubgroupFit, *, look_up: bool
) -> Plan[SubgroupFit | SubgroupModel]:
    for target in targets:
        fitted.weighting(target)  # making one raises the error of a target that is out of reach
    return finished((model_of_fit(fitted) if look_up else None) or fitted)


def _columns(
    run: Run, found: Sequence[SubgroupFit | SubgroupModel | None], scores: list[str], threads: int
) -> WeightColumns:
    """The `WeightColumns` that adds the scores and no weight, from each subgroup's fit or saved model."""
    models = [own if isinstance(own, SubgroupModel) else None for own in found]
    return WeightColumns(
        fits=[own for own in found if isinstance(own, SubgroupFit)],
        looked_up=LookedUpScores(run.roles, models) if any(models) else None,
        selection=run.data.selection(
            run.data.subgroups[0], run.state.step_columns if run.roles.missing == "drop" else ()
        ),
        row_weights=run.row_weights,
        scores=scores,
        threads=threads,
    )


def _group_shares(fitted: SubgroupFit) -> Plan[Floats]:
    """Each group's share of the analysed rows, by their sampling and base weights."""
    row_weights = fitted.scored.row_weights
    totals = yield from total(lambda block: membership(block, row_weights.groups) @ row_weights.sampling(block))
    return np.asarray(totals / totals.sum())


def easy_scores(state: DesignState) -> Floats:
    """The treated group's score for each row of the subgroups that are solved together, and NaN for any other row."""
    with state.open() as run:
        models = from_stacks_alone(run, models_of_stack)
        columns = _columns(
            run, [models.get(subgroup) for subgroup in run.data.subgroups], [PRIVATE], state.source.threads
        )
    frames = map(columns, state.source.with_rows([], []))
    return np.concatenate([frame.get_column(PRIVATE).to_numpy() for frame in frames])


def with_progress(state: DesignState, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The input's batches, with a bar of how many of its rows have gone out."""
    progress = Progress(state.progress)
    progress.expect(state.data.height if state.data else 0, "rows written")
    try:
        for frame in frames:
            yield frame
            progress.advance(frame.height, "rows written")
    finally:
        progress.close()

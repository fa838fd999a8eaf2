"""Scores and weights beside the input's own rows."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import FitError, PswError
from polars_psw._base.messages import Message, Option
from polars_psw._base.names import PRIVATE
from polars_psw._base.progress import Progress
from polars_psw._data.batches import Batch, Block, ColumnData
from polars_psw._data.passes import Pass, Workers, quiet_numerics
from polars_psw._data.selection import group_of
from polars_psw._methods.scoring.batches import BatchScorer
from polars_psw._methods.scoring.coefficients import scoring_model
from polars_psw._methods.scoring.recipe import ByColumn, Input, Recipe, SubgroupModel, keyed_input
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, Task, finished, total
from polars_psw._run.many_small.chunks import FEWEST_SMALL
from polars_psw._run.subgroups import each_subgroup, stacked_fits
from polars_psw._run.table import Table
from polars_psw._spec import estimands
from polars_psw._weights.fitting import score_steps, weight_steps
from polars_psw._weights.row_weights import membership
from polars_psw._weights.scores.scorer import OutsideScores
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, Weighting

_SUBGROUP = f"{PRIVATE}subgroup"
_MOST_OFFSET = 1e3  # of a term from 0, in units of its spread. Three digits are lost there.

_Found: TypeAlias = list[tuple[slice | Ints, Floats]]  # places in a batch, and the new columns there (columns × rows)


@dataclass(frozen=True, kw_only=True)
class WeightColumns:
    """Adds the scores and the weight to a batch that has been read. It can be sent to a worker."""

    fits: list[SubgroupFit]
    target: estimands.Target | None
    scores: list[str]  # the names of the new columns
    weight: str | None
    threads: int
    lookup: BatchScorer | None = None  # scores the rows of many subgroups at once; see `_lookup`
    shares: Floats | None = None  # of each group in each subgroup (subgroups × groups), to stabilise the weights

    def __call__(self, frame: pl.DataFrame) -> pl.DataFrame:
        names = [*self.scores, *filter(None, [self.weight])]
        out = np.full((len(names), frame.height), np.nan)
        with Workers(self.threads) as workers, quiet_numerics():
            for places, values in self._found(frame, workers):
                out[:, places] = values
        if self.shares is not None and self.fits:
            out[-1] *= self._own_shares(frame, self.shares)
        columns = [pl.Series(name, values, nan_to_null=True) for name, values in zip(names, out, strict=True)]
        return frame.hstack(columns)

    def _own_shares(self, frame: pl.DataFrame, shares: Floats) -> Floats:
        """The share of each row's group in its subgroup. A row of no subgroup has no weight, so any share will do."""
        batch, selection = Batch.of(frame), self.fits[0].selection
        selection.prepare(batch)
        numbers = 0 if selection.subgroups is None else selection.subgroup_numbers(batch)
        return np.asarray(shares[numbers, group_of(batch.block())])

    def _found(self, frame: pl.DataFrame, workers: Workers) -> _Found:
        if self.lookup is not None:
            # If a weight is refused, the error is to be that of the first subgroup that has such a weight.
            with suppress(PswError):
                models = self.lookup.recipe.models
                others = [fitted for fitted in self.fits if models[fitted.subgroup.number] is None]
                return [*self._looked_up(self.lookup, frame, workers), *self._one_by_one(others, frame, workers)]
        return self._one_by_one(self.fits, frame, workers)

    def _one_by_one(self, fits: list[SubgroupFit], frame: pl.DataFrame, workers: Workers) -> _Found:
        sums = Pass([Task(partial(self._values, fitted.scored), rows=fitted.selection) for fitted in fits], workers)
        sums.stream([Batch.of(frame)])
        for found in sums.sums:
            if isinstance(found, FitError):
                raise found
        return [part for found in sums.sums for part in found or ()]

    def _looked_up(self, lookup: BatchScorer, frame: pl.DataFrame, workers: Workers) -> _Found:
        """Once a row has its scores, its weight no longer depends on its subgroup."""
        batch, first = Batch.of(frame), self.fits[0]
        first.selection.prepare(batch)
        scores = lookup.score(frame.with_columns(pl.Series(_SUBGROUP, first.selection.subgroup_numbers(batch)))).scores
        batch.columns |= {series.name: ColumnData(array=series.to_numpy()) for series in scores}
        batch.in_pieces = True
        scored = ScoredRows(row_weights=first.scored.untrimmed().row_weights, scorer=OutsideScores(scores.columns))
        scored = scored.tilted([] if self.target is None else [self.target])
        rows = Block(batch, np.flatnonzero(scores.to_series().is_not_null().to_numpy()))
        return [part for parts in workers.map(partial(self._values, scored), rows.split()) for part in parts]

    def _values(self, scored: ScoredRows, block: Block) -> _Found:
        """Where a block's rows are in their batch, and their new columns (columns × rows), with NaN if trimmed."""
        values = list(scored.scorer.scores(block)[-len(self.scores) :]) if self.scores else []
        if self.target is not None:
            values.append(Weighting(scored, self.target).weights(block) / scored.row_weights.copies(block))
        return [(block.index, np.where(scored.row_weights.counts(block) > 0, values, np.nan))]


def _lookup(run: Run, fits: list[SubgroupFit]) -> BatchScorer | None:
    """For many subgroups, their saved model, whose expression looks each row's coefficients up by its subgroup.

    There is none unless a saved model can repeat every step. It leaves out any fit that it would not give in full.
    """
    roles, steps = run.roles, [*score_steps(run.state), *weight_steps(run.state, run.targets)]
    if len(fits) < FEWEST_SMALL or not all(step.can_be_saved for step in steps):
        return None
    models: list[SubgroupModel | None] = [None] * len(run.data.subgroups)
    for fitted in filter(_keeps_its_digits, fits):
        models[fitted.subgroup.number] = scoring_model(fitted)
    if not any(models):
        return None
    number = Input(name=_SUBGROUP, expr=pl.col(_SUBGROUP), label=_SUBGROUP, reading=None)
    recipe = Recipe(
        treatment=keyed_input(roles.treatment),
        groups=list(range(roles.group_count)),
        inputs={column.key: keyed_input(column) for column in roles.covariates},
        by=[ByColumn(source=number, levels=list(range(len(models))), is_date=False)],
        models=models,
    )
    types = {column.key: pl.Float64() if column.numeric else column.given.dtype for column in roles.covariates}
    return BatchScorer(recipe, pl.Schema(types | {_SUBGROUP: pl.Int64()}))


def _keeps_its_digits(fitted: SubgroupFit) -> bool:
    """Whether the scores come from regressions whose coefficients are as exact in the terms' own units."""
    scored = fitted.scored
    for regression in (scorer.regression for scorer in {scored.first_scorer, *scored.scorer.stages}):
        if regression is None or regression.fit.escape.any():
            return False
        conditioning = regression.terms.encoding.conditioning
        if len(conditioning.weak) or np.abs(conditioning.centre * conditioning.scale).max() > _MOST_OFFSET:
            return False
    return True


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

    def annotator(self, threads: int) -> WeightColumns:
        """Fit the scores, and give what adds the columns."""
        with self._state.open(others=self.extra, wanted=self._wanted) as run:
            targets = run.targets
            fits = [fitted for fitted in each_subgroup(run, partial(_weighted, targets), targets) if fitted]
            shares = None
            if self._stabilize:
                found = each_subgroup(run, _group_shares)
                shares = np.array([np.zeros(run.roles.group_count) if own is None else own for own in found])
            lookup = _lookup(run, fits)
        target = targets[0] if targets else None
        return WeightColumns(
            fits=fits,
            target=target,
            scores=self._scores,
            weight=self._weight,
            threads=threads,
            lookup=lookup,
            shares=shares,
        )

    def table(self) -> Table:
        """The rows, which are read once more after the fit."""
        source = self._state.source

        def produce(needed: list[str]) -> Iterator[pl.DataFrame]:
            keep = [name for name in needed if name in self.own]
            return map(self.annotator(source.threads), with_progress(self._state, source.with_rows(self.extra, keep)))

        return Table(self.schema, produce, source.queries)


def _weighted(targets: list[estimands.Target], fitted: SubgroupFit) -> Plan[SubgroupFit]:
    """The fit itself; or the error of a target that is out of its reach."""
    for target in targets:
        fitted.weighting(target)  # making one raises that error
    return finished(fitted)


def _group_shares(fitted: SubgroupFit) -> Plan[Floats]:
    """Each group's share of the analysed rows, by their sampling and base weights."""
    row_weights = fitted.scored.row_weights
    totals = yield from total(lambda block: membership(block, row_weights.groups) @ row_weights.sampling(block))
    return np.asarray(totals / totals.sum())


def easy_scores(state: DesignState) -> Floats:
    """The treated group's score for each row of the subgroups that are solved together, and NaN for any other row."""
    with state.open() as run:
        fits = stacked_fits(run)
        lookup = _lookup(run, fits)
    annotator = WeightColumns(
        fits=fits, target=None, scores=[PRIVATE], weight=None, threads=state.source.threads, lookup=lookup
    )
    frames = map(annotator, state.source.with_rows([], []))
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

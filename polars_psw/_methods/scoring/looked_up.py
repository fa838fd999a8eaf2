"""The scores of a design's own rows in many subgroups, by the expression of a saved model.

A streamed batch has a few rows of every subgroup, and scoring those one subgroup at a time is some 25 times slower
than letting each row look its coefficients up.
"""

from itertools import compress

import numpy as np
import polars as pl

from polars_psw._base.names import PRIVATE
from polars_psw._data.batches import Batch, Block, ColumnData
from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._methods.scoring.batches import BatchScorer
from polars_psw._methods.scoring.coefficients import scoring_model
from polars_psw._methods.scoring.recipe import ByColumn, Input, Recipe, Stage, SubgroupModel, keyed_input
from polars_psw._numeric.arrays import Ints
from polars_psw._run.many_small.chunks import FEWEST_SMALL
from polars_psw._run.many_small.stacking import SolvedStack
from polars_psw._spec.roles import Roles
from polars_psw._weights.fitting import score_steps, weight_steps
from polars_psw._weights.scores.scorer import OutsideScores, Scorer
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_SUBGROUP = f"{PRIVATE}subgroup"
_MOST_OFFSET = 1e3  # of a term from 0, in units of its spread. Three digits are lost there.


def is_worthwhile(run: Run) -> bool:
    """Whether there are many subgroups, and a saved model can repeat every step behind their weights."""
    steps = [*score_steps(run.state), *weight_steps(run.state, run.targets)]
    return len(run.data.subgroups) >= FEWEST_SMALL and all(step.can_be_saved for step in steps)


def model_of_fit(fitted: SubgroupFit) -> SubgroupModel | None:
    """The fit as a saved model; None unless its scores are as exact from coefficients in the terms' own units."""
    scored = fitted.scored
    for regression in (scorer.regression for scorer in {scored.first_scorer, *scored.scorer.stages}):
        if regression is None or regression.fit.escape.any():
            return None
        conditioning = regression.terms.encoding.conditioning
        if len(conditioning.weak) or np.abs(conditioning.centre * conditioning.scale).max() > _MOST_OFFSET:
            return None
    return scoring_model(fitted)


def models_of_stack(solved: SolvedStack) -> dict[Subgroup, SubgroupModel]:
    """The saved model of each subgroup of a stack, less any whose raw coefficients would lose digits.

    A stack holds its last fit alone, so this is only for a design with no score step.
    """
    encoding = solved.encoding
    raw = solved.beta.reshape(len(solved.beta), -1, encoding.width).copy()
    dense = raw[..., : encoding.dense_width]
    dense *= solved.scale[:, None]
    dense[..., 0] -= np.vecdot(dense, solved.centre[:, None])
    exact = np.abs(solved.centre * solved.scale).max(axis=1) <= _MOST_OFFSET
    return {
        subgroup: SubgroupModel(stages=[Stage(solved.family.name, encoding.terms, None, coefficients)])
        for subgroup, coefficients in compress(
            zip(solved.subgroups, raw[..., encoding.shown].tolist(), strict=True), exact
        )
    }


class LookedUpScores:
    """Scores batches of a design's rows, from the model of each subgroup that has one. It can be sent to a worker."""

    def __init__(self, roles: Roles, models: list[SubgroupModel | None]) -> None:
        number = Input(name=_SUBGROUP, expr=pl.col(_SUBGROUP), label=_SUBGROUP, reading=None)
        recipe = Recipe(
            treatment=keyed_input(roles.treatment),
            groups=list(range(roles.group_count)),
            inputs={column.key: keyed_input(column) for column in roles.covariates},
            by=[ByColumn(source=number, levels=list(range(len(models))), is_date=False)],
            models=models,
        )
        types = {column.key: pl.Float64() if column.numeric else column.given.dtype for column in roles.covariates}
        self._scorer = BatchScorer(recipe, pl.Schema(types | {_SUBGROUP: pl.Int64()}))
        self._inputs = list(types)

    def add_to(self, batch: Batch, numbers: Ints) -> tuple[Block, Scorer]:
        """Give a batch its scores, from each row's subgroup or −1. Returns the rows that have any, and their scorer."""
        used = np.flatnonzero(numbers >= 0)
        rows = batch.block() if len(used) == batch.height else Block(batch, used)
        inputs = rows.select(self._inputs).get_columns()
        scores = self._scorer.score(pl.DataFrame([*inputs, pl.Series(_SUBGROUP, numbers[used])])).scores
        for series in scores:
            values = np.full(batch.height, np.nan)
            values[used] = series.to_numpy()
            batch.columns[series.name] = ColumnData(array=values)
        return Block(batch, used[scores.to_series().is_not_null().to_numpy()]), OutsideScores(scores.columns)

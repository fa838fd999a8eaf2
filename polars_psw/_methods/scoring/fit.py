"""`Design.fit`: which subgroups the model holds, and the record of its rows that `drift` compares new ones with."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Formula, Message, Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import Subgroup, considered
from polars_psw._data.selection import RowFilter
from polars_psw._methods.scoring.batches import BATCH_ROWS, BatchScorer
from polars_psw._methods.scoring.coefficients import Fitting, chosen_subgroup, open_fit
from polars_psw._methods.scoring.recipe import Recipe, keyed_input
from polars_psw._methods.scoring.tally import RowTally
from polars_psw._numeric.plan import add, total, within
from polars_psw._weights.state import DesignState, Run


def model_of(state: DesignState, subgroup: object) -> Recipe:
    """The model of one subgroup, or of all if `subgroup` is `...` or None and no subgroup is null."""
    unsaid = subgroup is ... or subgroup is None
    if not unsaid and not state.roles.by:
        finding = "subgroup chooses among the models of a design with by=, and this one has none. Leave it out."
        raise DataError(finding, code="bad_argument")

    def choose(run: Run) -> Subgroup | None:
        by, last = run.roles.by, run.data.subgroups[-1]
        if not unsaid:
            return chosen_subgroup(run, subgroup)
        if len(by) != 1 or last.key.item() is not None:
            return None
        if subgroup is ...:
            label = by[0].label
            warn(
                f"{label!r} has nulls, so fit() gives the model of that one subgroup. For a model of every subgroup, "
                f"first give the nulls a label, as in with_columns(pl.col({label!r}).cast(pl.String)"
                '.fill_null("unknown")). For that of the nulls alone, call fit(None).',
                code="null_subgroup",
            )
        return last

    return _recorded_model(state, choose)


def whole_model(state: DesignState) -> Recipe:
    """The model of all subgroups, even if one of them is null."""
    return _recorded_model(state, lambda _: None)


def _recorded_model(state: DesignState, choose: Callable[[Run], Subgroup | None]) -> Recipe:
    if state.roles.rebalancing is not None:
        raise DataError(
            "A model holds the scores alone, so its weights would lack this design's rebalancing, which belongs to "
            "these very rows. For the scores, call fit() on the design from before rebalance(). For rebalanced "
            "weights, call weights(), on a new design if the rows are new.",
            code="unsupported",
        )
    if unsaved := [step.description for step in state.steps if not step.can_be_saved]:
        lack = f"A model holds the scores alone, so its weights would not be {unsaved[0]} as this design's are. "
        raise DataError(lack, "Call fit() on the design from before that step, or call weights().", code="unsupported")
    if (number := state.roles.imputation) is not None:
        one = Option("subset", Formula("equals", number.label, 1))
        finding = Message("Each completed data set has a score model of its own, so under ", Option("imputation"))
        remedy = Message("For the model of one set, give such as ", one, " in its place.")
        raise DataError(finding, " there is no one model. ", remedy, code="unsupported")
    with open_fit(state) as fitting:
        subgroup = choose(fitting.run) if state.roles.by else fitting.run.data.subgroups[0]
        recipe = fitting.every() if subgroup is None else fitting.one(subgroup)
        key = ("recorded", subgroup, state.steps)
        if key not in state.memory:
            state.memory[key] = replace(recipe, record=_record(fitting, recipe, subgroup))
        recorded: Recipe = state.memory[key]
        return recorded


def _record(fitting: Fitting, recipe: Recipe, subgroup: Subgroup | None) -> RowTally | None:
    """The tally of the fitted rows, from one pass; None unless the model is parametric.

    It is made just as `drift` tallies new rows, so that the same rows show no drift. It takes in the rows that
    `missing` or `trim` left out, since new data will have such rows too.
    """
    if not recipe.first.stages:
        return None
    run = fitting.run
    roles = run.roles
    by = list(dict.fromkeys(roles.by)) if recipe.by else []
    keyed = replace(
        recipe,
        inputs={column.key: keyed_input(column) for column in roles.covariates},
        by=[replace(own, source=keyed_input(column)) for own, column in zip(recipe.by, by, strict=True)],
    )
    columns = [roles.treatment, *roles.covariates, *by]  # with no covariates, the treatment gives the rows' number
    schema = pl.Schema({column.key: pl.Float64() if column.numeric else column.given.dtype for column in columns})
    counts = roles.frequency.key if roles.frequency else None
    at_once = min(BATCH_ROWS, 8 * (run.source.block_rows or BATCH_ROWS))
    tally = partial(_tally, BatchScorer(keyed, schema), schema.names(), counts, at_once)
    rows = RowFilter(keep=considered(roles))
    if subgroup is not None:
        rows = replace(rows, subgroups=run.data.grouping, subgroup=subgroup.number)
    return replace(run.execute(within(rows, total(tally, whole=True))), stranger_keys=None)


def _tally(scorer: BatchScorer, keys: list[str], counts: str | None, rows: int, block: Block) -> RowTally:
    blocks = (block.take(slice(first, first + rows)) for first in range(0, block.height, rows))
    found = (scorer.tally(scorer.score(b.select(keys)), b.values(counts) if counts else None) for b in blocks)
    return reduce(add, found)

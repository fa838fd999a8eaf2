"""`Design.summary`: each group's size, effective size and largest weight, and the variance inflation."""

import numpy as np
import polars as pl

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.description import Description
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._weights.row_weights import membership
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import Weighting, require_weight


class Summary(Description):
    """The request of `Design.summary`."""

    columns = "estimand group n n_excluded ess max_weight_share variance_inflation"

    def __init__(self, state: DesignState, estimand: object) -> None:
        self.state = state
        self.wanted = estimands.several(estimand)

    def describe(self, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
        return together(_summary(run, fitted, target) for target in run.targets)

    def blank(self, others: list[list[TableRows]]) -> list[TableRows]:
        return [
            {"estimand": estimand.name, "group": np.arange(self.state.roles.group_count)} for estimand in self.wanted
        ]


def _summary(run: Run, fitted: SubgroupFit, target: estimands.Target) -> Plan[TableRows]:
    weighting, unit = fitted.weighting(target), run.roles.unit
    plan = _by_unit(weighting, fitted, unit.key) if unit else _by_row(weighting, fitted)
    sizes, weight, squares, largest = yield from plan
    require_weight(weight, target.name, run.data.groups.names)
    ess = weight**2 / squares
    return {
        "estimand": target.name,
        "group": np.arange(len(sizes)),
        "n": sizes,
        "n_excluded": fitted.subgroup.rows[:-1] - fitted.sizes,
        "ess": ess,
        "max_weight_share": largest / weight,
        "variance_inflation": (1 / ess).sum() / (1 / sizes).sum(),
    }


def _by_row(weighting: Weighting, fitted: SubgroupFit) -> Plan[tuple[Ints, Floats, Floats, Floats]]:
    """Each group's rows, and the sum, the sum of squares and the largest of their weights."""
    groups, row_weights = len(fitted.sizes), fitted.scored.row_weights

    def sums(block: Block) -> tuple[Floats, Floats, list[Floats]]:
        w = membership(block, groups) * weighting.weights(block)
        each = w / row_weights.copies(block)
        return w.sum(axis=1), (w * each).sum(axis=1), [each.max(axis=1)]

    weight, squares, largest = yield from total(sums)
    return fitted.sizes, weight, squares, np.max(largest, axis=0)


def _by_unit(weighting: Weighting, fitted: SubgroupFit, key: str) -> Plan[tuple[Ints, Floats, Floats, Floats]]:
    """Each group's distinct rows, and the sum, the sum of squares and the largest of their weights.

    A row that matching has repeated counts once, with the sum of its weights.
    """
    row_weights = weighting.scored.row_weights

    def units(block: Block) -> list[pl.DataFrame]:
        frame = pl.DataFrame({"unit": block.series(key), "group": group_of(block), "w": weighting.weights(block)})
        return [frame.filter(fitted.counts(block) > 0)]

    found = pl.concat((yield from total(units))).group_by("unit", "group").agg(pl.col("w").sum()).sort("unit")
    w = [found.filter(group=group)["w"].to_numpy() for group in range(row_weights.groups)]
    weight, squares, largest = np.array([[own.sum(), own @ own, own.max()] for own in w]).T
    return np.array([len(own) for own in w]), weight, squares, largest

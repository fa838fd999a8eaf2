"""What the weights cost in precision."""

from functools import partial

import numpy as np

from polars_psw import _estimands as estimands
from polars_psw._analysis.cohort import Weighting, group_of
from polars_psw._analysis.means import require_weight
from polars_psw._analysis.study import Inquiry, Sample, Study
from polars_psw._analysis.tables import Rows, Table, table
from polars_psw._data.batches import Block
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total

COLUMNS = "estimand group n n_excluded ess max_weight_share variance_inflation"


def summary(study: Study, steps: tuple[str, ...], estimand: object) -> Table:
    roles, wanted = study.roles, estimands.several(estimand)
    others = estimands.columns_used(wanted, roles.catalogue, roles.groups)

    def compute() -> tuple[Inquiry, list[list[Rows]]]:
        with study.inquiry(steps, (), others) as inquiry:
            targets, names = inquiry.targets(wanted), inquiry.census.groups.names
            answers = inquiry.each(lambda sample: together(map(partial(_summary, sample, names), targets)), targets)
        frames: list[Rows] = [{"estimand": target.name, "group": np.arange(roles.group_count)} for target in targets]
        return inquiry, [[a | b for a, b in zip(frames, runs, strict=True)] if runs else frames for runs in answers]

    return table(roles, COLUMNS, compute)


def _summary(sample: Sample, names: list[str], target: estimands.Target) -> Plan[Rows]:
    weighting, codes = Weighting(sample.fitted, target), np.arange(len(names))[:, None]

    def sums(block: Block) -> tuple[Floats, Floats, list[Floats]]:
        w = (group_of(block) == codes) * weighting.weights(block)
        return w.sum(axis=1), (w**2).sum(axis=1), [w.max(axis=1)]

    weight, squares, largest = yield from total(sums)
    require_weight(weight, target.name, names)
    ess = weight**2 / squares
    return {
        "n": sample.sizes,
        "n_excluded": sample.subgroup.rows[:-1] - sample.sizes,
        "ess": ess,
        "max_weight_share": np.max(largest, axis=0) / weight,
        "variance_inflation": (1 / ess).sum() / (1 / sample.sizes).sum(),
    }

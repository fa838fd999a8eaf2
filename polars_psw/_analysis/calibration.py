"""Equal-count bins of the score: predicted against observed shares, and the effect within each."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from polars_psw import _checks as check
from polars_psw import _estimands as estimands
from polars_psw._analysis import effect
from polars_psw._analysis.cohort import Fitted, Weighting, group_of
from polars_psw._analysis.cuts import score_cuts
from polars_psw._analysis.estimators import Estimate, Influence
from polars_psw._analysis.inference import Inferrer, choose
from polars_psw._analysis.means import contrasts, weighted_means
from polars_psw._analysis.scores import Scorer
from polars_psw._analysis.study import Inquiry, Sample, Study
from polars_psw._analysis.tables import Rows, Table, table
from polars_psw._data.batches import Block
from polars_psw._errors import listing
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, together, total

COLUMNS = "bin group score_low score_high n predicted observed"


@dataclass(frozen=True, eq=False)
class _Bins:
    scorer: Scorer
    group: int
    cuts: Floats

    def index(self, block: Block) -> Ints:
        return np.asarray(
            block.memo(self, lambda: np.digitize(self.scorer.scores(block)[self.group], self.cuts, right=True))
        )

    def holds(self, place: int, block: Block) -> Mask:
        return np.asarray(self.index(block) == place)


def _binned(inquiry: Inquiry, sample: Sample, count: int) -> Plan[list[tuple[Rows, _Bins, int]]]:
    """A row of the calibration table for each bin and compared group, with where to find its rows."""
    fitted, cohort, gather = sample.fitted, sample.fitted.cohort, inquiry.study.source.resident

    def one(group: int) -> Plan[list[tuple[Rows, _Bins, int]]]:
        bins = _Bins(fitted.scorer, group, (yield from score_cuts(fitted, group, count, gather=gather)))

        def sums(block: Block) -> tuple[Floats, list[Floats]]:
            used = cohort.counts(block) > 0
            index, w = bins.index(block)[used], cohort.sampling(block)[used]
            e = fitted.scorer.scores(block)[group, used]
            ends = np.full((2, count), np.inf)
            np.minimum.at(ends[0], index, e)
            np.minimum.at(ends[1], index, -e)
            parts = (np.ones_like(w), w, w * e, w * (group_of(block)[used] == group))
            return np.stack([np.bincount(index, part, count) for part in parts]), [ends]

        (n, weight, predicted, observed), ends = yield from total(sums)
        low, high = np.min(ends, axis=0) * [[1], [-1]]
        columns = {
            "score_low": low,
            "score_high": high,
            "n": n,
            "predicted": predicted / weight,
            "observed": observed / weight,
        }
        return [  # rows of one score stay together, which can leave a bin empty
            ({"bin": number, "group": group} | {name: values[place] for name, values in columns.items()}, bins, place)
            for number, place in enumerate(np.flatnonzero(n).tolist(), 1)
        ]

    found = yield from together(map(one, range(1, cohort.groups)))
    return sorted((entry for entries in found for entry in entries), key=lambda entry: entry[0]["bin"])


def _blank(count: int, groups: int) -> list[Rows]:
    return [{"bin": number, "group": group} for number, group in product(range(1, count + 1), range(1, groups))]


def calibration(study: Study, steps: tuple[str, ...], bins: int) -> Table:
    count = check.whole("bins", bins, 1)

    def compute() -> tuple[Inquiry, list[list[Rows]]]:
        with study.inquiry(steps) as inquiry:
            answers = inquiry.each(lambda sample: _binned(inquiry, sample, count))
        blank = _blank(count, study.roles.group_count)
        return inquiry, [[rows for rows, *_ in found] if found else blank for found in answers]

    return table(study.roles, COLUMNS, compute)


def wate_by_score(study: Study, steps: tuple[str, ...], outcome: object, estimand: object, bins: int) -> Table:
    roles, count = study.roles, check.whole("bins", bins, 1)
    wanted, outcomes = estimands.several(estimand), effect.outcomes_of(roles, outcome)
    method = choose(roles, "auto", 0.95)
    others = [*estimands.columns_used(wanted, roles.catalogue, roles.groups), *method.columns]

    def compute() -> tuple[Inquiry, list[list[Rows]]]:
        with study.inquiry(steps, outcomes, others) as inquiry:
            targets, inferrer = inquiry.targets(wanted), Inferrer(inquiry, method)

            def question(key: str, sample: Sample) -> Plan[list[Rows]]:
                cells = list(product(targets, (yield from _binned(inquiry, sample, count))))
                estimators = [partial(_within, key, target, bins, place) for target, (_, bins, place) in cells]
                runs = []
                for (target, (cell, *_)), found in zip(
                    cells, (yield from inferrer.infer(sample, estimators)), strict=True
                ):
                    rows = effect.effect_rows(roles, method, "difference", sample, found)
                    runs.append(rows | {"estimand": target.name} | {name: cell[name] for name in ("bin", "group", "n")})
                if empty := sorted({run["bin"] for run in runs if np.isnan(run.get("estimate", 0)).any()}):
                    message = f"Bin {listing(empty)} of the score lacks a group, so its effect is null. Use fewer bins."
                    inquiry.note("bins", sample, message)
                return runs

            frame = effect.effect_rows(roles, method, "difference", None, None)
            blank = [
                frame | cell | {"estimand": t.name} for t, cell in product(targets, _blank(count, roles.group_count))
            ]
            runs: list[list[Rows]] = [[] for _ in inquiry.census.subgroups]
            for y in outcomes:
                for own, found in zip(runs, inquiry.each(partial(question, y.key), targets, [y]), strict=True):
                    own += [run | {"outcome": y.label} for run in found or blank]
        return inquiry, runs

    return table(roles, "bin " + effect.COLUMNS, compute)


def _within(key: str, target: estimands.Target, bins: _Bins, place: int, fitted: Fitted) -> Plan[Estimate]:
    weighting, pair = Weighting(fitted, target), [0, bins.group]
    means, _ = yield from weighted_means(weighting, lambda block: block.values(key), partial(bins.holds, place))
    chosen = replace(means, values=means.values[pair], influence=lambda b: Influence(means.influence(b).weight[pair]))
    return contrasts(chosen, "difference")

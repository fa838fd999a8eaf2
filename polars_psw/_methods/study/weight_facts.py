"""What a report says of the weights themselves, beyond their tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._inference.weight_checks import check_learned_balance, check_overlap
from polars_psw._methods.balance.unlike_distributions import check_distributions
from polars_psw._numeric.plan import Plan, both, together, total
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._spec import estimands
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import SubgroupFit


@dataclass(frozen=True, kw_only=True)
class WeightFacts:
    """The number of rows with no weight, and the optimal trimming cut, over all subgroups."""

    weightless: dict[str, int]  # by estimand, the analysed rows whose weight is 0
    optimal_cut: float | None  # the least score that optimal trimming keeps, if there is one fit of two groups


def weight_facts(state: DesignState, wanted: Sequence[estimands.Estimand], *, warn: bool) -> WeightFacts:
    """The `WeightFacts` of these estimands, with a warning for any covariate whose distributions stay unlike.

    With `warn`, the weights also get the checks of an estimate.
    """
    with state.open(wanted=wanted) as run, np.errstate(all="ignore"):
        targets = run.targets
        checks = [check_overlap] if state.model.is_parametric else [check_overlap, check_learned_balance]

        def ask(fitted: SubgroupFit) -> Plan[tuple[list[float], float | None]]:
            if warn:
                yield from together(check(run, fitted, fitted.weighting(t)) for t in targets for check in checks)
            counting = together(total(partial(_weightless, fitted, target)) for target in targets)
            counts, _ = yield from both(counting, check_distributions(run, fitted, targets))
            return counts, fitted.scored.trim.cut.gamma if fitted.scored.trim else None

        found = [own for sets in with_imputations(run, each_subgroup(run, ask, targets)) for own in sets or ()]
    sums = np.sum([[0.0] * len(targets), *(counts for counts, _ in found)], axis=0) / run.data.imputations
    gamma = found[0][1] if len(found) == 1 and state.roles.group_count == 2 else None
    return WeightFacts(
        weightless={target.name: round(n) for target, n in zip(targets, sums.tolist(), strict=True)},
        optimal_cut=None if gamma is None else 0.5 - max(0.25 - 1 / gamma, 0) ** 0.5,  # where e(1 − e) = 1/γ
    )


def _weightless(fitted: SubgroupFit, target: estimands.Target, block: Block) -> float:
    return float(fitted.counts(block) @ (fitted.weighting(target).weights(block) == 0))

"""A subgroup's fit, and the contract of the steps that build it. `fitting.py` has the list of steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import TYPE_CHECKING, ClassVar, cast

from polars_psw._base.errors import FitError, PswError
from polars_psw._base.messages import InGroup, Message, Part, say
from polars_psw._base.warning_log import Where
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import DataSummary, Subgroup
from polars_psw._data.encoding.groups import needs_every_group
from polars_psw._data.encoding.inspection import Rule
from polars_psw._data.selection import Domain, RowFilter
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, attempt, finished, together
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.scores.separation import Separation
from polars_psw._weights.weighting import ScoredRows, Weighting, Weights

if TYPE_CHECKING:
    from polars_psw._weights.state import Run


@dataclass(frozen=True, eq=False, kw_only=True)
class SubgroupFit:
    """One subgroup's analysed rows, with the scores and weights that were fitted to them."""

    subgroup: Subgroup
    selection: RowFilter
    scored: ScoredRows
    height: int  # the stored rows of the selection, which include trimmed ones
    analysed_height: int  # and those that trimming keeps
    n_untrimmed: int  # the rows that the selection stands for
    sizes: Ints  # analysed rows in each group
    separation: Separation | None = None
    history: tuple[tuple["Step", ScoredRows], ...] = ()  # each step that was taken, with what it gave
    domain: Domain | None = None  # if set, `subgroup` and `sizes` describe its rows; all else, the whole fit

    @property
    def where(self) -> Where:
        """The description of the fit's rows that a warning gives."""
        return self.subgroup.where_in(self.selection)

    def weighting(self, target: Target, scored: ScoredRows | None = None, outcome: Column | None = None) -> Weighting:
        """Its final weights under an estimand: in the sample, or in the replicate that is `scored`."""
        scored = scored or self.scored
        has_own = outcome is not None and (target, outcome) in scored.outcome_weights
        return Weighting(scored, target, self.domain, outcome if has_own else None)

    def within(self, block: Block, values: Floats) -> Floats:
        """The values, with 0 in the rows that are outside the fit's domain."""
        return values if self.domain is None else values * self.domain(block)

    def counts(self, block: Block) -> Floats:
        """The number of analysed rows that each of the block's rows stands for; 0 outside the domain."""
        return self.within(block, self.scored.row_weights.counts(block))

    @property
    def n(self) -> int:
        """The number of analysed rows."""
        return sum(self.sizes.tolist())

    @property
    def n_excluded(self) -> int:
        """The number of the subgroup's rows that are lost to missing values, trimming or a weight of 0."""
        return sum(self.subgroup.rows.tolist()) - self.n


class Step(ABC):
    """One step in the making of a row's weight. The sample takes each step in turn, and so does every replicate.

    A step is a frozen dataclass of its options, since a design keeps what was fitted under the steps that led to it.
    This class is for a step that changes the rows or the scores. `WeightStep` is for one that multiplies the weights.
    """

    can_be_saved: ClassVar[bool] = False  # a saved model repeats it on new rows; if not, `fit()` is refused
    is_smooth: ClassVar[bool] = False  # a tiny change in a score cannot carry a row over an edge
    needs_exact_scores: ClassVar[bool] = False  # it must know which rows are separated, as only the full solver does

    @property
    def columns(self) -> Sequence[Column]:
        """The columns that it reads. The design's `missing` says what becomes of a row that lacks one."""
        return ()

    @property
    def description(self) -> str:
        """The step in words, to follow "the weights were" in a design's `repr` and in the methods of its report."""
        return f"changed by the step {type(self).__name__}"

    @property
    def rules(self) -> Sequence[Rule]:
        """What the values of its columns must meet, such as being 0 or 1. They are checked before any fit."""
        return ()

    def is_needed(self, targets: Sequence[Target]) -> bool:
        """Whether it changes anything under these estimands."""
        return True

    @abstractmethod
    def fit(self, run: "Run", before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        """The fit after this step. In a replicate, `sample` is what the step gave in the sample; otherwise None."""


class StackableFilter(Step):
    """A step that only leaves rows out and fits the model again, and can choose them in many subgroups at once."""

    @abstractmethod
    def kept_in_stack(self, scores: Floats, sampling: Floats) -> Mask:
        """The rows to keep (models × rows), from the scores (groups × models × rows) and the sampling weights.

        Padding has a weight of 0. A subgroup that must go through `fit`, as for a warning, is to keep no row.
        """


class WeightStep(Step):
    """A step that multiplies each estimand's weights, after the scores have given them."""

    def applies_to(self, target: Target) -> bool:
        """Whether it changes this estimand's weights. By default it leaves "unweighted" alone."""
        return not isinstance(target.tilt, Unweighted)

    def is_needed(self, targets: Sequence[Target]) -> bool:
        return any(map(self.applies_to, targets))

    @abstractmethod
    def multiply(
        self, run: "Run", fitted: SubgroupFit, target: Target, before: Weights, sample: Weights | None
    ) -> Plan[Weights]:
        """One estimand's weights after this step, which is mostly a `MultipliedWeights` around those `before`.

        In a replicate, `sample` is what it gave in the sample, and `fitted.scored.row_weights` are the replicate's.
        A `FitError` stops this estimand alone.
        """

    def fit(self, run: "Run", before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        def after(target: Target, weights: Weights | FitError) -> Plan[Weights | FitError]:
            if isinstance(weights, FitError) or not self.applies_to(target):
                return finished(weights)
            if sample is None:
                return self._in_sample(run, before, target, weights)
            if isinstance(in_sample := sample.weights[target], FitError):
                return finished(in_sample)
            return attempt(self.multiply(run, before, target, weights, in_sample))

        found = yield from together(starmap(after, before.scored.weights.items()))
        weights = dict(zip(before.scored.weights, found, strict=True))
        return replace(before, scored=replace(before.scored, weights=weights))

    def _in_sample(self, run: "Run", fitted: SubgroupFit, target: Target, before: Weights) -> Plan[Weights | FitError]:
        """`multiply` in the sample, cached in the design's memory.

        Only the latest estimand of each name is kept, since a user's own are new objects in every call.
        """
        key = (fitted.selection, *(step for step, _ in fitted.history), self, target.name)
        custom, population, found = run.state.memory.get(key, (None, None, None))
        if found is None or custom is not target.custom or population is not target.population:
            found = yield from attempt(self.multiply(run, fitted, target, before, None))
            run.state.memory[key] = target.custom, target.population, found
        return cast(Weights | FitError, found)


def require_groups(
    data: DataSummary, subgroup: Subgroup, sizes: Ints, loss: Callable[[], Part], kind: type[PswError] = FitError
) -> None:
    """Raise if one of the groups' `sizes` is 0. `loss` ends the sentence "no row of that group …"."""
    if 0 in sizes.tolist():
        code = int(sizes.argmin())
        row = Message(say("{row} "), InGroup(data.roles.treatment.label, data.groups.names[code]))
        finding = Message("no ", row, " ", loss()) if subgroup.rows[code] else Message("there is no ", row)
        raise kind(needs_every_group(finding), code="empty_group")

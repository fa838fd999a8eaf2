"""The steps from rows to scores: the first model, the trimming and refit, and any recalibrations.

The sample takes them once. Each replicate takes them again, in the same order, and then repeats any rebalancing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from polars_psw._base.errors import DataError, FitError, PswError
from polars_psw._base.log import log
from polars_psw._base.messages import Jargon, Message, Option, Part, Remedy, count_rows, say
from polars_psw._base.where import Where
from polars_psw._encoding.census import Census, Subgroup
from polars_psw._encoding.groups import needs_every_group
from polars_psw._encoding.inspection import by_column
from polars_psw._encoding.term_learner import TermLearner
from polars_psw._engine.batches import Block
from polars_psw._engine.selection import Domain, Selection
from polars_psw._engine.source import Source
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, attempt, together
from polars_psw._numeric.solver.families import GROUP_FAMILIES
from polars_psw._spec.estimands import Target
from polars_psw._spec.options import Learner
from polars_psw._spec.roles import Roles
from polars_psw._weights import separation
from polars_psw._weights.learner import LearnerModel
from polars_psw._weights.notes import Notes
from polars_psw._weights.parametric import ParametricModel
from polars_psw._weights.rebalancer import Rebalancer
from polars_psw._weights.recalibration import recalibrate
from polars_psw._weights.row_weights import RowWeights, group_sizes
from polars_psw._weights.scorer import OutsideScores, ScoreModel, Scorer
from polars_psw._weights.trimming import find_trim
from polars_psw._weights.weighting import ScoredRows, ScoreWeights, Weighting


def score_model_for(roles: Roles) -> ScoreModel:
    """The score model that a design's arguments ask for. This is the one place that tells the kinds apart."""
    if roles.scores:
        return OutsideScores([column.key for column in roles.scores])
    if isinstance(roles.model, Learner):
        return LearnerModel(roles.model, roles)
    return ParametricModel(family=GROUP_FAMILIES[roles.model], specs=roles.terms)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSubgroup:
    """One selection of a subgroup's rows, with its scores."""

    subgroup: Subgroup
    selection: Selection
    scored: ScoredRows
    height: int  # the stored rows of the selection, which include trimmed ones
    analysed_height: int  # and those that trimming keeps
    n_untrimmed: int  # the rows that the selection stands for
    sizes: Ints  # analysed rows in each group
    separation: separation.Separation | None
    domain: Domain | None = None  # if set, `subgroup` and `sizes` describe its rows; all else, the whole fit

    @property
    def where(self) -> Where:
        """Its rows, for a warning."""
        return self.subgroup.where_in(self.selection)

    def weighting(self, target: Target, scored: ScoredRows | None = None) -> Weighting:
        """Its weights under an estimand: in the sample, or in the replicate that is `scored`."""
        return Weighting(scored or self.scored, target, self.domain)

    def within(self, block: Block, values: Floats) -> Floats:
        """Row by row: the values, or 0 outside its domain."""
        return values if self.domain is None else values * self.domain(block)

    def counts(self, block: Block) -> Floats:
        """How many of its analysed rows each of the block's stands for."""
        return self.within(block, self.scored.row_weights.counts(block))

    @property
    def n(self) -> int:
        """The analysed rows."""
        return sum(self.sizes.tolist())

    @property
    def n_excluded(self) -> int:
        """The subgroup's rows that are lost to missing values, trimming or a weight of 0."""
        return sum(self.subgroup.rows.tolist()) - self.n


@dataclass(frozen=True, kw_only=True)
class Fitter:
    """Fits a design's scores. Its plans visit whichever rows they are run `within`."""

    census: Census
    model: ScoreModel
    source: Source
    notes: Notes

    def term_learner(self, subgroup: Subgroup, selection: Selection, row_weights: RowWeights, rows: int) -> TermLearner:
        """What fits terms to the analysed rows of a selection, which are stored as so many `rows`."""
        same_rows = not selection.complete and row_weights.screen is None
        return TermLearner(
            kept=row_weights.kept,
            counts=row_weights.counts,
            rows=rows,
            holes={c: 0 if c.key in selection.complete else n for c, n in self.census.holes.items()},
            levels=self.census.levels if same_rows else {},
            rare=self.census.rare,
            sample=self.source.sample(selection),
            gather=self.source.may_gather,
            note=lambda code, message: self.notes.add(
                code, subgroup.where_in(selection), message, once=[(subgroup, message)]
            ),
        )

    @cached_property
    def row_weights(self) -> RowWeights:
        """The row weights of the sample itself, before any trimming."""
        roles = self.census.roles
        return RowWeights(
            groups=roles.group_count,
            weight=roles.weight.key if roles.weight else None,
            base=roles.base.key if roles.base else None,
            frequency=roles.frequency.key if roles.frequency else None,
            weighted_fit=roles.survey is None or roles.survey.weighted_fit,
        )

    def fit(self, subgroup: Subgroup, selection: Selection, first: Scorer | None = None) -> Plan[FittedSubgroup]:
        """The design's model on one selection, refitted after any trimming. `first` is any first fit at hand."""
        roles, row_weights = self.census.roles, self.row_weights
        sizes = subgroup.rows[:-1]
        height = sum(sizes.tolist())
        if selection.keep is not None:
            sizes, height = yield from group_sizes(row_weights)
        loss = partial(self._loss_before_fit, selection)
        self._require_groups(subgroup, sizes, loss, FitError if roles.keys else DataError)
        analysed_height, n_untrimmed = height, sum(sizes.tolist())
        scorer = first
        if scorer is None:
            terms = self.term_learner(subgroup, selection, row_weights, height)
            scorer = yield from self.model.fit(row_weights, terms, self.source, None)
        trim = None
        if roles.trim is not None:
            trim = yield from find_trim(roles.trim, scorer, row_weights)
            row_weights = replace(row_weights, screen=trim.keeps)
            sizes, analysed_height = yield from group_sizes(row_weights)
            self._require_groups(subgroup, sizes, self._loss_to_trim, FitError)
            self._warn_of_heavy_trim(subgroup.where_in(selection), int(sizes.sum()), n_untrimmed)
            terms = self.term_learner(subgroup, selection, row_weights, analysed_height)
            scorer = yield from self.model.fit(row_weights, terms, self.source, scorer)
        log.debug("Fitted the scores of %d rows%s", sizes.sum(), f" where {subgroup.where}" if subgroup.where else "")
        return FittedSubgroup(
            subgroup=subgroup,
            selection=selection,
            scored=ScoredRows(row_weights=row_weights, scorer=scorer, trim=trim),
            height=height,
            analysed_height=analysed_height,
            n_untrimmed=n_untrimmed,
            sizes=sizes,
            separation=(yield from separation.describe(scorer, row_weights)),
        )

    def narrowed(self, fitted: FittedSubgroup, subgroup: Subgroup, domain: Domain, sizes: Ints) -> FittedSubgroup:
        """The same fit, for a question about a subgroup of its rows that has these `sizes`."""
        self._require_groups(subgroup, sizes, lambda: "is among those analysed", FitError)
        return replace(fitted, subgroup=subgroup, domain=domain, sizes=sizes)

    def recalibrated(self, fitted: FittedSubgroup, method: str) -> Plan[FittedSubgroup]:
        """The same rows, with one more recalibration of their scores."""
        row_weights = fitted.scored.row_weights
        scorer = yield from recalibrate(fitted.scored.scorer, method, row_weights, self.source)
        log.debug("Fitted the recalibration %r to %d rows", method, fitted.n)
        found = yield from separation.describe(scorer, row_weights)
        return replace(fitted, scored=replace(fitted.scored, scorer=scorer), separation=found)

    def replicate(
        self, fitted: FittedSubgroup, recalibrations: Sequence[str], row_weights: RowWeights, first: Scorer | None
    ) -> Plan[ScoredRows]:
        """Every step behind the weights, on a replicate's untrimmed ones. `first` is any first fit at hand."""
        scored = fitted.scored
        scorer = first or (yield from scored.first_scorer.refit(row_weights, self.source))
        rule, trim = self.census.roles.trim, None
        if rule is not None:
            trim = yield from find_trim(rule, scorer, row_weights)
            row_weights = replace(row_weights, screen=trim.keeps)
            scorer = yield from scored.scorer.stages[0].refit(row_weights, self.source)
        for method in recalibrations:
            scorer = yield from recalibrate(scorer, method, row_weights, self.source)
        again = ScoredRows(row_weights=row_weights, scorer=scorer, trim=trim)
        done = {target: weights for target, weights in scored.rebalanced.items() if not isinstance(weights, FitError)}
        if not done:
            return again
        found = yield from together(
            attempt(self.rebalancer(target, row_weights, fitted.height).repeat(weights, ScoreWeights(again, target)))
            for target, weights in done.items()
        )
        return replace(again, rebalanced=dict(zip(done, found, strict=True)))

    def rebalancer(self, target: Target, row_weights: RowWeights, height: int) -> Rebalancer:
        """What rebalances a target's weights, on a selection that is stored as so many rows."""
        return Rebalancer(
            estimand=target.name,
            groups=self.census.groups.names,
            row_weights=row_weights,
            height=height,
            cheap_passes=self.source.cheap_passes,
        )

    def _loss_before_fit(self, selection: Selection) -> Part:
        own = self.census.roles.values
        holes = {c: n for c, n in self.census.holes.items() if c in own or c.key in selection.complete}
        if not any(holes.values()):
            return "has a weight above 0"
        finding = say("is left once {rows} missing {columns} are out", columns=by_column(holes))
        return Message(finding, Remedy("; check those columns"))

    def _loss_to_trim(self) -> Part:
        return Message("survives ", Option("trim", self.census.roles.trim), Remedy('; trim less, or use "ato"'))

    def _require_groups(self, subgroup: Subgroup, sizes: Ints, loss: Callable[[], Part], kind: type[PswError]) -> None:
        if 0 in sizes.tolist():
            code = int(sizes.argmin())
            treatment, group = self.census.roles.treatment.label, self.census.groups.names[code]
            having = Jargon(f"with {treatment}=", "in group ")
            row = Message(say("{row} "), having, group)
            finding = Message("no ", row, " ", loss()) if subgroup.rows[code] else Message("there is no ", row)
            raise kind(needs_every_group(finding), code="empty_group")

    def _warn_of_heavy_trim(self, where: Where, kept: int, height: int) -> None:
        if 2 * kept < height:
            finding = say(
                "{trim} leaves out {lost:,} of {all}, so the results describe only the other {share:.0%}. ",
                trim=Option("trim", self.census.roles.trim),
                lost=height - kept,
                all=count_rows(height),
                share=kept / height,
            )
            remedy = Remedy('Trim less; or do not trim, and use "ato", which fades extreme scores out.')
            self.notes.add("heavy_trim", where, Message(finding, remedy))

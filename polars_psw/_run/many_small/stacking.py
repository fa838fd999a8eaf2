"""The first score models of many small subgroups, solved together.

Subgroups whose factors have the same levels have the same terms, and those of like height among them make a stack.
This gives scorers or solved stacks. All else about a fit, and any fit that needs care, is left to `fit_subgroup`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from polars_psw._base.errors import PswError
from polars_psw._base.log import log
from polars_psw._data.batches import Batch, Block
from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.factor_levels import find_levels
from polars_psw._data.encoding.term_learner import odd_stride, sketch_rows
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import drive, perform
from polars_psw._numeric.solver.conditioning import Conditioning
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.stacked import Stack, condition, maximise_each
from polars_psw._spec.columns import Column
from polars_psw._spec.terms import columns_of
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.features import Features
from polars_psw._weights.scores.parametric import ParametricScores
from polars_psw._weights.scores.regression import ModelTerms
from polars_psw._weights.scores.scorer import PlainRegression, Scorer
from polars_psw._weights.state import Run
from polars_psw._weights.step import StackableFilter

MOST_COEFFICIENTS = 100  # beyond this the arithmetic outweighs the fixed cost of a fit
STACK_CELLS = 1 << 17  # of models × terms × rows: the arrays of a step stay in cache
_READY_CELLS = 1 << 22  # of the matrices that wait for their subgroups' plans


@dataclass(frozen=True, kw_only=True)
class _Member:
    """A subgroup, and the positions of its analysed rows in the batch."""

    subgroup: Subgroup
    rows: Ints


@dataclass(frozen=True, eq=False)
class _StackedFeatures(Features):
    """A score model's features, whose matrix may already be in the block's memo, copied from the stack."""

    def matrix(self, block: Block) -> Matrix:
        return block.memo(self, lambda: self.terms.encoding.matrix(block))


@dataclass(frozen=True, kw_only=True)
class SolvedStack:
    """Subgroups with their fits, as arrays, for a method that can estimate in all of them at once."""

    subgroups: list[Subgroup]
    block: Block  # their rows, one subgroup after another
    present: Mask  # models × rows: False in the padding
    stack: Stack  # centred and scaled
    beta: Floats  # models × coefficients
    family: type[GroupFamily]
    row_weights: RowWeights
    encoding: Encoding  # of the terms in their own units
    centre: Floats  # models × dense terms
    scale: Floats

    def padded(self, values: Floats) -> Floats:
        """One value for each row of `block`, laid out as models × rows, with 0 in the padding."""
        out = np.zeros(self.present.shape)
        out[self.present] = values
        return out

    def scores(self) -> Floats:
        """Each group's score (groups × models × rows)."""
        models, terms, rows = self.stack.x.shape
        eta = (self.beta.reshape(models, -1, terms) @ self.stack.x).swapaxes(0, 1)
        return self.family.probabilities(eta.reshape(-1, models * rows)).reshape(-1, models, rows)

    def solved_on(self, kept: Mask) -> "SolvedStack | None":
        """The stack fitted on these rows (models × rows), less any model that then needs care; None if all do."""
        rows = np.zeros(self.present.shape, dtype=np.intp)
        rows[self.present] = np.asarray(self.block.rows)
        stack = self.stack
        if kept is not self.present:
            stack = Stack(x=stack.x * kept[:, None], y=stack.y, weight=stack.weight * kept)
        found = dict(sorted(maximise_each(stack, self.family, self.row_weights.groups - 1).items()))
        if not found:
            return None
        solved = np.isin(np.arange(len(kept)), list(found))
        return replace(
            self,
            subgroups=list(compress(self.subgroups, solved)),
            block=Block(self.block.batch, rows[kept & solved[:, None]]),
            present=kept[solved],
            stack=stack.only(solved),
            beta=np.array([solution.beta for solution in found.values()]),
            centre=self.centre[solved],
            scale=self.scale[solved],
        )


@dataclass(frozen=True, kw_only=True)
class StackSolver:
    """Fits the score models of small subgroups together, given a batch that holds all their rows."""

    run: Run
    regression: PlainRegression
    batch: Batch

    def scorers(self, subgroups: Sequence[Subgroup], lacking: Sequence[Column]) -> dict[int, Scorer]:
        """The scorers of the subgroups that the stacked solver can fit, by subgroup number.

        Each is fitted on the rows that have a value in all the `lacking` columns. A subgroup that has no missing value
        in one of those columns is passed over, since it is never asked for these rows.
        """
        scorers: dict[int, Scorer] = {}
        self.batch.ready.clear()
        room = _READY_CELLS
        for members, raw in self._stacks(subgroups, lacking):
            for member, scorer, x in self._solve(members, raw):
                scorers[member.subgroup.number] = scorer
                if raw.width == raw.dense_width:
                    room -= x.size
                    if room >= 0:
                        self._make_ready(member, lacking, scorer.features, x)
        return scorers

    def solved_stacks(self, subgroups: Sequence[Subgroup], steps: Sequence[StackableFilter]) -> Iterator[SolvedStack]:
        """The stacks of those subgroups that need no care, on their analysed rows, after these steps."""
        for members, raw in self._stacks(subgroups, ()):
            stack, centre, scale = self._conditioned_stack(members, raw)
            unsolved = SolvedStack(
                subgroups=[member.subgroup for member in members],
                block=Block(self.batch, np.concatenate([member.rows for member in members])),
                present=stack.x[:, 0] > 0,
                stack=stack,
                beta=np.zeros(0),
                family=self.regression.family,
                row_weights=self.run.row_weights,
                encoding=raw,
                centre=centre,
                scale=scale,
            )
            solved = unsolved.solved_on(unsolved.present)
            for step in steps:
                if solved is not None:
                    sampling = solved.padded(solved.row_weights.sampling(solved.block))
                    solved = solved.solved_on(step.kept_in_stack(solved.scores(), sampling))
            if solved is not None:
                log.debug("Fitted the scores of %d subgroups together", len(solved.subgroups))
                yield solved

    def _stacks(
        self, subgroups: Sequence[Subgroup], lacking: Sequence[Column]
    ) -> Iterator[tuple[list[_Member], Encoding]]:
        """The members of each stack, and their terms."""
        for members in self._by_levels(self._members(subgroups, lacking)):
            raw = self._raw_encoding(members[0])
            if raw is not None and raw.width * self._predictors <= MOST_COEFFICIENTS:
                yield from ((some, raw) for some in _of_like_height(members, raw.width))

    def _make_ready(self, member: _Member, lacking: Sequence[Column], features: Features, x: Floats) -> None:
        """Leave the subgroup's matrix (terms × rows) in the batch, so that its next pass need not build it again."""
        block = Block(self.batch, member.rows)
        block.memo(features, lambda: Matrix(x.copy()))
        self.batch.ready[self.run.data.selection(member.subgroup, lacking).key] = block

    @property
    def _predictors(self) -> int:
        return self.run.data.roles.group_count - 1

    @property
    def _factors(self) -> list[Column]:
        return [column for column in columns_of(self.regression.specs) if not column.numeric]

    def _members(self, subgroups: Sequence[Subgroup], lacking: Sequence[Column]) -> Iterator[_Member]:
        data = self.run.data
        complete = data.selection(data.subgroups[0], lacking)
        complete.prepare(self.batch)
        for subgroup in subgroups:
            if lacking:
                block = data.selection(subgroup).apply(self.batch)
                if not all(block.gaps(column.key, numeric=column.numeric) for column in lacking):
                    continue
            rows = complete.subgroup_positions(self.batch, subgroup.number)
            if len(rows):
                yield _Member(subgroup=subgroup, rows=rows)

    def _by_levels(self, members: Iterator[_Member]) -> list[list[_Member]]:
        """The members, in sets that have the same levels of every factor."""
        factors = self.batch.level_codes([column.key for column in self._factors])
        alike: dict[tuple[bytes, ...], list[_Member]] = {}
        for member in members:
            present = tuple(np.bincount(factor.codes[member.rows]).nonzero()[0].tobytes() for factor in factors)
            alike.setdefault(present, []).append(member)
        return list(alike.values())

    def _raw_encoding(self, member: _Member) -> Encoding | None:
        """The unscaled encoding that all subgroups with this member's levels share.

        It is None if learning the terms needs more than the levels, or gives a warning or an error. They are learned as
        if no number were missing. Where one is, it stays NaN and leaves its subgroup unsolved.
        """
        run, block = self.run, Block(self.batch, member.rows)
        row_weights = run.row_weights
        levels = drive(find_levels(self._factors, row_weights.kept), lambda tasks: [perform(t, block) for t in tasks])
        complaints: list[str] = []
        learner = replace(
            run.term_learner_for(member.subgroup, run.data.selection(member.subgroup), row_weights, block.height),
            n_missing=dict.fromkeys(run.data.n_missing, 0),
            levels=levels,
            note=lambda code, _: complaints.append(code),
        )
        try:
            next(learner.fit(self.regression.specs))
        except StopIteration as learned:
            return None if complaints else learner.raw_encoding(learned.value, model=True)
        except PswError:
            return None
        return None  # it asks for a pass, as for knots

    def _conditioned_stack(self, members: list[_Member], raw: Encoding) -> tuple[Stack, Floats, Floats]:
        """The members' rows as a centred and scaled `Stack`, with the centres and scales (models × dense terms)."""
        block = Block(self.batch, np.concatenate([member.rows for member in members]))
        heights = np.array([len(member.rows) for member in members])
        present = np.arange(heights.max()) < heights[:, None]
        x = np.zeros((len(members), raw.width, present.shape[1]))
        for term, values in enumerate(raw.matrix(block).columns(np.arange(raw.width))):
            x[:, term][present] = values
        y, weight = np.zeros(present.shape, dtype=np.int16), np.zeros(present.shape)
        y[present] = group_of(block)
        weight[present] = self.run.row_weights.fitting(block)

        dense = slice(raw.dense_width)
        strides = np.array([odd_stride(height // sketch_rows(raw)) for height in heights.tolist()])
        centre, scale = condition(x[:, dense], raw.numeric[dense], strides)
        return Stack(x=x, y=y, weight=weight), centre, scale

    def _solve(self, members: list[_Member], raw: Encoding) -> Iterator[tuple[_Member, ParametricScores, Floats]]:
        """Each member that is solved, with its scorer and its matrix (terms × rows)."""
        family, row_weights = self.regression.family, self.run.row_weights
        stack, centre, scale = self._conditioned_stack(members, raw)
        for place, solution in maximise_each(stack, family, self._predictors).items():
            features = _StackedFeatures(ModelTerms(_conditioned(raw, centre[place], scale[place])))
            scorer = ParametricScores(features=features, family=family, fit=solution.fit(), row_weights=row_weights)
            yield members[place], scorer, stack.x[place, :, : len(members[place].rows)]


def _conditioned(raw: Encoding, centre: Floats, scale: Floats) -> Encoding:
    plain = raw.conditioning
    return raw.conditioned(Conditioning(centre=centre, scale=scale, weak=plain.weak, mix=plain.mix))


def _of_like_height(members: list[_Member], width: int) -> Iterator[list[_Member]]:
    """The members in stacks of bounded size, of which at most a third is padding."""
    stack: list[_Member] = []
    for member in sorted(members, key=lambda member: len(member.rows)):
        height = len(member.rows)
        cells = (len(stack) + 1) * width * max(height, width)
        if stack and (cells > STACK_CELLS or 2 * height > 3 * len(stack[0].rows)):
            yield stack
            stack = []
        stack.append(member)
    yield stack

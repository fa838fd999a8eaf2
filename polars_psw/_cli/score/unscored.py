"""Why `psw score` gave some rows no score or no weight, counted as the batches go by."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Option, count, listing
from polars_psw._cli.stderr import reporter
from polars_psw._methods.scoring.batches import BatchScorer, ScoredBatch, column_of, is_missing
from polars_psw._numeric.arrays import Mask

_SHOWN = 12


class _Reason(NamedTuple):
    """Why rows got no score or weight, in words that follow their count.

    A reason is `expected` if the design asked for such rows to be left out.
    """

    words: str
    expected: bool


class Unscored:
    """Counts the rows that got no score or no weight, each under the first reason that applies.

    A level, subgroup or group that was not seen in the fit is an error, unless that is allowed.
    """

    def __init__(self, scorer: BatchScorer, *, allow_unseen: bool) -> None:
        self._scorer = scorer
        self._recipe = recipe = scorer.recipe
        self._allow_unseen = allow_unseen
        self._no_score: Counter[_Reason] = Counter()
        self._no_weight: Counter[_Reason] = Counter()
        self._has_fit = np.array([model is not None for model in recipe.models])
        self._fills: dict[str, Mask] = {}  # whether each subgroup has a stand-in for a missing number

    def count_left_out(self, rows: int, words: str) -> None:
        """Count rows that were not to be scored at all, under the reason `words`."""
        self._no_score[_Reason(words, expected=True)] += rows

    def count_scores(self, batch: ScoredBatch) -> None:
        """Find the reason for each null score."""
        recipe, first = self._recipe, batch.scores.to_series()
        if first.is_nan().any():
            finding = "Some covariates are so large that a score cannot be computed. Check their units."
            raise DataError(finding, code="invalid_values")
        if not first.has_nulls():
            return
        left = first.is_null().to_numpy().copy()

        def blame(rows: Mask, words: str, *, expected: bool = False) -> None:
            self._no_score[_Reason(words, expected)] += int(np.count_nonzero(left & rows))
            left[rows] = False

        strangers = batch.places < 0
        for column in recipe.by:
            missing = strangers & is_missing(column_of(column.source, batch.rows))
            had_gaps = recipe.record is not None and recipe.record.strangers > 0
            blame(missing, f"with no value in {column.source.label!r}", expected=had_gaps)
        if (left & strangers).any():
            rows = batch.rows.filter(left & strangers)
            key = ", ".join(f"{by.source.label}={listing(column_of(by.source, rows)[:1])}" for by in recipe.by)
            self._refuse_unseen(f"The model has no subgroup {key}")
            blame(strangers, "in a subgroup that was not seen in the fit")
        blame(~self._has_fit[batch.places], "in a subgroup that has no fit")

        gaps = {key: self._scorer.is_missing(key, batch.rows) for key in recipe.inputs}
        for key, codes in batch.codes.items():
            source = recipe.inputs[key]
            if (unseen := left & codes.is_null().to_numpy() & ~gaps[key]).any():
                fit = "the fit of their subgroup" if recipe.by else "the fit"
                levels = column_of(source, batch.rows).filter(unseen).unique(maintain_order=True)
                self._refuse_unseen(f"Some rows have {source.label}={listing(levels, 4)}, which was not seen in {fit}")
                blame(unseen, f"with a level of {source.label!r} that was not seen in {fit}")
        for i, (key, source) in enumerate(recipe.inputs.items()):
            if gaps[key].any():
                unusable = (
                    batch.codes[key].is_null().to_numpy() if key in batch.codes else ~self._fill(key)[batch.places]
                )
                record = recipe.record
                had_gaps = record is not None and bool((record.inputs[i].n < record.rows)[self._has_fit].any())
                blame(gaps[key] & unusable, f"with no value in {source.label!r}", expected=had_gaps)
        blame(left.copy(), "that the model's trimming leaves out", expected=True)

    def count_weights(self, treatment: pl.Series, groups: pl.Series, scored: Mask) -> None:
        """Find the reason for each null weight on a row that has a score. `groups` are null where there is none."""
        missing = is_missing(treatment)
        unseen = groups.is_null().to_numpy() & ~missing
        if unseen.any():
            values = listing(treatment.filter(unseen).unique(maintain_order=True), 4)
            self._refuse_unseen(f"Some rows have {treatment.name}={values}, which is none of the fit's groups")
        for rows, what in ((missing, "no value"), (unseen, "a value that was not seen in the fit")):
            self._no_weight[_Reason(f"with {what} in {treatment.name!r}", expected=False)] += int((rows & scored).sum())

    def report(self, rows: int) -> None:
        """Report the counts, out of so many rows. It is a warning unless the design asked for all of them."""
        for what, counts in (("no score", +self._no_score), ("a score but no weight", +self._no_weight)):
            if not counts:
                continue
            reasons = [f"{n:,} {reason.words}" for reason, n in counts.most_common()]
            if len(reasons) > _SHOWN:
                reasons[_SHOWN:] = [f"and {len(reasons) - _SHOWN:,} more reasons"]
            message = f"{counts.total():,} of {count(rows)} got {what}: {'; '.join(reasons)}."
            if all(reason.expected for reason in counts) and counts.total() < rows:
                reporter().tell("info", message, code="unscored_rows")
            else:
                remedy = " Correct those rows, leave them out with --subset, or fit the model on rows like them."
                warn(message, remedy, code="unscored_rows")

    def _fill(self, key: str) -> Mask:
        if key not in self._fills:
            self._fills[key] = np.array([m is not None and m.parts[key].fill is not None for m in self._recipe.models])
        return self._fills[key]

    def _refuse_unseen(self, finding: str) -> None:
        if not self._allow_unseen:
            remedy = ". Recode it, fit the model again, or give such rows a null with "
            raise DataError(finding, remedy, Option("unseen", "null"), ".", code="unseen_level")

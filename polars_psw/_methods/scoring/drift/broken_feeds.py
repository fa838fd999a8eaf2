"""Faults of a feed that hardly move a mean: a column with one value, a flag with a new code, and a few wild values."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from polars_psw._methods.scoring.batches import level_starts
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._methods.scoring.tally import LevelTally, NumberTally, RowTally
from polars_psw._numeric.arrays import Floats, Ints, Mask

_AT_THE_LIMIT = 1e-6  # a score this near to 0 or 1
_FEWEST_SET = 5  # rows of each value, for a column to be known as a flag and not as a rare count
_FAR_CODE = 3  # a rare count may go this far past a flag's values by chance
# The record does not say how common a value was. One inside the range, other than 0, is taken to have left at least
# this share of the rows to other values: the first if it is a whole number, and otherwise the second.
_OTHERS_BESIDE_WHOLE, _OTHERS_BESIDE_FRACTION = 0.02, 0.1


def broken_columns(recipe: Recipe, new: RowTally, least_surprise: float) -> Iterator[str]:
    """A description of each input that has become constant, was recoded, or has wild values.

    `least_surprise` is minus the log of the chance below which a fault counts.
    """
    fitted, subgroups = recipe.record, SavedSubgroups(recipe)
    assert fitted is not None
    places = np.flatnonzero([model is not None for model in recipe.models])
    extreme, was_extreme = _has_extreme_scores(new, places), _has_extreme_scores(fitted, places)
    for (key, source), before, now in zip(recipe.inputs.items(), fitted.inputs, new.inputs, strict=True):
        if isinstance(before, NumberTally) and isinstance(now, NumberTally):
            others, is_constant = _other_numbers(before, now), now.low == now.high
        else:
            assert isinstance(before, LevelTally)
            assert isinstance(now, LevelTally)
            others, is_constant = _other_levels(before, now, level_starts(subgroups, key))
        # Had the rows been dealt at random between the fit and now, each of the others might have come now.
        surprises = (others * np.log1p(np.maximum(now.n - 1, 0) / np.maximum(before.n, 1)))[places]
        is_constant = (is_constant | (now.n == 0))[places]
        if is_constant.all() and surprises.sum() > least_surprise:
            yield f"{source.label!r} has one value throughout, but it varied in the fit"
        elif (dead := is_constant & (surprises > least_surprise + np.log(len(places)))).any():
            where = recipe.subgroup_name(int(places[dead.argmax()]))
            yield f"where {where}, {source.label!r} has one value throughout, but it varied in the fit"
        elif isinstance(before, NumberTally) and isinstance(now, NumberTally):
            before, now = _overall(before, places), _overall(now, places)
            if _is_recoded(before, now, least_surprise):
                yield f"{source.label!r} was a flag of {_span(before, 'and')}, but now runs from {_span(now)}"
            elif extreme and _is_wild(before, now, was_extreme):
                yield (
                    f"{source.label!r} has wild values, which give scores of 0 or 1: it runs from {_span(now)}, "
                    f"against {_span(before)} in the fit"
                )


def _span(tally: NumberTally, word: str = "to") -> str:
    return f"{tally.low[0]:.6g} {word} {tally.high[0]:.6g}"


def _overall(tally: NumberTally, places: Ints) -> NumberTally:
    """The tally of the subgroups at `places`, pooled into one."""
    n, means = tally.n[places], tally.mean[places]
    shares = n / max(n.sum(), 1)
    mean = shares @ means
    return NumberTally(
        n=n.sum(keepdims=True),
        mean=np.array([mean]),
        variance=np.array([shares @ (tally.variance[places] + (means - mean) ** 2)]),
        low=np.fmin.reduce(tally.low[places], keepdims=True),
        high=np.fmax.reduce(tally.high[places], keepdims=True),
        outside=tally.outside[places].sum(keepdims=True),
    )


def _has_extreme_scores(tally: RowTally, places: Ints) -> bool:
    nearest = reduce(np.fmin, (np.fmin(score.low, 1 - score.high)[places] for score in tally.scores))
    return bool((nearest < _AT_THE_LIMIT).any())


def _other_numbers(before: NumberTally, now: NumberTally) -> Floats:
    """For each subgroup, the fewest fitted rows that can have had another value than the lowest new one."""
    value = now.low
    gap = (before.mean - value) ** 2
    farthest = np.fmax(before.high - value, value - before.low) ** 2
    share = np.fmax((before.variance + gap) / farthest, gap / (before.variance + gap))  # the second is Cantelli's
    is_inside = (before.low < value) & (value < before.high) & (value != 0)
    is_inside &= ~np.isclose(value, before.low, rtol=1e-6, atol=0) & ~np.isclose(value, before.high, rtol=1e-6, atol=0)
    assumed = np.where(value == np.round(value), _OTHERS_BESIDE_WHOLE, _OTHERS_BESIDE_FRACTION)
    return np.where(before.low < before.high, np.nan_to_num(np.fmax(share, is_inside * assumed)) * before.n, 0.0)


def _other_levels(before: LevelTally, now: LevelTally, starts: Ints) -> tuple[Floats, Mask]:
    """For each subgroup, the fitted rows at other levels than the one that all new rows have, and whether they do."""
    place = np.repeat(np.arange(len(now.n)), np.diff(starts))
    is_only = (now.counts == now.n[place]) & (now.counts > 0)
    others = np.bincount(place, is_only * (before.n[place] - before.counts), len(now.n))
    return others.astype(float), np.bincount(place, is_only, len(now.n)) > 0


def _is_recoded(before: NumberTally, now: NumberTally, least_surprise: float) -> bool:
    """Whether a column of 0 and 1, or of 1 and 2, has other values than chance would bring to a rare count."""
    low, high, share = before.low[0], before.high[0], before.mean[0] - before.low[0]
    rarer = min(share, 1 - share) * before.n[0]
    is_flag = low in (0, 1) and high == low + 1 and np.isclose(before.variance[0], share * (1 - share), rtol=1e-9)
    if not is_flag or round(rarer) < _FEWEST_SET or not (now.low[0] < low or now.high[0] > high):
        return False
    is_far = now.low[0] < 0 or now.high[0] > high + _FAR_CODE
    return bool(is_far or now.outside[0] * np.log1p(before.n[0] / now.n[0]) > least_surprise)


def _is_wild(before: NumberTally, now: NumberTally, was_extreme: bool) -> bool:
    """Whether some value is many times farther from the fitted mean than any fitted one was.

    The allowance is larger for a long tail, for a small fit, and for many more rows than the fit had.
    """
    mean, n = before.mean[0], before.n[0]
    reach = max(before.high[0] - mean, mean - before.low[0])
    if not before.variance[0] > 0:
        return False
    tail = reach / np.sqrt(before.variance[0]) * (1 + 200 / n)
    allowed = np.clip(tail, 3, np.inf if was_extreme else 10) * np.sqrt(max(now.n[0] / n, 1))
    return bool(max(now.high[0] - mean, mean - now.low[0]) > allowed * reach)

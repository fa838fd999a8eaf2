"""How much each row counts before any score: in the sample itself, or in one replicate of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, total


@dataclass(frozen=True, eq=False, kw_only=True)
class RowWeights:
    """The row weights before any score: products of frequency, replicate multiplier, trimming, sampling and base.

    A replicate's may be negative. Rows that are left out have 0.
    """

    groups: int
    weight: str | None  # the key of the sampling weight
    base: str | None  # and of the base weight
    frequency: str | None  # and of the number of copies that a row stands for
    weighted_fit: bool
    multiplier: Callable[[Block], Floats] | None = None  # None in the sample itself
    screen: Callable[[Block], Mask] | None = None  # the rows that trimming keeps

    @property
    def is_replicate(self) -> bool:
        """Whether these are the weights of a replicate, for which nothing is kept and no influence is needed."""
        return self.multiplier is not None

    def kept(self, block: Block) -> Mask | None:
        """The rows that trimming keeps; None if there is no trimming."""
        return None if self.screen is None else self.screen(block)

    def copies(self, block: Block) -> Floats | float:
        """Each row's frequency: the number of copies that it stands for. Every weight here is the total over them."""
        return 1.0 if self.frequency is None else block.values(self.frequency)

    def counts(self, block: Block) -> Floats:
        """How many times each row counts, before any weight."""
        return self._product(block, ())

    def survey(self, block: Block) -> Floats:
        """The counts, times the sampling weight alone."""
        return self._product(block, (self.weight,))

    def sampling(self, block: Block) -> Floats:
        """The counts, times the sampling weight and the base weight."""
        return self._product(block, (self.weight, self.base))

    def fitting(self, block: Block) -> Floats:
        """The weights with which the score model is fitted."""
        return self.sampling(block) if self.weighted_fit else self._product(block, (self.base,))

    def _product(self, block: Block, keys: tuple[str | None, ...]) -> Floats:
        return block.memo((self, *filter(None, keys)), lambda: self._multiply(block, keys))

    def _multiply(self, block: Block, keys: tuple[str | None, ...]) -> Floats:
        out = np.ones(block.height) if self.multiplier is None else self.multiplier(block).astype(float)
        if self.screen is not None:
            out *= self.screen(block)
        for key in filter(None, (self.frequency, *keys)):
            out *= block.values(key)
        return out


def membership(block: Block, groups: int) -> Mask:
    """Whether each row is in each group (groups × rows)."""
    codes = np.arange(groups, dtype=np.int16)[:, None]
    return block.memo(("membership", groups), lambda: np.asarray(group_of(block) == codes))


def group_sizes(row_weights: RowWeights) -> Plan[tuple[Ints, int]]:
    """The number of analysed rows in each group, counting copies, and the number of stored rows behind them all."""

    def sizes(block: Block) -> tuple[Ints, int]:
        counts = row_weights.counts(block)
        return np.bincount(group_of(block), counts, row_weights.groups), int(np.count_nonzero(counts))

    found = yield from total(sizes)
    return (np.zeros(row_weights.groups, dtype=int), 0) if found is None else (found[0].astype(int), found[1])

"""Cross-fitting's folds and training rows, which learned scores and learned outcome models share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_psw._base.names import PRIVATE
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._spec.columns import Column, Given
from polars_psw._spec.roles import Roles


@dataclass(frozen=True)
class Folds:
    """The assignment of rows to cross-fitting folds.

    Folds follow the rank of a row's content, not its position, so they survive a query that reorders its rows.

    Twins, which are alike in all that the model reads, share a ticket and are predicted by the model of its fold. For
    training they are dealt out over the folds, beginning with that one, so that each model lacks its share of them.
    """

    count: int
    tickets: Column  # a random rank within the group; or that of the row's cluster
    has_clusters: bool

    @classmethod
    def of(
        cls, roles: Roles, count: int, seed: int, outcome: Column | None = None, others: Sequence[Column] = ()
    ) -> "Folds":
        """The folds for the score model, or for the model of an `outcome` that also reads the columns `others`.

        The two assignments differ only among twins.
        """
        z, read = roles.treatment, [*roles.covariates, *roles.weights, *filter(None, [outcome]), *others]
        units = [column for column in (roles.strata, roles.psu) if column] if roles.psu else [z, *read]
        content = pl.struct(column.expr.alias(column.key) for column in dict.fromkeys(units))
        apart = [column.expr for column in roles.keys]  # a subgroup or imputation gets the folds that it would alone
        if roles.psu:
            rank = content.rank("dense")
            ticket = pl.int_range(rank.max()).shuffle(seed).gather(rank - 1)
            ticket = ticket.over(apart) if apart else ticket
        else:  # each group is spread evenly over the folds
            ticket = pl.int_range(pl.len()).shuffle(seed).gather(content.rank("min") - 1).over([z.expr, *apart])
        name = f"{PRIVATE}fold" if outcome is None else f"{outcome.key}_fold{count}_{seed}"
        key = "_".join([name, *(column.key for column in others)])
        given = Given(
            expr=ticket, label="fold", dtype=pl.Int64(), roots=frozenset(), name=None, output="fold", by_row=False
        )
        tickets = Column(key=key, expr=ticket, given=given, numeric=False, reproducible=False)
        return cls(count, tickets, roles.psu is not None)

    def predicting(self, tickets: Ints) -> Ints:
        """The fold whose model predicts each row."""
        return tickets % self.count

    def held_out(self, tickets: Ints, z: Ints, weight: Floats) -> Ints:
        """The fold whose model is trained without each row, given all the rows."""
        if self.has_clusters:
            return self.predicting(tickets)
        order = np.lexsort([weight, tickets, z])  # a replicate gives twins different weights
        twins = (tickets * (int(z.max()) + 1) + z)[order]
        starts = np.flatnonzero(np.diff(twins, prepend=-1))
        turns = np.empty(len(z), dtype=np.int64)
        turns[order] = np.arange(len(z)) - np.repeat(starts, np.diff(starts, append=len(z)))
        return self.predicting(tickets + turns)


def features(encoding: Encoding, block: Block) -> Floats:
    """The terms as a user's model takes them: rows × terms, with no intercept."""
    return encoding.matrix(block).columns(encoding.shown[1:]).T


def training_order(keys: list[Floats | Ints], seed: int) -> Ints:
    """An order of the rows that depends on nothing but their values in the `keys`, and the seed.

    A model may depend on the order of its rows, which a query need not keep, so they are sorted. One that
    cross-validates splits them as they come, so they are then shuffled.
    """
    order = np.lexsort(keys)
    return np.asarray(order[np.random.default_rng(seed).permutation(len(order))])

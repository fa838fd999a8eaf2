"""Noticing that a design on rows from `match` leaves out the matching's weights."""

import numpy as np

from polars_psw._base.messages import Message, Name, Option, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.selection import RowFilter
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total, within
from polars_psw._spec.roles import MATCH_WEIGHT, Roles


def ignored_match_weights(roles: Roles) -> Plan[Message | None]:
    """A warning if the rows have unequal matching weights that the design's weights leave out; otherwise None."""
    if roles.unused_match_weight is None:
        return None
    key, others = roles.unused_match_weight.key, [column.key for column in roles.weights]

    def sums(block: Block) -> Floats:
        matching = np.nan_to_num(np.log(block.values(key)), neginf=0.0)
        own = sum((np.log(block.values(other)) for other in others), np.zeros(block.height))
        return np.array([block.height, matching.sum(), own.sum(), matching @ matching, matching @ own])

    rows, matching, own, square, product = yield from within(RowFilter(keep=considered(roles)), total(sums))
    spread = square - matching**2 / rows
    # Weights that were multiplied by the matching's, under whatever name, rise with them one for one.
    if spread <= 1e-9 * rows or product - matching * own / rows > 0.5 * spread:
        return None
    remedy = Remedy(
        "Give ",
        Option("base_weight", MATCH_WEIGHT),
        ", or use tudor, which matches and weights in one step. To analyse the rows as they are, drop that column.",
    )
    finding = say(
        "These {rows} were matched, and {weight} differs between them, but the design does not use it. ",
        weight=Name("column", MATCH_WEIGHT),
    )
    return Message(finding, remedy)

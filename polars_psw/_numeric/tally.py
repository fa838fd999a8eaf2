"""Totals by integer id, cheap to add however many ids there are."""

from typing import Any

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints


class Tally:
    """Sums of the rows of `values` (n × q) for each id below `size`.

    A block's tally holds only the ids that it saw. The first of a run of additions grows to full size and takes the
    others in place.
    """

    def __init__(self, size: int, ids: Ints, values: Floats) -> None:
        self.size = size
        self.ids: Ints | None = None
        if size > len(ids):
            self.ids, ids = np.unique(ids, return_inverse=True)
            size = len(self.ids)
        spread = sparse.csc_array((np.ones(len(ids)), ids, np.arange(len(ids) + 1)), shape=(size, len(ids)))
        self.values: Floats = spread @ values

    def totals(self) -> Floats:
        if self.ids is not None:
            full = np.zeros((self.size, self.values.shape[1]))
            full[self.ids] = self.values
            self.ids, self.values = None, full
        return self.values

    def __add__(self, other: "Tally") -> "Tally":
        self.totals()[slice(None) if other.ids is None else other.ids] += other.values
        return self

    def __getstate__(self) -> dict[str, Any]:
        if self.ids is not None:
            return self.__dict__
        seen = np.flatnonzero(self.values.any(axis=1))
        return {"size": self.size, "ids": seen, "values": self.values[seen]}

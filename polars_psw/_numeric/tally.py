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

    def __init__(self, size: int, ids: Ints, values: Floats, weights: Floats | None = None) -> None:
        """With `weights` (n × k), each id has k weighted sums side by side."""
        self.size = size
        self.ids: Ints | None = None
        if size > len(ids):
            self.ids, ids = np.unique(ids, return_inverse=True)
            size = len(self.ids)
        weights = np.ones((len(ids), 1)) if weights is None else weights
        k = weights.shape[1]
        cells = (ids.astype(np.intp)[:, None] * k + np.arange(k)).ravel()
        spread = sparse.csc_array((weights.ravel(), cells, np.arange(len(ids) + 1) * k), shape=(size * k, len(ids)))
        self.values: Floats = (spread @ values).reshape(size, k * values.shape[1])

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

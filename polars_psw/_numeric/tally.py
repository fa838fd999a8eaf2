"""Totals by integer id, cheap to add however many ids there are."""

from typing import Any

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints


class Tally:
    """Sums of the rows of `values` (n × q) for each id below `size`.

    A block's tally holds only the ids that it saw. The first of a chain of additions grows to full size and takes the
    others in place.
    """

    def __init__(self, size: int, ids: Ints, values: Floats, weights: Floats | None = None) -> None:
        """Sum the rows of `values` by id. With `weights` (n × k), each id has k weighted sums side by side."""
        self.size = size
        self.ids: Ints | None = None  # the id of each line of `values`; None if there is a line for every id
        line_of_row, lines = ids, size
        if size > len(ids):
            self.ids, line_of_row = np.unique(ids, return_inverse=True)
            lines = len(self.ids)
        weights = np.ones((len(ids), 1)) if weights is None else weights
        n, k = weights.shape
        # One sparse product makes all the sums: column i of `spread` puts row i's k weights on the cells of its line.
        cells = (line_of_row.astype(np.intp)[:, None] * k + np.arange(k)).ravel()
        spread = sparse.csc_array((weights.ravel(), cells, np.arange(n + 1) * k), shape=(lines * k, n))
        self.values: Floats = (spread @ values).reshape(lines, k * values.shape[1])

    def totals(self) -> Floats:
        """The sums for every id (size × k·q)."""
        if self.ids is not None:
            full = np.zeros((self.size, self.values.shape[1]))
            full[self.ids] = self.values
            self.ids = None
            self.values = full
        return self.values

    def __add__(self, other: "Tally") -> "Tally":
        self.totals()[slice(None) if other.ids is None else other.ids] += other.values
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Send only the lines that hold something to another process."""
        if self.ids is not None:
            return self.__dict__
        seen = np.flatnonzero(self.values.any(axis=1))
        return {"size": self.size, "ids": seen, "values": self.values[seen]}

"""Small tables that a native expression carries with it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_psw._numeric.arrays import Floats, Ints


def looked_up(table: Sequence[float] | Floats | Ints, position: pl.Expr) -> pl.Expr:
    """Each row's entry in a table of numbers, with null for NaN. Its time does not grow with the table."""
    values = pl.Series(np.asarray(table)).fill_nan(None)
    # A literal list is one value to Polars. A literal Series would stop the query from streaming.
    return pl.lit(values.to_list(), pl.List(values.dtype)).list.get(position)

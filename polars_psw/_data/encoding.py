"""From a batch's columns to blocks of the model matrix."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from polars_psw._data.batches import Block
from polars_psw._data.pieces import Effect
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.conditioning import Conditioning
from polars_psw._numeric.matrix import Matrix

MOST_DENSE_CELLS = 24  # beyond this, summing by level beats multiplying dummies
INTERCEPT = "intercept"
Inputs = list[tuple[list[Floats], Any]]


def distinct(names: Iterable[str]) -> list[str]:
    """
    >>> distinct(["a", "b", "a"])
    ['a', 'b', 'a (2)']
    """
    out: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate in out:
            copy += 1
            candidate = f"{name} ({copy})"
        out[candidate] = None
    return list(out)


class Encoding:
    """Terms are numbered as the matrix holds them: the intercept, the dense effects, then the sparse ones.

    `shown` lists those numbers in the order that the user gave.
    """

    def __init__(self, effects: Sequence[Effect], conditioning: Conditioning | None = None, *, lasting: bool = False):
        self.effects, self.lasting = list(effects), lasting
        order = sorted(range(len(effects)), key=lambda i: effects[i].cells > MOST_DENSE_CELLS)
        self._stored = [effects[i] for i in order if effects[i].width]
        widths = [effect.width for effect in effects]
        self.owners = np.array([-1] + [i for i in order for _ in range(widths[i])])
        self.shown = np.argsort(self.owners, kind="stable")
        self.width = len(self.owners)
        self.dense_width = 1 + sum(e.width for e in self._stored if e.cells <= MOST_DENSE_CELLS)
        given = distinct([INTERCEPT, *(name for effect in effects for name in effect.names())])
        self.names = [given[place] for place in np.argsort(self.shown)]
        self.conditioning = conditioning or Conditioning.identity(self.dense_width)

    @property
    def numeric(self) -> np.ndarray:
        """Which terms are other than 0/1 indicators."""
        kinds = [any(piece.kind != "flag" for piece in effect.numeric) for effect in self.effects]
        return np.asarray(np.array([*kinds, False])[self.owners])

    def matrix(self, block: Block) -> Matrix:
        def encode() -> Matrix:
            inputs = block.batch.shared(self, lambda: self._inputs(block.batch.frame))
            return self._build(inputs, block.rows)

        return block.memo(self, encode, lasting=self.lasting)

    def encode(self, frame: pl.DataFrame) -> Matrix:
        return self._build(self._inputs(frame), slice(0, frame.height))

    def _inputs(self, frame: pl.DataFrame) -> Inputs:
        wanted: list[pl.Expr] = []
        layout: list[tuple[list[str], str | None]] = []

        def want(expr: pl.Expr) -> str:
            wanted.append(expr.alias(str(len(wanted))))
            return str(len(wanted) - 1)

        for effect in self._stored:
            piece = effect.pieces[0]
            if len(effect.pieces) == 1 and (piece.kind, piece.power, piece.fill) == ("power", 1, None):
                layout.append(([piece.key], None))
                continue
            numbers = effect.numbers({piece.key: pl.col(piece.key) for piece in effect.numeric})
            # Only rows of no weight can have a level that the analysed rows lack.
            codes = [piece.code(pl.col(piece.key)).fill_null(0) for piece in effect.factors]
            layout.append(([want(number) for number in numbers], want(effect.cell(codes)) if codes else None))
        found = frame.with_columns(wanted)
        return [
            ([found.get_column(name).to_numpy() for name in numbers], cell and found.get_column(cell).to_numpy())
            for numbers, cell in layout
        ]

    def _build(self, inputs: Inputs, rows: slice) -> Matrix:
        height, conditioning = rows.stop - rows.start, self.conditioning
        dense, row, parts = np.empty((self.dense_width, height)), 1, []
        dense[0] = 1.0
        for effect, (numbers, cell) in zip(self._stored, inputs, strict=True):
            cells = 1 if cell is None else effect.cells
            for number in [values[rows] for values in numbers] if numbers else (None,):
                if cells > MOST_DENSE_CELLS:
                    present = np.flatnonzero(cell[rows])
                    values = np.ones(len(present)) if number is None else number[present]
                    parts.append(sparse.csr_array((values, (present, cell[rows][present] - 1)), shape=(height, cells)))
                    continue
                place = slice(row, row + cells)
                out, row = dense[place], row + cells
                if cell is not None:
                    out[:] = cell[rows] == np.arange(1, cells + 1, dtype=cell.dtype)[:, None]
                if number is not None:
                    np.subtract(number if cell is None else out * number, conditioning.centre[place, None], out=out)
                    out *= conditioning.scale[place, None]
        if len(conditioning.weak):
            dense[conditioning.weak] = conditioning.mix @ dense
        return Matrix(dense, sparse.hstack(parts, format="csr") if parts else None)

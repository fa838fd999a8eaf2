"""From a block's columns to its part of the model matrix."""

import copy
import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polars_psw._data.batches import Block
from polars_psw._data.encoding.fitted_terms import FittedTerm, TermPart, levels_of
from polars_psw._data.encoding.rare_flags import FEWEST_FLAGS, RareFlags, flag_values, is_rare
from polars_psw._numeric.arrays import Floats, Ints, Mask, Sparse
from polars_psw._numeric.levels import PackedLevels, SparseLevels
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.solver.conditioning import Conditioning

MOST_DENSE_CELLS = 24  # beyond this, summing by level beats multiplying dummies
MOST_COMBINATIONS = 2048
MOST_PIECE_CELLS = 1 << 23  # of rows × dense terms
INTERCEPT = "intercept"
_DERIVED = ("names", "_dummies", "_key", "_sparse_terms")  # made again in another process, and not sent there


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that repeats.

    >>> distinct(["a", "b", "a"])
    ['a', 'b', 'a (2)']
    """
    out: dict[str, None] = {}
    for name in names:
        candidate, copies = name, 1
        while candidate in out:
            copies += 1
            candidate = f"{name} ({copies})"
        out[candidate] = None
    return list(out)


def _packable(terms: Sequence[FittedTerm]) -> list[int]:
    """The positions of the factor terms whose levels can be packed together into one code."""
    packed = []
    combinations = 1
    for i, term in enumerate(terms):
        if term.cells > 1 and not term.numeric and combinations * (term.cells + 1) <= MOST_COMBINATIONS:
            packed.append(i)
            combinations *= term.cells + 1
    return packed


class Encoding:
    """How fitted terms become the columns of a matrix.

    The matrix holds the intercept, then the dense terms, then those held by level or sparse. For each of its columns
    `owners` gives the term's place in `terms`, or −1 for the intercept. `shown` lists the columns in the user's order.
    """

    def __init__(
        self, terms: Sequence[FittedTerm], *, lasting: bool = False, pack: bool = False, rare: RareFlags | None = None
    ) -> None:
        """Lay out the terms as dense, sparse or packed columns.

        With `lasting`, each block's matrix is kept between passes. `pack` holds small factors as one code.
        The terms of `rare` flags are held sparse, if there are enough of them.
        """
        self.terms = list(terms)
        self.lasting = lasting
        widths = [term.width for term in terms]
        flags = [i for i, term in enumerate(terms) if is_rare(term, rare)] if rare else []
        if sum(widths[i] for i in flags) < FEWEST_FLAGS:
            flags = []
        large = [i for i, term in enumerate(terms) if term.cells > MOST_DENSE_CELLS]
        packed = _packable(terms) if pack and not large and not flags else []
        by_level = {*flags, *large, *packed}
        dense = [i for i, width in enumerate(widths) if width and i not in by_level]
        last = [i for i, width in enumerate(widths) if width and i in by_level]
        self._packed = bool(packed)
        self._dense = [(terms[i], widths[i]) for i in dense]
        self._by_level = [terms[i] for i in last]
        self._flags = flags
        self._factor_keys = list(dict.fromkeys(part.key for term in terms for part in term.factors))
        self.owners = np.array([-1] + [i for i in [*dense, *last] for _ in range(widths[i])])
        self.shown = np.argsort(self.owners, kind="stable")
        self.width = len(self.owners)
        self.dense_width = 1 + sum(widths[i] for i in dense)
        self.conditioning = Conditioning.identity(self.dense_width)

    def conditioned(self, conditioning: Conditioning) -> "Encoding":
        """A copy of the encoding that centres and scales its dense terms by `conditioning`."""
        other = copy.copy(self)
        other.conditioning = conditioning
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _DERIVED}

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of the matrix."""
        given = distinct([INTERCEPT, *(name for term in self.terms for name in term.names())])
        return [given[place] for place in np.argsort(self.shown)]

    @property
    def numeric(self) -> Mask:
        """Which columns are not known to be 0/1 indicators."""
        kinds = [any(part.kind != "flag" for part in term.numeric) for term in self.terms]
        for i in self._flags:
            kinds[i] = any(part.kind != "flag" and part.fill is not None for part in self.terms[i].numeric)
        return np.asarray(np.array([*kinds, False])[self.owners])

    @cached_property
    def _key(self) -> bytes:
        """A hash that is equal for any two encodings that give the same matrix, so that the store holds it once."""
        conditioning = self.conditioning
        arrays = (conditioning.centre, conditioning.scale, conditioning.weak, conditioning.mix)
        described = repr((self.terms, self._packed, self._flags)).encode()
        return hashlib.blake2b(b"".join([described, *(array.tobytes() for array in arrays)])).digest()

    def matrix(self, block: Block) -> Matrix:
        """The block's rows of the model matrix."""
        return block.memo(self._key, lambda: self._build(block), lasting=self.lasting)

    def pieces(self, block: Block) -> Iterator[tuple[slice, Matrix]]:
        """The block's model matrix in pieces, each with its slice of the rows, so that a wide one is never whole."""
        span = max(1, MOST_PIECE_CELLS // self.dense_width)
        for start in range(0, block.height, span):
            some = slice(start, start + span)
            yield some, self.matrix(block if block.height <= span else block.take(some))

    def _build(self, block: Block) -> Matrix:
        block.batch.level_codes(self._factor_keys)  # all at once, which is quicker than one by one
        if not self._by_level:
            return Matrix(self._dense_part(block))
        return Matrix(
            self._dense_part(block), self._packed_part(block) if self._packed else self._sparse_terms.of(block)
        )

    def _dense_part(self, block: Block) -> Floats:
        """The intercept and the dense terms (columns × rows), centred and scaled."""
        dense = np.empty((self.dense_width, block.height))
        dense[0] = 1.0
        first = 1
        for term, width in self._dense:
            place = slice(first, first + width)
            self._fill(dense[place], term, block, place)
            first += width
        if len(self.conditioning.weak):
            dense[self.conditioning.weak] = self.conditioning.mix @ dense
        return dense

    def _fill(self, out: Floats, term: FittedTerm, block: Block, place: slice) -> None:
        """Write one term's columns, which are at `place` in the matrix."""
        numbers = _numbers(term, block)
        values: NDArray[Any]
        if term.factors:
            cell = _cell(term, block)
            dummies = cell == np.arange(1, term.cells + 1, dtype=cell.dtype)[:, None]
            if not numbers:
                out[:] = dummies
                return
            values = np.concatenate([dummies * number for number in numbers])
        else:
            values = numbers[0] if len(numbers) == 1 else np.stack(numbers)
        np.subtract(values, self.conditioning.centre[place, None], out=out)
        out *= self.conditioning.scale[place, None]

    def _packed_part(self, block: Block) -> PackedLevels:
        codes = np.zeros(block.height, dtype=np.int16)
        for term in self._by_level:
            codes *= term.cells + 1
            codes += _cell(term, block)
        return PackedLevels(codes.astype(np.intp), self._dummies)

    @cached_property
    def _dummies(self) -> Floats:
        """The indicator columns of the packed terms, for each combination of levels (combinations × columns)."""
        sizes = [term.cells + 1 for term in self._by_level]
        cells = np.indices(sizes).reshape(len(sizes), -1)
        return np.hstack([np.eye(size)[cell, 1:] for size, cell in zip(sizes, cells, strict=True)])

    @cached_property
    def _sparse_terms(self) -> "_SparseTerms":
        return _SparseTerms(self._by_level)


class _SparseTerms:
    """Builds the sparse part of the model matrix, from the terms that are mostly 0.

    Rare flags and their missing-value indicators are read all at once, and other terms one by one.
    """

    def __init__(self, terms: Sequence[FittedTerm]) -> None:
        starts = np.cumsum([0, *(term.width for term in terms)])
        bare = np.array([len(term.parts) == 1 and not term.factors for term in terms])
        flags = [term.parts[0] for term in itertools.compress(terms, bare)]
        self._width = int(starts[-1])
        self._keys = tuple(part.key for part in flags)
        unusual = np.array([1, np.nan])
        self._at_one, self._at_gap = np.reshape([part.arrays(unusual)[0] for part in flags], (-1, 2)).T
        self._places = starts[:-1][bare].astype(np.int32)
        self._others = list(itertools.compress(zip(terms, starts.tolist(), strict=False), ~bare))

    def of(self, block: Block) -> SparseLevels:
        """The terms' values on the block's rows, as a sparse matrix."""
        if not self._others:
            return SparseLevels(self._bare_flags(block))
        pieces = [piece for term, start in self._others for piece in _entries(term, start, block)]
        rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        others = sparse.csr_array((values.astype(float, copy=False), places), shape=(block.height, self._width))
        return SparseLevels(others + self._bare_flags(block) if self._keys else others)

    def _bare_flags(self, block: Block) -> Sparse:
        found = flag_values(block, self._keys)
        values = np.where(np.isnan(found.data), self._at_gap[found.indices], self._at_one[found.indices])
        out = sparse.csr_array((values, self._places[found.indices], found.indptr), shape=(block.height, self._width))
        out.eliminate_zeros()
        return out


def _entries(term: FittedTerm, start: int, block: Block) -> Iterator[tuple[Ints, Ints, NDArray[Any]]]:
    """The rows, columns and values at which a term is not 0. Its first column is `start`."""
    cell = _cell(term, block) if term.factors else np.ones(block.height, dtype=np.int8)
    present = cell != 0
    for k, number in enumerate(_numbers(term, block) or [present]):
        rows = np.flatnonzero(present & (number != 0))
        yield rows, cell[rows] + np.int32(start + k * term.cells - 1), number[rows]


def _numbers(term: FittedTerm, block: Block) -> list[NDArray[Any]]:
    """An array over the rows for each combination of the term's numeric parts; none if it is of factors alone."""
    parts = term.numeric
    if len(parts) == 1 and parts[0].is_plain:
        return [block.array(parts[0].key)]
    # The block is not asked to remember them, since thousands of flags as floats would fill the memory.
    arrays = [part.arrays(block.array(part.key).astype(float, copy=False)) for part in parts]
    return [reduce(mul, combination) for combination in itertools.product(*arrays)] if arrays else []


def _cell(term: FittedTerm, block: Block) -> Ints:
    """Each row's combination of the term's factor levels, numbered from 1; 0 where a factor is at its reference."""
    factors = term.factors
    if len(factors) == 1:
        return _positions(factors[0], block) + np.int16(1 - term.first_level)
    cell = np.zeros(block.height, dtype=np.int32)
    present = np.ones(block.height, dtype=bool)
    for part in factors:
        shifted = _positions(part, block) - term.first_level
        cell = cell * (len(part.levels) - term.first_level) + shifted
        present &= shifted >= 0
    return (cell + 1) * present


def _positions(part: TermPart, block: Block) -> Ints:
    """The index of each row's level in `part.levels`. A level not there gets 0, since its rows have no weight."""
    (found,) = block.batch.level_codes([part.key])
    table = found.tables.get(part.levels)
    if table is None:
        places = {level: place for place, level in enumerate(part.levels)}
        table = np.array([places.get(level, 0) for level in levels_of(found.values)], dtype=np.int16)
        if len(found.tables) < 64:  # subgroups may each have levels of their own
            found.tables[part.levels] = table
    return table.take(found.codes[block.index])

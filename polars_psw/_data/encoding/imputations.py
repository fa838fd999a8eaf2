"""Checks of multiply imputed data, given as completed data sets stacked in one frame."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import InPython, Message, Option, Part, Remedy, count, listing, say
from polars_psw._data.batches import Block
from polars_psw._data.grouping import ROWS, Counts
from polars_psw._data.selection import RowFilter
from polars_psw._io.text.spelling import MISSING
from polars_psw._numeric.plan import Plan, total, within
from polars_psw._spec.columns import Column, is_text
from polars_psw._spec.roles import MATCH_ID, Roles, set_numbers

_SET, _IN_SUBSET = "set", "in subset"
_OPTION = Option("imputation")
_BLANKS = [word.lower() for word in [*MISSING, "", "None", "missing", "<missing>", "unknown", "?"]]


class Sets(NamedTuple):
    """The number of completed data sets in a frame, and the rows of any that are dropped."""

    size: int  # 1 without `imputation`
    rows_left_out: int = 0  # those of any sets that the subset drops whole


def source_gaps(roles: Roles, columns: Sequence[Column]) -> list[Column]:
    """0/1 columns that flag missing values which `columns` would hide: text such as NA, or a null that is recoded.

    There are none unless the design has imputations.
    """
    if roles.imputation is None:
        return []
    catalogue, flags = roles.catalogue, []
    hidden = [column for column in columns if column.given.name is None or is_text(column.given.dtype)]
    for root in dict.fromkeys(root for column in hidden for root in sorted(column.given.roots)):
        given = catalogue.one(root, "A column")
        is_gap = given.expr.is_nan() if given.dtype.is_float() else given.expr.is_null()
        if is_text(given.dtype):
            is_gap = given.expr.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(_BLANKS)
        flags.append(catalogue.recoded(given, is_gap.fill_null(True).cast(pl.UInt8)))
    return flags


def inspect_sets(roles: Roles, columns: Sequence[Column]) -> Plan[Sets]:
    """Count the imputed data sets, and raise unless they are equally complete in `columns`.

    The `source_gaps` of those columns must be read too.
    """
    number = roles.imputation
    if number is None:
        return Sets(1)
    copies = pl.lit(1.0) if roles.frequency is None else roles.frequency.number
    inside = pl.lit(True) if roles.subset is None else pl.col(roles.subset.key).fill_null(False)
    columns = [column for column in dict.fromkeys(columns) if column is not number]
    flags = source_gaps(roles, columns)
    tests = {_SET: pl.col(number.key), ROWS: copies, _IN_SUBSET: inside * copies}
    tests |= {column.key: column.is_missing * copies for column in columns}
    tests |= {flag.key: flag.number * copies for flag in flags}

    def by_set(block: Block) -> list[pl.DataFrame]:
        frame = block.evaluate(list(tests.values()))
        frame.columns = list(tests)
        return [frame.group_by(_SET).sum()]

    parts = yield from total(by_set, whole=True)
    if parts is None:
        return Sets(1)  # the data summary says that there are no rows
    found = pl.concat(parts).group_by(_SET).sum().filter(pl.col(ROWS) > 0).sort(_SET, nulls_last=True)
    if not found[_IN_SUBSET].sum():
        return Sets(1)  # likewise
    is_matched = MATCH_ID in roles.catalogue.schema  # matching keeps other rows in each set
    if not is_matched:
        _refuse_partial_sets(number, found)
    sets = _without_dropped(roles, number, found)
    _require_numbers(number, sets)
    _refuse_original(number, sets, columns, flags)
    if not is_matched:
        _require_equal_sizes(number, sets)
    return Sets(sets.height, int(found[ROWS].sum()) - int(sets[ROWS].sum()))


def ignored_sets(roles: Roles, among: pl.Expr | None) -> Plan[Message | None]:
    """The warning that the rows `among` are imputed data sets which the design takes for one sample; or None."""
    for column in set_numbers(roles):
        counts = yield from within(RowFilter(keep=among), total(partial(_rows_by, column, roles.frequency)))
        sizes = counts.table.drop_nulls()[ROWS]
        # A column that is simply called "imputation" may as well flag the rows that have an imputed value.
        if len(sizes) > 1 and (column.label.lower() != "imputation" or sizes.n_unique() == 1):
            finding = say(
                "{column} numbers {sets} imputed data sets, but they are analysed as one sample, so each person counts "
                "several times and the standard errors are too small. ",
                column=column.mention,
                sets=len(sizes),
            )
            pool = Option("imputation", column.label)
            return Message(finding, Remedy("Give ", pool, " to pool them. If it means something else, rename it."))
    return None


def _rows_by(column: Column, frequency: Column | None, block: Block) -> Counts:
    return Counts(block.select([column.key]), [column.key], block.series(frequency.key) if frequency else None)


def _refusal(*parts: Part) -> DataError:
    return DataError(*parts, code="imputation")


def _keep(number: Column, test: str, words: str) -> Part:
    """The remedy that says which rows to keep, given their test as code and in words."""
    code = InPython(f", with .filter(pl.col({number.label!r}){test})")
    return Message(f"First keep only the rows where {number.label} {words}", code, ".")


def _is_original(value: object) -> bool:
    """Whether a set has the number that other software gives to the data before imputation."""
    return value in (0, "0", None)


def _without_dropped(roles: Roles, number: Column, sets: pl.DataFrame) -> pl.DataFrame:
    """The sets, less those that the subset is meant to drop whole. To empty one by chance is an error."""
    by_number = roles.subset is not None and number.given.roots <= roles.subset.given.roots
    meant = pl.Series([by_number or _is_original(value) for value in sets[_SET]])
    return sets.filter(~(meant & (sets[_IN_SUBSET] == 0)))


def _refuse_partial_sets(number: Column, sets: pl.DataFrame) -> None:
    """Refuse sets that repeat only some rows of the original. Without it, they would pass for a smaller study."""
    is_original = pl.Series([_is_original(value) for value in sets[_SET]])
    original, later = sets.filter(is_original)[ROWS], sets.filter(~is_original)[ROWS]
    if len(original) == 1 and later.n_unique() == 1 and later[0] < original[0]:
        raise _refusal(
            _OPTION,
            f" takes whole data sets, but in {number.label!r} the original has {count(original[0])} and each later set "
            f"only {later[0]:,.0f}. That is Stata's mlong layout, which repeats just the incomplete rows. In Stata, "
            "run `mi convert flong` and save the file again. Or else add the original's complete rows to every later "
            "set.",
        )


def _require_numbers(number: Column, sets: pl.DataFrame) -> None:
    if sets[_SET].has_nulls():
        finding = f" must say which completed data set each row is in, but {number.label!r} is null in "
        cause = f"{count(sets[ROWS][-1])}, which may be the incomplete original. "
        raise _refusal(_OPTION, finding, cause, _keep(number, ".is_not_null()", "is not empty"))
    if sets.height == 1:
        finding = (
            f" pools two or more completed data sets, but {number.label!r} is {listing(sets[_SET])} in every row. "
        )
        raise _refusal(_OPTION, finding, "Stack all the sets in one table, or leave ", _OPTION, " out.")


def _refuse_original(number: Column, sets: pl.DataFrame, columns: Sequence[Column], flags: Sequence[Column]) -> None:
    """Refuse a set that has more missing values than all the others, as the incomplete original would.

    The others may have some too. If their number varies, as it does where they follow from imputed values, only a set
    that is numbered 0 is taken for the original, and only by its nulls: "unknown" may be a level that was imputed.
    """
    for column in [*columns, *flags]:
        gaps = sets[column.key]
        worst = gaps.arg_max() or 0
        others = gaps.sort()[:-1]
        value = sets[_SET][worst]
        stands_alone = others[0] == others[-1] and (len(others) > 1 or not others[0])
        if gaps[worst] > others[-1] and (stands_alone or (_is_original(value) and column not in flags)):
            finding = Message(
                f" takes completed data sets, but {number.label}={listing([value])} looks like the incomplete "
                f"original: {column.label!r} is missing in {count(gaps[worst])} there, and in ",
                f"at most {others[-1]:,.0f}" if others[-1] else "none",
                " in the other sets. ",
            )
            raise _refusal(_OPTION, finding, _keep(number, f" != {value!r}", f"is not {value}"))


def _require_equal_sizes(number: Column, sets: pl.DataFrame) -> None:
    if sets[ROWS].n_unique() == 1:
        return
    least, most = (f"{listing([sets[_SET][i]])} has {count(sets[ROWS][i])}" for i in sets[ROWS].arg_sort()[[0, -1]])
    raise _refusal(
        _OPTION,
        f" takes completed copies of the same rows, but in {number.label!r} the set {most} and {least}. Stack whole "
        "sets, without the incomplete original. To select rows on an imputed value, use ",
        Option("subset", ...),
        " and not a filter.",
    )

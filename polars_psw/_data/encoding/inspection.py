"""Faults in the values: nulls, infinities, and weights or scores out of range."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Name, Option, Part, count, count_rows, joined, listing
from polars_psw._data.batches import Block
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.catalogue import how_to_read_text
from polars_psw._spec.columns import Column

_SHOWN = 5  # the faulty values that a message quotes


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A condition that a column's values must meet, with the words of the error if they do not."""

    column: Column
    broken: pl.Expr  # true on the rows that do not
    demand: Part
    remedy: Part | None  # None for text that is not Yes or No, where the remedy depends on what is found


def weight_rule(column: Column, role: Part, *, signed: bool = False) -> Rule:
    """The rule that a weight is present and finite, and not negative unless it may be `signed`."""
    broken = column.is_missing | column.number.is_infinite()
    return Rule(
        column=column,
        broken=broken if signed else broken | (column.number < 0),
        demand=Message(role, " must not be null or infinite" if signed else " must not be null, negative or infinite"),
        remedy=Message("Correct them, set them to 0, or leave those rows out with ", Option("subset"), "."),
    )


def frequency_rule(column: Column) -> Rule:
    """The rule that a frequency is present, whole and not negative."""
    value = column.number
    return Rule(
        column=column,
        broken=column.is_missing | (value < 0) | (value > 2.0**53) | (value != value.floor()),
        demand=Message(Option("frequency"), " must hold whole counts, from 0 up"),
        remedy=Message("Correct them; or if they are weights, give them as ", Option("base_weight", ...), " instead."),
    )


def binary_rule(column: Column, role: str, remedy: Part) -> Rule:
    """The rule that a column's values are 0 or 1."""
    value = column.number
    broken = (value != 0) & (value != 1) & value.is_not_nan()
    return Rule(column=column, broken=broken, demand=f"{role} must be 0 or 1, or Boolean", remedy=remedy)


def negative_rule(column: Column, role: str, remedy: Part) -> Rule:
    """The rule that no value of a column is below 0."""
    return Rule(column=column, broken=column.number < 0, demand=f"{role} must not be negative", remedy=remedy)


def words_rules(columns: Sequence[Column]) -> list[Rule]:
    """The rules that each Yes/No text column, among those read as numbers, holds only words that are understood."""
    demand = "An outcome or an event must be numeric, Boolean, or text that is Yes/No or true/false"
    return [
        Rule(column=c.words, broken=c.is_missing & ~c.words.is_missing, demand=demand, remedy=None)
        for c in columns
        if c.words is not None
    ]


def enforce(rules: Sequence[Rule], among: pl.Expr | None) -> Plan[None]:
    """Raise for the first rule that a row breaks. Only the rows `among` count; None is all."""

    def faults(block: Block) -> tuple[tuple[int, list[object]], ...]:
        masks = block.evaluate([_both(rule.broken, among) for rule in rules])
        found: list[tuple[int, list[object]]] = []
        for rule, mask in zip(rules, masks, strict=True):
            rows = int(mask.sum())
            values = block.series(rule.column.key).filter(mask).unique().sort().head(_SHOWN).to_list() if rows else []
            found.append((rows, values))
        return tuple(found)

    sums = (yield from total(faults, whole=True)) if rules else None
    for rule, (rows, values) in zip(rules, sums or (), strict=False):
        if rows:
            shown = ", ".join(list(dict.fromkeys(map(quoted_value, values)))[:_SHOWN])
            finding = f", but {rule.column.label!r} has {count(rows)} with {shown}. "
            if rule.remedy is None:
                remedy = how_to_read_text(rule.column.label, _likely_event(values))
                raise DataError(rule.demand, finding, remedy, code="column_type")
            raise DataError(rule.demand, finding, rule.remedy, code="invalid_values")


def _likely_event(others: list[object]) -> str:
    """A value to show in an example, given the values that were neither Yes nor No."""
    return "Yes" if len(set(others)) == 1 else str(others[-1])


def quoted_value(value: object) -> str:
    """A number, a text or a null, as a message shows it."""
    if value is None:
        return "null"
    return listing([value]) if isinstance(value, str) else f"{value:.10g}"


def count_missing(columns: Sequence[Column], among: pl.Expr | None) -> Plan[dict[Column, int]]:
    """How many values of each column are null or NaN. An infinity is an error."""

    def faults(block: Block) -> Counter[tuple[str, bool]]:
        """Counts of faulty rows, keyed by column and by whether the value is infinite rather than missing."""
        tests = {}
        for column in _suspects(columns, block):
            tests[column.key, False] = column.is_missing
            if column.is_fractional:
                tests[column.key, True] = column.number.is_infinite()
        if not tests:
            return Counter()
        counts = block.evaluate([_both(test, among).sum() for test in tests.values()]).row(0)
        return Counter(dict(zip(tests, counts, strict=True)))

    found = ((yield from total(faults, whole=True)) if columns else None) or Counter()
    if infinite := {column: found[column.key, True] for column in columns if found[column.key, True]}:
        raise DataError(
            f"Values must be finite, but there are infinities in {by_column(infinite)}. Replace them, perhaps with "
            "null, or leave those rows out with ",
            Option("subset"),
            ".",
            code="invalid_values",
        )
    return {column: found[column.key, False] for column in columns}


def _suspects(columns: Sequence[Column], block: Block) -> list[Column]:
    """The columns that may have a fault. A finite sum clears one far faster than testing each value would."""
    frame = block.select(column.key for column in columns)
    floats = [c.key for c in columns if c.numeric and frame.get_column(c.key).dtype.is_float()]
    sums = frame[floats].select(pl.all().sum()).row(0, named=True) if floats else {}
    return [c for c in columns if frame.get_column(c.key).has_nulls() or not math.isfinite(sums.get(c.key, 0))]


def by_column(counts: Mapping[Column, int]) -> Message:
    """The columns whose count is not 0, for a message: "'a' (3 rows), 'b' (1 row)"."""
    found = dict.fromkeys((column.label, rows) for column, rows in counts.items() if rows)
    return joined(", ", (Message(Name("column", label), " (", count_rows(rows), ")") for label, rows in found))


def _both(test: pl.Expr, among: pl.Expr | None) -> pl.Expr:
    return test if among is None else test & among

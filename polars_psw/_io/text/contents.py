"""Count the kinds of value in each column of text, over every row, in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import polars as pl

from polars_psw._io.text import spelling

_EXAMPLES = 5
_MOST_LABELS = 300


@dataclass
class Contents:
    """A summary of the kinds of value in one column of text.

    Blank cells and the null values in force are not counted.
    """

    counts: Counter[str] = field(default_factory=Counter)  # cells by kind; see `spelling.kinds`
    examples: dict[str, list[str]] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)  # distinct values other than numbers, up to a limit
    nulls: set[str] = field(default_factory=set)  # the null values in force that occur
    missing: set[str] = field(default_factory=set)  # spellings that mean missing only among numbers
    units: set[str] = field(default_factory=set)  # a number with a unit, if there is one
    clock: bool = False  # some date has a time of day
    zones: set[bool] = field(default_factory=set)  # whether values name a time zone; both, if only some do
    plain: bool = True  # Polars can cast every number as it stands

    def shown(self, kinds: Collection[str]) -> list[str]:
        """A few values of these kinds."""
        return [value for kind, values in self.examples.items() if kind in kinds for value in values]

    def total(self, kinds: Iterable[str]) -> int:
        """The number of cells of these kinds."""
        return sum(self.counts[kind] for kind in kinds)

    def add(self, kind: str, n: int, examples: list[str]) -> None:
        """Count `n` more cells of a kind."""
        self.counts[kind] += n
        self.examples[kind] = list(dict.fromkeys([*self.examples.get(kind, []), *examples]))[:_EXAMPLES]


def count_contents(batches: Iterable[pl.DataFrame], null_values: Collection[str]) -> dict[str, Contents]:
    """The contents of each column, over all batches of text. It has no entry if there is no batch."""
    counted: dict[str, Contents] = defaultdict(Contents)
    for cells in batches:
        _add_batch(counted, cells, list(null_values))
    return counted


def _add_batch(counted: dict[str, Contents], cells: pl.DataFrame, null_values: list[str]) -> None:
    value, kind, n = pl.col("value"), pl.col("kind"), pl.col("n")
    # One long column keeps the work the same for a wide table, and each distinct value is looked at once.
    values = (
        pl.DataFrame({"value": pl.concat(cells.get_columns())})
        .lazy()
        .select(spelling.trimmed(value), column=pl.int_range(pl.len(), dtype=pl.UInt32) // max(cells.height, 1))
        .filter(value != "")
        .group_by("column", "value", maintain_order=True)
        .agg(n=pl.len())
        .with_columns(
            kind=pl.coalesce(
                pl.when(value.is_in(null_values)).then(pl.lit("null")),
                pl.when(value.str.contains(spelling.INTEGER)).then(pl.lit("integer")),
                pl.when(value.str.contains(spelling.POINT_OR_THOUSANDS)).then(pl.lit("point_or_thousands")),
                pl.when(value.str.contains(spelling.PLAIN_DECIMAL)).then(pl.lit("point")),
            )
        )
        .collect(engine="in-memory")
    )
    columns = [counted[name] for name in cells.columns]
    common = values.drop_nulls("kind").group_by("column", "kind", maintain_order=True)
    for column, name, total, examples in common.agg(n.sum(), value.head(_EXAMPLES)).iter_rows():
        if name == "null":
            columns[column].nulls.update(examples)
        else:
            columns[column].add(name, total, examples)

    rest = spelling.kinds(values.filter(kind.is_null()).drop("kind"))
    summary = rest.group_by("column", "kind", maintain_order=True).agg(
        n.sum(),
        value.head(_MOST_LABELS + 1),
        value.filter(spelling.has_unit(value)).head(1).alias("unit"),
        pl.col("clock").any(),
        pl.col("zone").unique(),
    )
    for column, name, total, distinct, unit, clock, zones in summary.iter_rows():
        contents = columns[column]
        contents.add(name, total, distinct[:_EXAMPLES])
        contents.plain &= name == "missing"
        contents.clock |= clock
        contents.zones.update(zones if name != "missing" else [])
        if name == "missing":
            contents.missing.update(distinct)
        if name in spelling.NUMBER_KINDS:
            contents.units.update(unit if not contents.units else [])
        elif len(contents.labels) <= _MOST_LABELS:
            contents.labels.update(distinct)


def few_labels(contents: Contents) -> list[str]:
    """The distinct words of a column that could be a factor; none for names and free text."""
    return sorted(contents.labels) if len(contents.labels) <= _MOST_LABELS else []

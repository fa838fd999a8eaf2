"""Users' values and our numbers as text."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._run.facts import DesignFacts

NOTHING = "–"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_INHERITED = re.compile(
    r"constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf|__\w+__"
)


def printable(text: str) -> str:
    r"""Text with escapes for the characters that XML cannot hold, or that a terminal would obey.

    >>> print(printable("two\nlines"))
    two\nlines
    """
    return _UNPRINTABLE.sub(lambda found: repr(found[0])[1:-1], text)


def literal(text: str) -> str:
    """Text that is safe for Vega, with a space after a name that every JavaScript object has.

    Vega would take such a name for one of its signals.
    """
    return f"{text} " if _INHERITED.fullmatch(text) else text


def label(value: Any) -> str:
    """Any value as text, as term names spell it; in quotes if it is empty or has spaces that would not show."""
    text = printable(level_name(value))
    return literal(text) if text and text == text.strip() else f'"{text}"'


def group_labels(facts: DesignFacts) -> list[str]:
    """The groups as text, reference first."""
    return [label(value) for value in facts.groups]


def subgroup_label(facts: DesignFacts, values: Iterable[Any]) -> str:
    """A subgroup by its values of `by`, such as "sex = male, region = north"."""
    return ", ".join(f"{label(by)} = {label(value)}" for by, value in zip(facts.by, values, strict=True))


def tidy(facts: DesignFacts, table: pl.DataFrame) -> pl.DataFrame:
    """A result table with its labels as text, and one column `subgroup` for those of `by`.

    No name of the user's is then a field name, which Vega would parse.
    """
    width = len(facts.by)
    keys = table[:, :width].rows() if width else [()] * table.height
    names = {key: subgroup_label(facts, key) for key in set(keys)}
    columns = [pl.Series("subgroup", [names[key] for key in keys], pl.String)]
    for column in table.get_columns()[width:]:
        if column.name in ("group", "reference", "score_of") or column.dtype == pl.String:
            column = pl.Series(column.name, map(label, column), pl.String)
        columns.append(column)
    return pl.DataFrame(columns)


def distinct(column: pl.Series) -> list[str]:
    """Each label once, in the order of the rows."""
    return column.unique(maintain_order=True).to_list()


def joined(*parts: str | pl.Expr, separator: str = "\n") -> pl.Expr:
    """An expression that joins the parts that are not empty with `separator`."""
    known = [(pl.col(part) if isinstance(part, str) else part).replace("", None) for part in parts]
    return pl.concat_str(known, separator=separator, ignore_nulls=True)


def contrast(facts: DesignFacts) -> pl.Expr:
    """An expression for "group vs reference"; empty if there are just two groups."""
    return pl.format("{} vs {}", "group", "reference") if len(facts.groups) > 2 else pl.lit("")


def baseline(facts: DesignFacts, unweighted: str) -> list[str]:
    """Footnotes that say what the weighting labelled `unweighted` includes, where it is not all the plain rows."""
    has = {"sampling": facts.survey, "base": facts.base_weight, "matching": facts.matching}
    kinds = [kind for kind, weights in has.items() if weights is not None]
    notes = [f"“{unweighted}” includes the {in_prose(kinds)} weights."] if kinds else []
    if facts.trim is not None and not facts.matching:
        notes.append(f"“{unweighted}” is of the participants who were kept by trimming.")
    return notes


def repeats(facts: DesignFacts) -> list[str]:
    """A footnote that `n` counts a participant once for each matched set, if the matching reuses rows."""
    reused = facts.matching is not None and facts.matching.reuses_rows
    return ["A participant is counted once for each matched set that they serve in."] if reused else []


def decimals(size: float | None, digits: int = 3) -> int:
    """How many decimals show `size` to so many significant digits."""
    return max(0, digits - 1 - math.floor(math.log10(abs(size)))) if size and math.isfinite(size) else digits - 1


def number(value: float | None, places: int | None = None) -> str:
    """A number as text, to so many decimal `places`, or else to three significant digits.

    >>> [number(x) for x in (1234.5, -0.012345, 2e-9, float("inf"), None)], number(-1e-15, 3)
    (['1,234', '−0.0123', '2.00e−09', '∞', '–'], '0.000')
    """
    if value is None or math.isnan(value):
        return NOTHING
    places = decimals(value) if places is None else places
    text = f"{value:.2e}" if places > 7 or abs(value) >= 1e12 else f"{value:z,.{places}f}"
    return text.replace("inf", "∞").replace("-", "−")


def p_value(value: float | None, *, named: bool = False) -> str:
    """A p-value as text, to three decimals.

    >>> p_value(0.0312), p_value(1e-9), p_value(0.0312, named=True), p_value(1e-9, named=True)
    ('0.031', '<0.001', 'p = 0.031', 'p < 0.001')
    """
    if value is not None and value < 0.001:
        return "p < 0.001" if named else "<0.001"
    return f"p = {number(value, 3)}" if named else number(value, 3)


def with_intervals(effects: pl.DataFrame) -> pl.DataFrame:
    """A tidy table of effects with `text`, the estimate and its interval, to as many `places` as each outcome needs."""
    rows = effects.select("outcome", "estimate", "conf_low", "conf_high").rows()
    least = 0 if effects["scale"][0] == "difference" else 2
    places: dict[str, int] = {}
    for outcome, estimate, low, high in rows:
        if None not in (estimate, low, high) and 1e-9 * abs(estimate) < high - low < math.inf:
            places[outcome] = max(places.get(outcome, least), decimals(high - low, 2))
    return effects.with_columns(
        text=pl.Series([_interval(*numbers, places=places.get(outcome)) for outcome, *numbers in rows]),
        places=pl.Series([places.get(outcome) for outcome, *_ in rows], dtype=pl.Int64),
    )


def _interval(estimate: float | None, low: float | None, high: float | None, *, places: int | None) -> str:
    """An estimate with its confidence interval.

    >>> _interval(-0.0654, -0.0914, -0.0394, places=3)
    '−0.065 (−0.091 to −0.039)'
    """
    if estimate is None:
        return "no result"
    if low is None or high is None:
        return f"{number(estimate, places)} (no interval)"
    return f"{number(estimate, places)} ({number(low, places)} to {number(high, places)})"


def in_prose(items: Sequence[str], word: str = "and") -> str:
    """Items joined as in a sentence, with commas and a last "and" or other `word`.

    >>> in_prose(["a"]), in_prose(["a", "b", "c"])
    ('a', 'a, b and c')
    """
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))

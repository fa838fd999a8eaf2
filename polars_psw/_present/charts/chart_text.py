"""The text of charts: the words for a table's names, the room that they take, and where their lines break."""

import textwrap
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import polars as pl

from polars_psw._present.labels import baseline, joined, label, literal, printable, tidy
from polars_psw._present.words import Words
from polars_psw._run.facts import DesignFacts

FONT_SIZE, LINE_HEIGHT = 11, 13
_EMS = dict.fromkeys("iljI.,:;'| ", 0.32) | dict.fromkeys("frt!()[]/-", 0.41) | dict.fromkeys("mwMW%@<>=×−∞", 0.92)


def room(text: str, size: int = FONT_SIZE, *, bold: bool = False) -> float:
    """The pixels to leave for the longest line, in a font as wide as DejaVu Sans or Verdana."""
    widest = max(sum(map(_ems, line)) for line in text.split("\n"))
    return widest * size * (1.13 if bold else 1.0)


def _ems(character: str) -> float:
    if unicodedata.east_asian_width(character) in "WF":
        return 1.0
    return _EMS.get(character, 0.72 if character.isupper() else 0.63)


def wrapped(text: str, width: int) -> str:
    """Text in lines of at most `width` characters, safe to give to Vega. It keeps the line breaks that it has."""
    parts = (textwrap.wrap(printable(part), width) or [""] for part in text.split("\n"))
    return "\n".join(literal(line) for part in parts for line in part)


def fitted(text: str, pixels: float, size: int = FONT_SIZE, *, bold: bool = False) -> str:
    """Text wrapped into lines that need at most so many pixels, safe to give to Vega."""
    for width in range(int(pixels / (0.45 * size)), 8, -1):
        if room(found := wrapped(text, width), size, bold=bold) <= pixels:
            return found
    return wrapped(text, 8)


def line_count(text: str) -> int:
    """The number of lines in a text."""
    return text.count("\n") + 1


def told_apart(names: Iterable[Any], word: Callable[[Any], str]) -> dict[Any, str]:
    """A distinct label for each name. Where two would read the same, the name is added, so that they never merge.

    >>> told_apart(["sbp", "dbp", "age"], lambda name: "Age" if name == "age" else "Pressure")
    {'sbp': 'Pressure (sbp)', 'dbp': 'Pressure (dbp)', 'age': 'Age'}
    """
    texts = {name: label(word(name)) for name in dict.fromkeys(names)}
    uses = Counter(tuple(text.split()) for text in texts.values())
    taken: set[tuple[str, ...]] = set()
    for name, text in texts.items():
        if uses[tuple(text.split())] > 1 and text != label(name):
            text = f"{text} ({label(name)})"
        while tuple(text.split()) in taken:
            text += "′"
        taken.add(tuple(text.split()))
        texts[name] = text
    return texts


def spelled(names: pl.Series, word: Callable[[Any], str]) -> pl.Series:
    """Each row's label, made distinct by `told_apart`."""
    texts = told_apart(names, word)
    return pl.Series([texts[name] for name in names], dtype=pl.String)


def column_name(facts: DesignFacts, name: str) -> str:
    """A column's label."""
    return label(Words.of(facts).column(name))


def group_names(facts: DesignFacts) -> list[str]:
    """The groups' labels, reference first."""
    return list(told_apart(facts.groups, Words.of(facts).group).values())


def full_group_names(facts: DesignFacts) -> list[str]:
    """The groups' labels for where no legend names the treatment. A bare code reads as "treatment = 1"."""
    treatment = column_name(facts, facts.treatment)
    return [
        f"{treatment} = {name}" if name == label(value) and not isinstance(value, str) else name
        for value, name in zip(facts.groups, group_names(facts), strict=True)
    ]


def comparison(facts: DesignFacts) -> str:
    """The treatment's label, followed by "A vs B" if there are just two groups."""
    treatment, groups = column_name(facts, facts.treatment), group_names(facts)
    return f"{treatment}: {groups[1]} vs {groups[0]}" if len(groups) == 2 else treatment


def labelled(facts: DesignFacts, table: pl.DataFrame) -> pl.DataFrame:
    """The tidy table, and after it the words for each of its columns of names, as `<column>_label`.

    `contrast_label` says which groups a row compares, and is empty if there is no choice.
    """
    words, own = Words.of(facts), table[:, len(facts.by) :]
    groups = dict(zip(facts.groups, group_names(facts), strict=True))
    added = {"subgroup_label": _subgroups(facts, table)}
    for name, word in {"estimand": words.estimand, "outcome": words.column}.items():
        if name in own.columns:
            added[f"{name}_label"] = spelled(own[name], word)
    for name in ("group", "reference", "score_of"):
        if name in own.columns:
            added[f"{name}_label"] = pl.Series([groups[value] for value in own[name]], dtype=pl.String)
    data = tidy(facts, table).with_columns(**added)
    if "reference" not in own.columns:
        return data
    pair = pl.format("{} vs {}", "group_label", "reference_label") if len(groups) > 2 else pl.lit("")
    return data.with_columns(contrast_label=pair)


def _subgroups(facts: DesignFacts, table: pl.DataFrame) -> pl.Series:
    words = Words.of(facts)
    names = told_apart(facts.by, words.column)
    parts = [
        f"{names[by]} = " + spelled(table.to_series(place), partial(words.level, by))
        for place, by in enumerate(facts.by)
    ]
    return pl.Series([", ".join(row) for row in zip(*parts, strict=True)] or [""] * table.height, dtype=pl.String)


def in_panels(data: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """A labelled table with `panel` and `panel_label`: a panel for each combination of these columns."""
    return data.with_columns(panel=joined(*columns), panel_label=joined(*(f"{name}_label" for name in columns)))


def baseline_notes(facts: DesignFacts, data: pl.DataFrame) -> list[str]:
    """Footnotes that say who is shown and what "unweighted" means, where those are not the plain rows."""
    shown = set(data["estimand"])
    notes = ["All participants are those of the matched sample."] if facts.matching and "unmatched" not in shown else []
    if "unweighted" in shown:
        notes += baseline(facts, label(Words.of(facts).estimand("unweighted")))
    return notes

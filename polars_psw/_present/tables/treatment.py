"""Naming the groups of a table, which holds the treatment's values and not its name."""

import re
from dataclasses import replace
from typing import Any

import polars as pl

from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.words import Words, column_of

_CODE = re.compile(r"[-\d.]+|true|false|yes|no", re.IGNORECASE)  # values that many columns share


def informed(result: KnownFrame) -> Words:
    """The table's `Words`, with what its contents reveal of the design: covariates, matching and treatment column."""
    main_effects = {column_of(term) for term in _distinct(result, "term")}  # a product comes with those of its parts
    words = replace(result.words, columns={*result.words.columns, *main_effects})
    if "unmatched" in _distinct(result, "estimand"):
        words = replace(words, matched=True)
    return words if words.treatment is not None else replace(words, treatment=_labelled_treatment(result))


def group_heading(words: Words, value: Any) -> str:
    """A group's label as a column heading. A bare code, such as 1, gets a word before it."""
    name = words.group(value)
    if name != level_name(value) or not _CODE.fullmatch(name):
        return visible(name)
    return f"Group {name}" if words.treatment is None else f"{words.column(words.treatment)} = {name}"


def visible(name: str) -> str:
    """The name, in quotes if it is empty or has spaces that would not show."""
    return name if name and name == name.strip() else f'"{name}"'


def _labelled_treatment(result: KnownFrame) -> str | None:
    """The treatment column, inferred as the one column whose level labels fit the groups; or None.

    Labels such as "group=1" settle the matter, and give None. A column that the table shows in another role is not the
    treatment. Of the rest, just one may have a label for any group, and it must have them for each of at least two
    groups and for no other level.
    """
    groups = {value for name in ("group", "reference") for value in _distinct(result, name)}
    spellings = {spelling: value for value in groups for spelling in (level_name(value), str(value))}
    levels: dict[str, set[str]] = {}
    for key in result.words.labels:
        column, is_level, level = key.partition("=")
        if is_level:
            levels.setdefault(column, set()).add(level)
    if "group" in levels:
        return None

    taken = _in_other_roles(result)
    candidates = [column for column, labelled in levels.items() if column not in taken and labelled & set(spellings)]
    if len(candidates) != 1 or len(groups) < 2:
        return None
    named = {spellings.get(level, level) for level in levels[candidates[0]]}
    return candidates[0] if named == groups else None


def _in_other_roles(result: KnownFrame) -> set[str]:
    terms = _distinct(result, "term")
    in_terms = {re.split(r"[=^]", part)[0] for term in terms for part in [term, *term.split(":")]}
    return {*result.frame.columns, *_distinct(result, "variable"), *_distinct(result, "outcome"), *in_terms}


def _distinct(result: KnownFrame, name: str) -> list[Any]:
    column = result.frame.get_column(name) if result.has(name) else pl.Series()
    return column.drop_nulls().unique().to_list()

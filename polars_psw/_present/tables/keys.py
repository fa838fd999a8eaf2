"""The columns that say what a row is about. Those that vary become sections and stubs, and the rest the caption."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._present.labels import NOTHING
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.treatment import visible

_KEYS = ("variable", "subgroup", "level", "bin", "time", "outcome", "estimand", "term", "group", "reference", "gamma")
_EVERYONE = "All participants"
_PLAIN = {"bin": "Score bin", "time": "Time", "gamma": "Γ"}
_OUR_TERMS = {"intercept": "Intercept", "propensity": "Propensity score"}


@dataclass(frozen=True)
class Key:
    """A column that identifies rows, with each row's label. A label is empty where it does not apply."""

    column: str | None  # ours; None for the user's own
    name: str
    labels: Sequence[str]
    constant: bool
    speaks: bool = True  # whether a label makes sense without the name, as "Overlap weights" does and "3" does not

    def phrase(self, row: int) -> str:
        """A row's label, with the key's name before it if it cannot stand alone."""
        return self.labels[row] if self.speaks else f"{self.name}: {self.labels[row]}"


def keys_of(result: KnownFrame) -> list[Key]:
    """The table's keys: the `by` columns, then ours in the order of the columns, and last the scale."""
    words = result.words
    keys = [by_key(result, name) for name in result.by]
    for name in result.own:
        if name in _KEYS and not (name == "reference" and result.has("group")):
            keys.append(_key(result, name))
    if result.has("scale"):
        pairs = zip(result.values("scale"), of_risks(result), strict=True)
        labels = [NOTHING if scale is None else words.scale(scale, risks=risks) for scale, risks in pairs]
        keys.append(Key("scale", "Measure", labels, result.is_constant("scale") and len(set(labels)) == 1))
    return keys


def by_key(result: KnownFrame, name: str) -> Key:
    """The key for one of the user's `by` columns."""
    labels = [visible(result.words.level(name, value)) for value in result.column(name)]
    return Key(None, result.words.column(name), labels, result.is_constant(name), speaks=False)


def _is_risk_table(result: KnownFrame) -> bool:
    means = [mean for name in ("mean", "reference_mean") for mean in result.values(name) if mean is not None]
    over_time = result.has("time") and result.column("time").dtype.is_float()  # as a `by` column it would seldom be
    return over_time and all(-1e-9 <= mean <= 1 + 1e-9 for mean in means)


def _is_timed(result: KnownFrame) -> bool:
    """Whether the table's outcome is a time to an event."""
    return _is_risk_table(result) or set(result.values("scale")) == {"hazard_ratio"}


def of_risks(result: KnownFrame) -> list[bool]:
    """For each row, whether its means are known to be risks: the caller says so, or the table is that of `risk`."""
    all_risks = _is_risk_table(result)
    return [all_risks or outcome in (result.risks or ()) for outcome in result.values("outcome")]


def _key(result: KnownFrame, name: str) -> Key:
    words, values, constant = result.words, result.values(name), result.is_constant(name)
    if name in _PLAIN:
        labels = [NOTHING if value is None else _plain_number(value) for value in values]
        return Key(name, words.labels.get(name, _PLAIN[name]), labels, constant, speaks=False)
    if name in ("group", "reference"):
        return _groups(result, name)
    if name in ("subgroup", "level"):
        return Key(name, name.capitalize(), list(_levels(result, name)), constant)
    if name == "variable":
        return Key(
            name, "Variable", [_EVERYONE if value is None else words.column(value) for value in values], constant
        )
    heading, spell = {
        "outcome": ("Follow-up" if _is_timed(result) else "Outcome", words.column),
        "estimand": ("Weighting", words.estimand),
        "term": ("Term", replace(words, labels=_OUR_TERMS | dict(words.labels)).term),
    }[name]
    said = {value: NOTHING if value is None else visible(spell(value)) for value in set(values)}
    return Key(name, heading, [said[value] for value in values], constant)


def _plain_number(value: Any) -> str:
    """A bin, time or Γ as text. A time may have fifteen digits, of which seven tell it from its neighbours."""
    if isinstance(value, float) and abs(value) < 1e7:
        return np.format_float_positional(value, 7, fractional=False, trim="-")
    return level_name(value).replace("inf", "∞")


def _levels(result: KnownFrame, name: str) -> Iterator[str]:
    for variable, level in zip(result.values("variable"), result.values(name), strict=True):
        if level is not None or (name == "subgroup" and variable is not None):
            yield visible(result.words.level(variable or name, level))
        else:
            yield _EVERYONE if name == "subgroup" and not result.has("variable") else ""


def _groups(result: KnownFrame, name: str) -> Key:
    words = result.words
    treatment = None if words.treatment is None else words.column(words.treatment)
    labels = [visible(words.group(value)) for value in result.values(name)]
    if name == "reference":
        return Key(name, "Reference", labels, result.is_constant(name), speaks=False)
    if not result.has("reference"):
        return Key(name, treatment or "Group", labels, result.is_constant(name), speaks=False)
    references = [visible(words.group(value)) for value in result.values("reference")]
    pairs = [f"{group} vs {reference}" for group, reference in zip(labels, references, strict=True)]
    return Key(name, treatment or "Comparison", pairs, result.is_constant("group", "reference"))


def nested(keys: Sequence[Key]) -> tuple[list[Key], list[Key]]:
    """Split the keys into those that can head sections, outermost first, and those left to name each row.

    No row is moved.
    """
    sections: list[Key] = []
    stubs = list(keys)
    while len(stubs) > 1:
        runs = {place: _runs([*sections, key]) for place, key in enumerate(stubs)}
        possible = [place for place, count in runs.items() if count < len(keys[0].labels)]
        if any(key.column == "variable" for key in stubs):  # a level means nothing above its variable
            possible = [place for place in possible if stubs[place].column not in ("subgroup", "level")]
        if not possible:
            break
        sections.append(stubs.pop(min(possible, key=runs.__getitem__)))
    return sections, stubs


def _runs(keys: Sequence[Key]) -> int:
    """How many sections these keys would make. If one would have to begin twice, every row counts as its own."""
    paths = list(zip(*(key.labels for key in keys), strict=True))
    count = sum(1 for _ in groupby(paths))
    return count if count == len(set(paths)) else len(paths)

"""Warnings for the reader of a report, who has no code at hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from polars_psw._base.messages import Consequence, InGroup, Message, Name, Option, Part, Remedy, Word, count
from polars_psw._base.warning_log import Where
from polars_psw._methods.study.results import Reach
from polars_psw._methods.study.transcript import Caution
from polars_psw._present.labels import in_prose
from polars_psw._present.report.design_methods import listed
from polars_psw._present.words import Words

_MOST_LINES, _MOST_NAMES = 100, 12
_TOPICS = {
    "coefficients": "the coefficients of the score model",
    "effects": "the effect on {}",
    "means": "the groups' means",
    "subgroups": "the subgroups for {}",
    "regression": "the regression",
    "sensitivity": "the bounds for hidden confounding",
    "curves": "the curves",
    "hazards": "the hazard ratio",
    "risks": "the risks",
    "rmst": "the restricted means",
    "survival_subgroups": "the subgroups for the time to event",
}
_HEADINGS = {
    "beyond_follow_up": "A time lies beyond the follow-up",
    "dropout": "Weights cannot make up for all dropout",
    "dropout_by_group": "Dropout follows another pattern in each group",
    "failed_replicates": "Some replicates gave no estimate",
    "few_units": "Too few participants or clusters",
    "heavy_trim": "Trimming left out most participants",
    "imputation": "Imputed data sets were analysed as one sample",
    "indicator_confounder": "A confounder is often missing",
    "late_entry": "One group enters later",
    "learned_imbalance": "The weights leave imbalance",
    "matching_ignored": "The matching was ignored",
    "missing_outcome": "Some outcomes are missing",
    "negative_variance": "A variance came out negative",
    "no_censoring": "No one is censored",
    "no_events": "A group has no events",
    "no_fit": "Some results could not be found",
    "numbers_as_text": "Numbers were taken as categories",
    "outcome_model": "A regression could not estimate every term",
    "poor_overlap": "The groups overlap too little",
    "replicate_weights": "The replicate weights look wrong",
    "scores_not_refitted": "The scores were taken as known",
    "separation": "Some participants have no counterpart",
    "similar_labels": "Two categories are nearly the same",
    "thin_risk_set": "Few participants are at risk early on",
    "tied_knots": "A spline has fewer terms than asked",
    "tied_times": "Many events share a time",
    "unlike_distributions": "A covariate is balanced only on average",
}
# In place of the remedies that a message gives as code.
_ADVICE = {
    "dropout_by_group": "A model of dropout with interactions between group and covariates would lessen the bias.",
    "indicator_confounder": "Multiple imputation, or an analysis of the complete records, would lessen the bias.",
    "late_entry": "Balancing the time of entry too would lessen the bias.",
    "learned_imbalance": "Rebalancing the weights, or adding an outcome model, would lessen the bias.",
    "missing_outcome": "Table 1 and the balance describe all who were weighted, with or without an outcome.",
    "poor_overlap": "Overlap weights, or trimming the extreme scores, give a more reliable estimate.",
    "tied_times": "Efron's rule is the better one to report.",
    "unlike_distributions": "A more flexible term for it, or leaving out values that only one group has, would help.",
}
PLAIN_WORDS = {
    "row": "participant",
    "rows": "participants",
    "Rows": "Participants",
    "which": "who",  # of rows
    "is null": "cannot be given",
    "are null": "cannot be given",
    "|smd|": "standardised differences",
}


@dataclass(frozen=True, kw_only=True)
class Explained:
    """One kind of warning: a line for each case, and then what holds for them all."""

    lines: list[str]
    closing: str


def in_words(cautions: Sequence[Caution], words: Words, outcomes: Sequence[Reach]) -> dict[str, Explained]:
    """The warnings in plain words, grouped by code, under a heading for each."""
    found: dict[str, Explained] = {}
    for code in dict.fromkeys(caution.code for caution in cautions):
        cases = _cases([caution for caution in cautions if caution.code == code], words, outcomes)
        _, (_, *later) = cases[0]
        shared = [text for text in later if len(cases) > 1 and all(text in own for _, own in cases)]
        lines = [f"{place}: {' '.join(text for text in own if text not in shared)}" for place, own in cases]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"Likewise in {count(len(lines) - _MOST_LINES, 'more case')}."]
        closing = " ".join([*shared, _ADVICE.get(code, "")]).strip()
        found[_HEADINGS.get(code, code.replace("_", " ").capitalize())] = Explained(lines=lines, closing=closing)
    return found


def _cases(cautions: list[Caution], words: Words, outcomes: Sequence[Reach]) -> list[tuple[str, tuple[str, ...]]]:
    """The warnings' cases, each as a phrase for where it arose and the passages of its message.

    A finding that another repeats in the same place at greater length is left out.
    """
    by_place: dict[str, list[tuple[str, ...]]] = {}
    for caution in cautions:
        analyses = [_TOPICS[topic].format(listed(words, _about(caution, outcomes))) for topic in caution.topics]
        place = f"In {in_prose(analyses) or 'the weights, and so in every analysis'}"
        if subgroups := [where for where in caution.wheres if where.levels]:
            place += f", where {_where(subgroups, words)}"
        by_place.setdefault(place, []).append(_passages(caution.message, words))
    return [
        (place, own)
        for place, findings in by_place.items()
        for own in dict.fromkeys(findings)
        if not any(other != own and other[: len(own)] == own for other in findings)
    ]


def _about(caution: Caution, outcomes: Sequence[Reach]) -> list[str]:
    """The outcomes that a warning is about.

    They are those that its message names, and those whose own rows it is about. If it names none and is about all
    rows, it holds too for each outcome that has no fit of its own.
    """
    columns = caution.message.names("column")
    found = {reach.outcome for reach in outcomes if reach.outcome in columns}
    if not found and any(not where.known for where in caution.wheres):
        found = {reach.outcome for reach in outcomes if not reach.is_refitted}
    found.update(label for where in caution.wheres for label in where.known)
    labels = [reach.outcome for reach in outcomes]
    return [label for label in labels if label in found] or labels


def _where(subgroups: Sequence[Where], words: Words) -> str:
    """Subgroups as a phrase, such as "Sex is Female and Site is Leeds; or Sex is Male and Site is York"."""
    distinct = list(dict.fromkeys(where.levels for where in subgroups))
    shown = "; or ".join(
        " and ".join(f"{words.column(column)} is {words.level(column, value)}" for column, value in levels)
        for levels in distinct[:_MOST_NAMES]
    )
    rest = len(distinct) - _MOST_NAMES
    return f"{shown}; and in {count(rest, 'more subgroup')}" if rest > 0 else shown


def _passages(message: Message, words: Words) -> tuple[str, ...]:
    """The message's finding, and then each of its consequences."""
    passages = []
    for is_consequence, parts in groupby(message.parts, lambda part: isinstance(part, Consequence)):
        texts = [_spelled(part, words) for part in parts]
        passages += texts if is_consequence else ["".join(texts)]
    return tuple(filter(None, map(str.strip, passages)))


def _spelled(part: Part, words: Words) -> str:
    """A part of a message in plain words, with labels for names, and with no remedy."""
    match part:
        case Remedy():
            return ""
        case Message():
            return "".join(_spelled(inner, words) for inner in part.parts)
        case Name():
            return f"“{_label(part, words)}”"
        case InGroup():
            return f"in group {_spelled(part.group, words)}"
        case Word():
            return PLAIN_WORDS[part.text]
        case Option():
            name = part.name.rpartition(".")[2].replace("_", " ")
            if not part.has_value or part.value is ...:
                return name
            return f"the {name} “{part.value}”" if isinstance(part.value, str) else f"the {name} {part.value}"
    return str(part)


def _label(name: Name, words: Words) -> str:
    match name.kind:
        case "column":
            return words.column(str(name.value))
        case "term":
            return words.term(str(name.value))
        case "estimand":
            return words.estimand(str(name.value))
        case "group":
            return words.group(name.value)
    return str(name.value)

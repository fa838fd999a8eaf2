"""Display labels for names: the user's own, or else plain words.

Everything here gives plain text. Whoever writes it into a page, a chart or a document must escape it.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from polars_psw._data.encoding.fitted_terms import MISSING, level_name
from polars_psw._run.facts import DesignFacts

_ESTIMANDS = {
    "unweighted": "Unweighted",
    "unmatched": "Before matching",
    "ato": "Overlap weights",
    "ate": "Inverse probability weights",
    "att": "Weighted to the treated",
    "atc": "Weighted to the controls",
    "atm": "Matching weights",
    "aten": "Entropy weights",
    "population": "Weighted to the population",
}
_SCALES = {
    "difference": "Difference in means",
    "ratio": "Ratio of means",
    "odds_ratio": "Odds ratio",
    "hazard_ratio": "Hazard ratio",
}
_SCALES_OF_RISKS = {"difference": "Risk difference", "ratio": "Risk ratio"}
IN_RESTRICTED_MEANS = {"difference": "Difference in restricted means", "ratio": "Ratio of restricted means"}
_CUT = re.compile(r"(.+)\[(trimmed|clipped) (\d[\d.]*(?:e-\d+)?)\]", re.DOTALL)
_FOCAL = re.compile(r"focal\[(.*)\]", re.DOTALL)
_POWER = re.compile(r"(.+)\^(\d+)", re.DOTALL)
_SPLINE = re.compile(r"spline\((.+)\)\[(\d+)\]", re.DOTALL)
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True, kw_only=True)
class Words:
    """The display labels for one design's names.

    A key of `labels` is a column, `column=level`, a term, an estimand or a scale.

    >>> words = Words(labels={"bmi": "Body mass index", "sex=F": "Women", "z=1": "Smokers"}, treatment="z")
    >>> from dataclasses import replace
    >>> words = replace(words, columns=["sex"])
    >>> words.term("sex=F:bmi"), words.term("code=ICD:C50")
    ('sex: Women × Body mass index', 'code: ICD:C50')
    >>> [words.term(term) for term in ("bmi^2", "spline(bmi)[1]", "bmi:sex=F", "sex=M", "bmi=<missing>")]
    ['Body mass index²', 'Body mass index, spline 1', 'Body mass index × sex: Women', 'sex: M', \
'Body mass index: Missing']
    >>> words.group(1), words.group(0), words.estimand("ate[trimmed 0.1]"), words.scale("ratio", risks=True)
    ('Smokers', '0', 'Inverse probability weights, trimmed at 0.1', 'Risk ratio')
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    treatment: str | None = None  # its column, if that is known
    columns: Collection[str] = ()  # those that terms may be made of, beside any that have labels
    matched: bool = False  # whether the rows are a matched sample

    @classmethod
    def of(cls, facts: DesignFacts) -> "Words":
        """The labels of the design that has these facts."""
        columns = {*facts.scores.covariates, *facts.rebalanced_on}
        return cls(labels=facts.labels, treatment=facts.treatment, columns=columns, matched=facts.matching is not None)

    def column(self, name: str) -> str:
        """The label of a covariate, an outcome or any other column."""
        return self.labels.get(name, name)

    def level(self, column: str, value: Any) -> str:
        """The label of one level of a column, without the column's own name. The value may already be text."""
        name = level_name(value)
        spellings = (f"{column}={name}", f"{column}={value}")  # True is "true" in a term, and "True" as people type it
        return next((self.labels[key] for key in spellings if key in self.labels), _plain_level(name))

    def group(self, value: Any) -> str:
        """The label of a group, which is one level of the treatment."""
        return self.level("group" if self.treatment is None else self.treatment, value)

    def term(self, name: str) -> str:
        """The label of a term, given its name in `balance` and `regress`."""
        column, is_level, level = name.partition("=")
        if name in self.labels and not is_level:
            return self.labels[name]
        if len(parts := self._factors(name)) > 1:
            return self.labels.get(name) or " × ".join(map(self.term, parts))
        if is_level and column and level and column[-1] not in " <>!" and level[0] not in " =":  # not a comparison
            return f"{self.column(column)}: {self.level(column, level)}"
        if found := _POWER.fullmatch(name):
            return self.column(found[1]) + found[2].translate(_SUPERSCRIPTS)
        if found := _SPLINE.fullmatch(name):
            return f"{self.column(found[1])}, spline {found[2]}"
        return self.labels.get(name, name)

    def _factors(self, term: str) -> list[str]:
        """The parts of a product. A level or a name may hold a colon too, so each must begin with a known column."""
        parts: list[str] = []
        for piece in term.split(":"):
            column = column_of(piece)
            if not parts or column in self.columns or column in self.labels:
                parts.append(piece)
            else:
                parts[-1] += f":{piece}"
        return [term] if term in self.columns else parts

    def estimand(self, name: str) -> str:
        """The label of an estimand's weighting. One that the user named keeps that name."""
        if name in self.labels:
            return self.labels[name]
        if name == "unweighted" and self.matched:
            return "After matching"
        if found := _CUT.fullmatch(name):
            return f"{self.estimand(found[1])}, {found[2]} at {found[3]}"
        if found := _FOCAL.fullmatch(name):
            return f"Weighted to {self.group(found[1])}"
        return _ESTIMANDS.get(name, name)

    def scale(self, name: str, *, risks: bool = False) -> str:
        """The label of a scale of effect. `risks` says that the means are those of a 0/1 outcome."""
        plain = _SCALES | _SCALES_OF_RISKS if risks else _SCALES
        return self.labels.get(name, plain.get(name, name))


def column_of(term: str) -> str:
    """The column that a term is made of, if it is no product.

    >>> [column_of(term) for term in ("age^2", "spline(age)[1]", "sex=F")]
    ['age', 'age', 'sex']
    """
    found = _POWER.fullmatch(term) or _SPLINE.fullmatch(term)
    return found[1] if found else term.partition("=")[0]


def without_cuts(estimand: str) -> tuple[str, list[tuple[str, float]]]:
    """The name of the estimand that was trimmed or clipped, and each such cut in turn.

    >>> without_cuts("att[clipped 0.05]")
    ('att', [('clipped', 0.05)])
    """
    if found := _CUT.fullmatch(estimand):
        name, cuts = without_cuts(found[1])
        return name, [*cuts, (found[2], float(found[3]))]
    return estimand, []


def _plain_level(name: str) -> str:
    return "Missing" if name == MISSING else name

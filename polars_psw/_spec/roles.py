"""What each column is for: a design's arguments, checked against the schema without reading a row."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, InPython, Message, Option, Part, listing
from polars_psw._base.names import PRIVATE
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import Column, Given
from polars_psw._spec.options import DesignOptions, Learner, MatchOptions, Survey
from polars_psw._spec.terms import TermSpec, columns_of, expand, joined_terms

MATCH_ID, MATCH_WEIGHT, MATCH_UNIT = "match_id", "match_weight", "match_unit"
# What mice, Stata's mi and ice, SAS and SPSS call the number of an imputed data set, and what our manual does.
_SET_NAMES = (".imp", "x.imp", "_imp", "_mi_m", "x_mi_m", "_mj", "_imputation_", "imputation_", "imputation")


@dataclass(frozen=True, eq=False, kw_only=True)
class Roles:
    """A design's arguments, with each column resolved."""

    catalogue: Catalogue
    treatment: Column
    treated: Any
    groups: list[Any] | None
    terms: list[TermSpec]
    subset: Column | None
    by: list[Column]
    missing: str
    model: str | Learner  # the name of a family, unless it is a learner
    scores: list[Column]
    trim: float | str | None
    base: Column | None
    frequency: Column | None
    imputation: Column | None
    survey: Survey | None
    weight: Column | None
    replicates: list[Column]
    strata: Column | None
    psu: Column | None  # or the cluster
    fpc: Column | None
    reserved: frozenset[str]  # what selectors skip
    outcomes: frozenset[str]  # those of them that are outcomes
    labels: dict[str, str]  # the words for names, in charts and the report
    crossed: Column | None = None  # a second way of clustering
    unit: Column | None = None  # numbers the distinct rows, if matching with replacement has repeated some
    unused_match_weight: Column | None = None  # a matching's weights, if the frame has them and the design does not
    rebalancing: list[TermSpec] | None = None  # the terms on which the weights are rebalanced, if they are

    @property
    def group_count(self) -> int:
        """The number of groups, which is known before any row is read."""
        return len(self.groups) if self.groups else 2

    @property
    def keys(self) -> list[Column]:
        """The columns whose values say which fit a row belongs to."""
        return list(dict.fromkeys([*self.by, *_present(self.imputation)]))

    @property
    def covariates(self) -> list[Column]:
        """The columns that the terms read."""
        return columns_of(self.terms)

    @property
    def balanced_terms(self) -> list[TermSpec]:
        """The terms of the balance table: the model's, and any others on which the weights are rebalanced."""
        return self.terms if self.rebalancing is None else joined_terms(self.terms, self.rebalancing)

    @property
    def rebalancing_columns(self) -> list[Column]:
        """The columns that the rebalancing reads and the model does not."""
        if self.rebalancing is None:
            return []
        own = set(self.covariates)
        return [column for column in columns_of(self.rebalancing) if column not in own]

    @property
    def weights(self) -> list[Column]:
        """The sampling weight and the base weight, where given."""
        return _present(self.weight, self.base)

    @property
    def structure(self) -> list[Column]:
        """The columns of the sampling design."""
        return list(dict.fromkeys(_present(self.strata, self.psu, self.crossed, self.fpc)))

    @property
    def values(self) -> list[Column]:
        """The columns that `missing` governs."""
        return list(dict.fromkeys([self.treatment, *self.covariates, *self.scores, *self.by]))

    @property
    def core(self) -> list[Column]:
        """The columns that every run reads, whatever its request."""
        others = _present(self.subset, self.frequency, self.imputation, self.unit, self.unused_match_weight)
        return list(dict.fromkeys([*self.values, *self.weights, *self.structure, *others]))

    def other_terms(self, covariates: object, outcomes: Collection[str] = ()) -> list[TermSpec]:
        """The terms of a call's own covariates. Selectors skip the design's roles and these outcomes."""
        return expand(self.catalogue, covariates, self.reserved | set(outcomes))

    def outcome(self, given: Given, role: Part, terms: Sequence[TermSpec] = ()) -> Column:
        """Resolve an outcome or a time to a numeric column, and raise if it is also a covariate.

        `terms` are those of any other model in the call, whose columns count as covariates too.
        """
        self.refuse_covariate(given, role, terms)
        return self.catalogue.outcome(given, role)

    def refuse_covariate(self, given: Given, role: Part, terms: Sequence[TermSpec] = ()) -> None:
        """Raise if a column that is to be compared is also adjusted for."""
        used = {root for column in columns_of([*self.balanced_terms, *terms]) for root in column.given.roots}
        if given.roots and given.roots <= used:
            raise DataError(
                check.subject(role),
                f" cannot also be a covariate, but the covariates use {listing(sorted(given.roots))}, and balancing "
                "that would remove the effect. Take it out",
                InPython("; from a selector, with `- cs.by_name(...)`"),
                ".",
                code="bad_argument",
            )


def _present(*columns: Column | None) -> list[Column]:
    return [column for column in columns if column is not None]


def refuse_frequency(roles: Roles, reason: str) -> None:
    """Raise if the design has counts, for a step that must treat each copy of a row in its own way."""
    if roles.frequency is not None:
        label = roles.frequency.label
        repeat = InPython(
            f", as frame.select(pl.exclude({label!r}).gather(pl.int_range(pl.len()).repeat_by({label!r})"
            ".explode().drop_nulls()))"
        )
        finding = Message(reason, ", so it cannot be combined with ", Option("frequency"), ". ")
        raise DataError(finding, "Give the repeated rows themselves", repeat, ".", code="unsupported")


def set_names(schema: pl.Schema) -> list[str]:
    """The columns that, by their names, number imputed data sets."""
    return [name for name, dtype in schema.items() if name.lower() in _SET_NAMES and not dtype.is_nested()]


def set_numbers(roles: Roles) -> list[Column]:
    """The columns whose names mark them as imputation numbers, and that the design neither pools over nor splits by."""
    if roles.imputation is not None:
        return []
    apart = {root for column in [*roles.by, roles.treatment] for root in column.given.roots}
    catalogue = roles.catalogue
    names = [name for name in set_names(catalogue.schema) if name not in apart]
    return [catalogue.labels(catalogue.one(name, "imputation"), "imputation") for name in names]


def match_columns(names: Collection[str]) -> list[str]:
    """The names of the columns that matching adds, given the column names of a frame."""
    return [MATCH_ID, MATCH_WEIGHT, MATCH_UNIT] if MATCH_ID in names else [MATCH_ID, MATCH_WEIGHT]


def assign(
    catalogue: Catalogue,
    treatment: object,
    covariates: object,
    options: DesignOptions,
    outcomes: object = None,
    skip: Collection[str] = (),
) -> Roles:
    """Check a design's arguments and resolve its columns. Selectors skip `outcomes`, and the names in `skip`."""
    _refuse_unknown(options)

    def numbers(spec: object, role: Part) -> list[Column]:
        return [catalogue.number(given, role) for given in catalogue.many(spec, role)]

    def number(spec: object, role: Part) -> Column | None:
        return None if spec is None else catalogue.number(catalogue.one(spec, role), role)

    def unit(spec: object, role: Part) -> Column | None:
        return None if spec is None else catalogue.unit(spec, role)

    survey = _survey(options)
    z = catalogue.labels(catalogue.one(treatment, "The treatment"), "The treatment")
    by = [catalogue.labels(given, "by") for given in catalogue.many(options.get("by"), "by")]
    imputation = _imputation(catalogue, options.get("imputation"), by)
    scores = numbers(options.get("score"), "score")
    base = number(options.get("base_weight"), "base_weight")
    frequency = number(options.get("frequency"), "frequency")
    weight = number(survey and survey.weight, "The survey weight")
    replicates = [c for c in numbers(survey and survey.replicates, "survey.replicates") if c is not weight]
    cluster = check.frozen(options.get("cluster"))
    strata = unit(survey and survey.strata, "survey.strata")
    psu = unit(survey and survey.psu, "survey.psu") or unit(cluster, "cluster")
    fpc = number(survey and survey.fpc, "survey.fpc")
    subset = _subset(catalogue, options.get("subset"))
    if survey and survey.replicates is not None:
        _check_replicates(survey, replicates)

    # A column that merely goes into a cluster, a subgroup or a change from baseline may still be a confounder.
    units = [survey and survey.strata, survey and survey.psu, cluster]
    identifiers = [given for spec in units for given in catalogue.many(spec, "cluster")]
    identifiers += [column.given for column in _present(*by, imputation, fpc)]
    reserved = {root for column in [z, *scores, *replicates, *_present(base, weight)] for root in column.given.roots}
    reserved |= {given.name for given in identifiers if given.name}
    reserved |= frequency.given.roots if frequency else set()
    reserved |= {*match_columns(catalogue.schema), *skip}
    reserved |= {name for name in catalogue.schema if name.startswith(PRIVATE)}
    roots = [given.roots for given in catalogue.many(outcomes, "An outcome", reserved)]
    measured = {root for found in roots if len(found) == 1 for root in found} - reserved
    reserved |= measured
    terms = expand(catalogue, covariates, reserved)
    _check_covariates(covariates, terms, z, scores)

    groups = _groups(options)
    weighted_by = {root for column in _present(base, weight) for root in column.given.roots}
    return Roles(
        catalogue=catalogue,
        treatment=z,
        treated=options.get("treated"),
        groups=groups,
        terms=terms,
        subset=subset,
        by=by,
        model=_model(options, len(groups) if groups else 2, scores),
        scores=scores,
        trim=_trim(options.get("trim")),
        missing=check.choice("missing", options.get("missing", "error"), ("error", "drop", "indicator")),
        base=base,
        frequency=frequency,
        imputation=imputation,
        survey=survey,
        weight=weight,
        replicates=replicates,
        strata=strata,
        psu=psu,
        fpc=fpc,
        reserved=frozenset(reserved),
        outcomes=frozenset(measured),
        labels=check.labels(options.get("labels")),
        unit=_from_matching(catalogue, MATCH_UNIT),
        unused_match_weight=None if MATCH_WEIGHT in weighted_by else _from_matching(catalogue, MATCH_WEIGHT),
    )


def _refuse_unknown(options: DesignOptions) -> None:
    unknown = sorted(set(options) - set(DesignOptions.__annotations__))
    if unknown:
        closest = [difflib.get_close_matches(name, MatchOptions.__annotations__, 1) for name in unknown]
        near = [name for names in closest for name in names if name not in unknown]
        raise TypeError(f"unknown option {listing(unknown)}" + (f"; did you mean {listing(near)}?" if near else ""))


def _from_matching(catalogue: Catalogue, name: str) -> Column | None:
    """A column that `match` added, if the frame has it."""
    if name not in match_columns(catalogue.schema) or name not in catalogue.schema:
        return None
    given = catalogue.one(name, "A matching's column")
    if not given.dtype.is_numeric():
        return None
    return catalogue.labels(given, name) if name == MATCH_UNIT else catalogue.number(given, name)


def _imputation(catalogue: Catalogue, spec: object, by: list[Column]) -> Column | None:
    if spec is None:
        return None
    column = catalogue.labels(catalogue.one(spec, "imputation"), "imputation")
    if column in by:
        clash = Message(Option("imputation"), f" pools the sets of {column.label!r}, and ", Option("by"))
        raise DataError(clash, " keeps them apart. Give it as only one of the two.", code="bad_argument")
    return column


def _subset(catalogue: Catalogue, spec: object) -> Column | None:
    if spec is None:
        return None
    subset = catalogue.labels(catalogue.one(spec, "subset"), "subset")
    if subset.given.dtype != pl.Boolean:
        finding = f" must be a Boolean expression, but {subset.label!r} is {subset.given.dtype}."
        raise DataError(Option("subset"), finding, code="column_type")
    return subset


def _check_covariates(covariates: object, terms: list[TermSpec], z: Column, scores: list[Column]) -> None:
    if any(column.given.expr.meta.eq(z.given.expr) for column in columns_of(terms)):
        rule = f"The treatment {z.label!r} cannot also be a covariate. Take it out of the covariates."
        raise DataError(rule, code="bad_argument")
    if covariates is None and not scores:
        need = Message("A design needs ", Option("covariates"), " to fit the scores on, or ", Option("score", ...))
        none = Option("covariates", [])
        raise DataError(
            need, " with scores made elsewhere. To adjust for nothing, give ", none, ".", code="bad_argument"
        )


def _trim(trim: object) -> float | str | None:
    if isinstance(trim, str):
        return check.choice(Message(Option("trim"), ", if not a number,"), trim, ["optimal"])
    return None if trim is None else check.between("trim", trim, 0, 0.5)


def _survey(options: DesignOptions) -> Survey | None:
    survey = options.get("survey")
    if survey is None:
        return None
    if not isinstance(survey, Survey):
        raise DataError(
            f"survey must be a psw.Survey, such as psw.Survey('weight'); got {survey!r}.", code="bad_argument"
        )
    given = [name for name in ("psu", "strata", "fpc", "replicates") if getattr(survey, name) is not None]
    if given and options.get("cluster") is not None:
        cluster = Option("cluster")
        clash = Message(cluster, " cannot be combined with a survey's ", Option(f"survey.{given[0]}"))
        remedy = Message("Leave ", cluster, " out, or give it as the survey's ", Option("survey.psu"), ".")
        raise DataError(clash, ", which already sets the variance. ", remedy, code="bad_argument")
    return survey


def _check_replicates(survey: Survey, replicates: list[Column]) -> None:
    if len(replicates) < 2:
        finding = f" must be two or more columns; got {len(replicates)}."
        raise DataError(Option("survey.replicates"), finding, code="bad_argument")
    scales = check.several(survey.scale)
    if len(scales) > 1 and len(scales) != len(replicates):
        finding = f" must be one number, or one for each of {len(replicates)} replicates; got {len(scales)}."
        raise DataError(Option("survey.scale"), finding, code="bad_argument")


def _groups(options: DesignOptions) -> list[Any] | None:
    treated, given = options.get("treated"), options.get("groups")
    if isinstance(treated, pl.Expr | pl.Series | list | tuple | set):
        finding = f" must be one value of the treatment; got {treated!r}. To pool values, recode them."
        raise DataError(Option("treated"), finding, code="bad_argument")
    if given is None:
        return None
    groups = check.several(given)
    plain = not any(group is None or isinstance(group, list | tuple | set | pl.Expr) for group in groups)
    if isinstance(given, set) or not plain or len(groups) < 2 or len(set(groups)) < len(groups):
        finding = f" must list two or more different values, reference first; got {given!r}."
        raise DataError(Option("groups"), finding, code="bad_argument")
    if treated is not None and (len(groups) > 2 or treated != groups[1]):
        clash = Message(Option("treated", treated), " conflicts with ", Option("groups", groups), ". ")
        remedy = Message("Give ", Option("groups"), " alone, reference first; to target one of three or more, use ")
        focal = Message(Function("focal", "group"), " in ", Option("estimand"), ".")
        raise DataError(clash, remedy, focal, code="bad_argument")
    return groups


def _model(options: DesignOptions, groups: int, scores: list[Column]) -> str | Learner:
    model = options.get("model", "logit")
    if scores and model != "logit":
        clash = Message("Nothing is fitted when ", Option("score", ...), " is given, so ", Option("model", model))
        raise DataError(clash, " has no effect. Leave one out.", code="bad_argument")
    if scores and len(scores) != (groups if groups > 2 else 1):
        wanted = "one column, the treated group's" if groups == 2 else f"{groups} columns, in the order of the groups"
        finding = f" must be {wanted}; got {listing(column.label for column in scores)}."
        raise DataError(Option("score"), finding, code="bad_argument")
    if isinstance(model, Learner):
        return model
    option = Message(Option("model"), InPython(", if not a psw.Learner,"))
    check.choice(option, model, ("logit", "probit", "nested_logit"))
    if groups == 2:
        return "probit" if model == "probit" else "logit"
    if model == "probit":
        clash = Message(Option("model", "probit"), " is for two groups, and ", Option("groups"), f" lists {groups}.")
        raise DataError(clash, ' Use "logit" or "nested_logit".', code="unsupported")
    return "multinomial" if model == "logit" else model

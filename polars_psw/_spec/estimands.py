"""Estimands: the names that users give, and the tilts that they stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, InPython, Message, Option, joined, listing
from polars_psw._base.names import PRIVATE
from polars_psw._spec import tilts
from polars_psw._spec.columns import Column, IntoColumn, reading
from polars_psw._spec.expressions import is_by_row, selected
from polars_psw._spec.population import POPULATION, Population, known_means
from polars_psw._spec.roles import Roles

Finder: TypeAlias = Callable[[Any], int]  # from a group's label to its code


class Estimand:
    """A target population of your own, defined by a tilting function h of the propensity score e.

    h says how much each row counts in that population. A treated row gets the weight h/e, and a control h/(1 − e).

    Parameters
    ----------
    name
        What the results call it.
    tilt
        A function from the score, as a Polars expression, to an expression for h. With three or more groups it gets a
        list of scores, reference first. It may use other columns, must work row by row, and must give finite values
        that are not negative.

    Examples
    --------
    The overlap population, among those aged 50 or more:

    >>> older = psw.Estimand("older", lambda e: e * (1 - e) * (pl.col("age") >= 50))
    >>> psw.Design(people, "smoker", ["age", "sex"]).wate("spend", older)["estimand"].item()
    'older'
    """

    def __init__(self, name: str, tilt: Callable[[Any], pl.Expr]) -> None:
        if not callable(tilt):
            raise DataError(
                f"tilt must be a function of the score, such as lambda e: e * (1 - e); got {tilt!r}.",
                code="bad_argument",
            )
        self._name = check.text("An estimand's name", name)
        self._function = tilt

    @property
    def name(self) -> str:
        """What the results call this estimand.

        Examples
        --------
        >>> psw.trimmed(0.1).name
        'ate[trimmed 0.1]'
        """
        return self._name

    @property
    def tilt(self) -> Callable[[Any], pl.Expr]:
        """The function from the score, as a Polars expression, to the expression for h.

        Examples
        --------
        >>> h = psw.trimmed(0.1).tilt(pl.col("e"))
        >>> pl.DataFrame({"e": [0.05, 0.5]}).select(h).to_series().to_list()
        [0.0, 1.0]
        """
        return self._function

    def __repr__(self) -> str:
        return f"Estimand({self.name!r})"

    def _bind(self, groups: int, find: Finder) -> tilts.Tilt:
        return tilts.Custom(self._function)


IntoEstimand: TypeAlias = str | Estimand
IntoEstimands: TypeAlias = IntoEstimand | Sequence[IntoEstimand]


class _Known(Estimand):
    """An estimand whose tilt is in our own table. `bind` gives that tilt once the groups are known."""

    def __init__(
        self,
        name: str,
        bind: Callable[[int, Finder], tilts.Tilt],
        base: Estimand | None = None,
        population: Population | None = None,
    ) -> None:
        def tilt(e: Any) -> Any:
            _refuse_population(self)
            scores = e if isinstance(e, list) else [1 - e, e]
            return bind(len(scores), binary_code).h(scores, tilts.Expressions())

        super().__init__(name, tilt)
        self._binder = bind
        self.base = base
        self.population = population or population_of(base)

    def _bind(self, groups: int, find: Finder) -> tilts.Tilt:
        return self._binder(groups, find)


def population_of(estimand: Estimand | None) -> Population | None:
    """The other population to which an estimand's weights are rebalanced, if there is one."""
    return estimand.population if isinstance(estimand, _Known) else None


def _refuse_population(estimand: Estimand) -> None:
    if population_of(estimand) is not None:
        raise DataError(
            f"The weights of {estimand.name!r} are fitted to all rows together, so no function of a score gives them. "
            "Ask a design for them, with design.weights(estimand).",
            code="unsupported",
        )


def binary_code(group: Any) -> int:
    """The code of a group where the groups are 0 and 1."""
    if group not in (0, 1):
        raise DataError(
            f'Here the groups are 0 and 1, so psw.focal({group!r}) names neither. Use "att" or "atc".',
            code="bad_argument",
        )
    return int(group)


def _one_of_two(name: str, group: int) -> _Known:
    def bind(groups: int, _: Finder) -> tilts.Tilt:
        if groups > 2:
            how = Message(Function("focal", "group"), " in ", Option("estimand"))
            raise DataError(
                f"{name!r} is for two groups, and there are {groups}. Name one, as ", how, ".", code="bad_argument"
            )
        return tilts.Focal(group)

    return _Known(name, bind)


def _plain(name: str, tilt: tilts.Tilt) -> _Known:
    return _Known(name, lambda *_: tilt)


_NAMES = {
    alias: estimand
    for estimand, aliases in [
        (_plain("ato", tilts.Overlap()), ["overlap"]),
        (_plain("ate", tilts.Combined()), ["ipw", "ht"]),
        (_one_of_two("att", 1), ["treated"]),
        (_one_of_two("atc", 0), ["control"]),
        (_plain("atm", tilts.Matching()), ["matching"]),
        (_plain("aten", tilts.Entropy()), ["entropy"]),
        (_plain("unweighted", tilts.Unweighted()), []),
    ]
    for alias in [estimand.name, *aliases]
}
UNWEIGHTED = _NAMES["unweighted"]
# No estimand, but a Tudor design's rows before matching, which some tables take in place of one.
UNMATCHED = "unmatched"
_ALPHA = "alpha"


def trimmed(alpha: float, estimand: IntoEstimand = "ate") -> Estimand:
    """Make an estimand that gives no weight to rows with extreme propensity scores.

    Unlike a design's `trim`, it does not fit the scores again on the rows that remain.

    Parameters
    ----------
    alpha
        A number between 0 and 0.5. Rows keep their weight if their score is above `alpha` and below 1 − `alpha`. With
        three or more groups, every group's score must be above `alpha`.
    estimand
        The estimand whose weights those rows keep.

    Returns
    -------
    Estimand
        An estimand to pass to any method of a design.

    Examples
    --------
    >>> psw.Design(people, "smoker", ["age", "sex"]).wate("spend", psw.trimmed(0.1))["estimand"].item()
    'ate[trimmed 0.1]'
    """
    alpha = check.between(_ALPHA, alpha, 0, 0.5)
    base = one(estimand)
    return _Known(f"{base.name}[trimmed {alpha!r}]", lambda *to: tilts.Trimmed(base._bind(*to), alpha), base)


def clipped(alpha: float, estimand: IntoEstimand = "ate") -> Estimand:
    """Make an estimand whose weights are bounded, by moving extreme propensity scores inwards.

    Every row stays in the analysis, at the price of some balance.

    Parameters
    ----------
    alpha
        A number between 0 and 0.5. A score below `alpha` is raised to it, and one above 1 − `alpha` is lowered to that.
    estimand
        The estimand whose weights are made from those scores.

    Returns
    -------
    Estimand
        An estimand to pass to any method of a design.

    Examples
    --------
    >>> weighted = psw.Design(people, "smoker", ["age", "sex", "income"]).weights(psw.clipped(0.1))
    >>> weighted["balancing_weight"].max()
    10.0
    """
    alpha = check.between(_ALPHA, alpha, 0, 0.5)
    base = one(estimand)
    if base is UNWEIGHTED:
        raise DataError(
            "The estimand 'unweighted' uses no score, so there is none to clip. Choose another.", code="bad_argument"
        )
    return _Known(f"{base.name}[clipped {alpha!r}]", lambda *to: tilts.Clipped(base._bind(*to), alpha), base)


def focal(group: Any) -> Estimand:
    """Make the estimand whose target population is one of the groups.

    It does for any number of groups what `"att"` and `"atc"` do for two.

    Parameters
    ----------
    group
        That group's value in the treatment column.

    Returns
    -------
    Estimand
        An estimand to pass to any method of a design.

    Examples
    --------
    >>> design = psw.Design(people, "activity", ["age", "sex"], groups=["low", "medium", "high"])
    >>> design.wate("spend", psw.focal("high")).select("estimand", "group").rows()
    [('focal[high]', 'medium'), ('focal[high]', 'high')]
    """
    if group is None or isinstance(group, pl.Expr | list | tuple):
        raise DataError(f"focal takes one group's label; got {group!r}.", code="bad_argument")
    return _Known(f"focal[{group}]", lambda _, find: tilts.Focal(find(group)))


def population(target: Any, *, weight: IntoColumn | None = None, name: str = "population") -> Estimand:
    """Make an estimand whose target population lies outside the study, such as that of a census or a trial.

    It starts from the `"ate"` weights, and moves them as little as it can until each group has that population's means.
    The effect carries over only if those terms hold everything that changes the effect and differs between the two
    populations.

    Parameters
    ----------
    target
        A mapping from terms, named as in the balance table, to their known means. Or a frame of the population's
        members that has the design's covariates; the standard errors then count its sampling error too.
    weight
        The column of sampling weights, if `target` is a frame that has them.
    name
        What the results call it.

    Returns
    -------
    Estimand
        An estimand to pass to any method of a design.

    Examples
    --------
    >>> older = psw.population({"age": 55, "sex=female": 0.6})
    >>> table = psw.Design(people, "smoker", ["age", "sex"]).balance(older)
    >>> round(table.filter(estimand="population", term="age")["mean"].item(), 6)
    55.0
    """
    if isinstance(target, Mapping):
        if weight is not None:
            finding = " takes a weight only with a frame, and these are means. Leave it out."
            raise DataError(POPULATION, finding, code="bad_argument")
        given = Population(means=known_means(target))
    elif isinstance(target, pl.LazyFrame) or hasattr(target, "columns"):
        given = Population(frame=target.clone() if isinstance(target, pl.DataFrame) else target, weight=weight)
    else:
        finding = f" takes a mapping from terms to means, or a frame; got {type(target).__name__}."
        raise DataError(POPULATION, finding, " To read a file, use psw.scan(path).", code="bad_argument")
    return _Known(name, lambda *_: tilts.Combined(), population=given)


def one(estimand: object) -> Estimand:
    """Resolve an estimand's name or alias to an `Estimand`. An `Estimand` is returned as it is."""
    if isinstance(estimand, Estimand):
        return estimand
    if isinstance(estimand, str) and estimand.lower() in _NAMES:
        return _NAMES[estimand.lower()]
    if isinstance(estimand, str) and estimand.lower() == UNMATCHED:
        finding = f"{UNMATCHED!r} is for the balance table, Table 1 and the Love plot of a Tudor design. "
        raise DataError(finding, "For a design's own rows with no weights, use 'unweighted'.", code="bad_argument")
    kinds = Message(
        InPython("a psw.Estimand, "),
        joined(", ", [Function("trimmed", "alpha"), Function("clipped", "alpha"), Function("focal", "group")]),
        " or one of",
    )
    raise DataError(
        Option("estimand"), " must be ", kinds, f" {listing(_NAMES, 20)}; got {estimand!r}.", code="bad_argument"
    )


def several(estimands: object) -> list[Estimand]:
    """One or more estimands, each once, in the order given."""
    found: dict[str, Estimand] = {}
    for estimand in map(one, check.several(estimands)):
        first = found.setdefault(estimand.name, estimand)
        if custom_part(first) is not custom_part(estimand) or population_of(first) is not population_of(estimand):
            raise DataError(f"Two different estimands are named {estimand.name!r}. Rename one.", code="bad_argument")
    if not found:
        raise DataError('Give at least one estimand, such as "ato".', code="bad_argument")
    return list(found.values())


def uses_no_score(estimand: Estimand | None) -> bool:
    """Whether the estimand is "unweighted", or is derived from it."""
    return estimand is UNWEIGHTED or (isinstance(estimand, _Known) and uses_no_score(estimand.base))


def custom_part(estimand: Estimand | None) -> Estimand | None:
    """The user's own estimand that this one is, or is made from; None if it is all from our table."""
    return custom_part(estimand.base) if isinstance(estimand, _Known) else estimand


def finder(labels: Sequence[Any], codes: dict[Any, int] | None = None) -> Finder:
    """The function from a group's label to its code. `codes` may list other spellings too."""

    def find(group: Any) -> int:
        known = codes or {label: code for code, label in enumerate(labels)}
        if group not in known:
            finding = f"({group!r}) names no group; the groups are {listing(labels)}. Give one of them."
            raise DataError(Function("focal"), finding, code="bad_argument")
        return known[group]

    return find


def bind(estimand: Estimand, groups: int, find: Finder = binary_code) -> tilts.Tilt:
    """An estimand's tilt, for this many groups. One whose weights are more than a tilt is refused."""
    _refuse_population(estimand)
    return estimand._bind(groups, find)


@dataclass(frozen=True, eq=False)
class Target:
    """An estimand bound to the groups of a design."""

    name: str
    tilt: tilts.Tilt
    is_rebalanced: bool = False
    custom: Estimand | None = None  # as `custom_part` gives it
    population: Population | None = None

    @classmethod
    def of(cls, estimand: Estimand, roles: Roles, find: Finder) -> "Target":
        """Bind an estimand to a design whose groups have been found."""
        tilt, other = estimand._bind(roles.group_count, find), population_of(estimand)
        return cls(estimand.name, tilt, is_rebalanced(estimand, roles), custom_part(estimand), other)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"custom": None, "population": None}  # a worker needs no population's rows


def is_rebalanced(estimand: Estimand, roles: Roles) -> bool:
    """Whether the design moves this estimand's weights after the scores have given them."""
    return population_of(estimand) is not None or (roles.rebalancing is not None and estimand is not UNWEIGHTED)


def columns_used(estimands: Sequence[Estimand], roles: Roles) -> list[Column]:
    """Check estimands against a design, and list the frame's columns that their tilts read."""
    catalogue, groups = roles.catalogue, roles.groups
    scores = [f"{PRIVATE}e{j}" for j in range(len(groups) if groups else 2)]
    names: dict[str, str] = {}
    for estimand in estimands:
        estimand._bind(len(scores), finder(groups) if groups else lambda _: 0)
        if (other := population_of(estimand)) is not None:
            other.check_names(roles.balanced_terms)
        if (custom := custom_part(estimand)) is not None:
            names |= dict.fromkeys(tilt_columns(custom, scores, catalogue.schema), f"The tilt of {custom.name!r}")
    return [catalogue.verbatim(name, role) for name, role in names.items()]


def tilt_columns(custom: Estimand, scores: list[str], schema: pl.Schema) -> list[str]:
    """Check a user's tilt on the score columns `scores`, and list the other columns that it reads."""
    e = [pl.col(name) for name in scores]
    try:
        h = custom.tilt(e[1] if len(e) == 2 else e)
    except (TypeError, AttributeError, IndexError, ValueError) as error:
        given = "the score expression" if len(e) == 2 else f"a list of {len(e)} score expressions"
        raise DataError(
            f"The tilt of {custom.name!r} is given {given}, and fails on it: {error}", code="bad_argument"
        ) from error
    if not isinstance(h, pl.Expr | int | float):
        raise DataError(
            f"The tilt of {custom.name!r} must return a Polars expression; got {type(h).__name__}.", code="bad_argument"
        )
    if not isinstance(h, pl.Expr):
        return []
    wider = pl.Schema(dict(schema) | dict.fromkeys(scores, pl.Float64()))
    names = [name for name in [*h.meta.root_names(), *selected(h, schema)] if name not in scores]
    if not set(names) <= set(schema):
        return names  # for the catalogue to report
    try:
        dtypes = pl.DataFrame(schema=wider).select(h).dtypes
    except pl.exceptions.PolarsError as error:
        raise DataError(
            f"The tilt of {custom.name!r} cannot be computed: {str(error).splitlines()[0]}", code="bad_argument"
        ) from error
    if len(dtypes) != 1 or reading(dtypes[0]) != "number":
        raise DataError(
            f"The tilt of {custom.name!r} must give one numeric column; got {listing(dtypes)}.", code="bad_argument"
        )
    if not is_by_row(h, wider):
        raise DataError(
            f"A tilt must work row by row, but that of {custom.name!r} looks at other rows (a mean or a rank, say). "
            "Make that part a column or a number first.",
            code="bad_argument",
        )
    return names

"""From the text of a flag to the library's arguments: lists, terms, estimands and typed values."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_psw._base.errors import DataError, message_of, warn
from polars_psw._base.messages import listing
from polars_psw._cli.messages import in_flags
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import IntoColumn, is_text
from polars_psw._spec.estimands import Estimand, IntoEstimand, clipped, focal, population_of, trimmed
from polars_psw._spec.terms import Covariates, factor, interact, poly, spline

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TYPES = (pl.String, pl.Float64, pl.Int64, pl.Boolean, pl.Date, pl.Datetime, pl.Time)


def _split(text: str, flag: str) -> list[str]:
    """Split a flag's text at the commas outside parentheses and double quotes."""
    items = [""]
    depth = 0
    for piece in re.findall(r'"[^"]*"|.', text, re.DOTALL):
        if piece == "(":
            depth += 1
        elif piece == ")" and depth:
            depth -= 1
        if piece == "," and not depth:
            items.append("")
        else:
            items[-1] += piece
    if not all(item.strip() for item in items):
        raise DataError(f"{flag} has an empty item in {text!r}. Give a list such as A,B,C.", code="bad_argument")
    return [item.strip() for item in items]


def _unquoted(item: str) -> str:
    return item[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', item) else item


def _items(values: Sequence[str] | None, flag: str, whole: Collection[str] = ()) -> list[str]:
    """The items of all uses of a flag. A text that is in `whole` is one item, whatever it holds."""
    return [item for text in values or () for item in ([text] if text in whole else _split(text, flag))]


def _call(item: str, flag: str, functions: Collection[str]) -> tuple[str | None, list[str]]:
    """The name and arguments of a call of one of these functions; None and no arguments for any other item."""
    found = re.fullmatch(r"(\w+)\((.*)\)", item, re.DOTALL)
    return (found[1], _split(found[2], flag)) if found and found[1] in functions else (None, [])


def texts(values: Sequence[str] | None, flag: str) -> list[str]:
    """The items of a list, without their quotes."""
    return [_unquoted(item) for item in _items(values, flag)]


def number(text: str, flag: str, other: str = "") -> float:
    """A flag's text as a number. `other` is a word that the flag also takes, for the message."""
    try:
        return float(text)
    except ValueError:
        wanted = f"a number or {other!r}" if other else "a number"
        raise DataError(f"{flag} takes {wanted}; got {text!r}.", code="bad_argument") from None


def numbers(values: Sequence[str] | None, flag: str) -> list[float]:
    """The items of a list, as numbers."""
    return [number(text, flag) for text in texts(values, flag)]


def columns(values: Sequence[str] | None, flag: str, schema: pl.Schema) -> list[IntoColumn] | None:
    """A list of columns, or None if the flag was not given."""
    return [column(item, flag, schema) for item in _items(values, flag, schema)] or None


def column(item: str, flag: str, schema: pl.Schema) -> IntoColumn:
    """Parse one item as a column: a name, sql(EXPRESSION) or starts_with(PREFIX)."""
    if item in schema:
        return item
    if found := re.fullmatch(r"sql\((.*)\)", item, re.DOTALL):
        return sql(found[1], flag, schema).alias(found[1].strip())
    function, prefixes = _call(item, flag, ["starts_with"])
    return cs.starts_with(*map(_unquoted, prefixes)) if function else _spelled(_unquoted(item), schema)


def optional_column(item: str | None, flag: str, schema: pl.Schema) -> IntoColumn | None:
    """Parse a flag as a column; None if it was not given."""
    return None if item is None else column(item, flag, schema)


def unit(values: Sequence[str] | None, flag: str, schema: pl.Schema) -> IntoColumn | list[IntoColumn] | None:
    """The column that identifies a stratum or a cluster, or a list of those that do so together."""
    found = columns(values, flag, schema)
    return found[0] if found and len(found) == 1 else found


def _spelled(name: str, schema: pl.Schema) -> str:
    """The column's name as the schema spells it, with a warning if that differs in case.

    SAS and SPSS ignore the case of names, and their exports often change it.
    """
    alike = [known for known in schema if known.casefold() == name.casefold()]
    if name in schema or len(alike) != 1:
        return name
    warn(
        f"The input has no column {name!r}, so {alike[0]!r} is used. Write it in that case to confirm.",
        code="column_case",
    )
    return alike[0]


def terms(values: Sequence[str] | None, flag: str, schema: pl.Schema) -> list[Covariates] | None:
    """Parse a list of columns and terms. A column's own name always means that column, and '' is the empty list."""
    if values is not None and list(values) == [""]:
        return []
    return [_term(item, flag, schema) for item in _items(values, flag, schema)] or None


def _term(item: str, flag: str, schema: pl.Schema) -> Covariates:
    if item in schema:
        return item
    match _call(item, flag, ["factor", "poly", "spline", "interact"]):
        case None, _ if not re.match(r"\w+\(", item) or item.startswith(("starts_with(", "sql(")):
            return column(item, flag, schema)
        case "factor", names:
            return factor(*(column(name, flag, schema) for name in names))
        case "interact", [a, b]:
            return interact(_term(a, flag, schema), _term(b, flag, schema))
        case "poly" | "spline" as kind, [name, *order] if re.fullmatch(r"([1-9][0-9]*)?", ",".join(order)):
            return (poly if kind == "poly" else spline)(column(name, flag, schema), *map(int, order))
    raise DataError(
        f"{flag} has {item!r}, which is neither a column nor a term. The terms are factor(A), poly(A,DEGREE), "
        "spline(A,DF), interact(A,B), sql(EXPRESSION) and starts_with(PREFIX).",
        code="bad_argument",
    )


def estimands(
    values: Sequence[str] | None, treatment: str, dtype: pl.DataType, other: Estimand | None = None
) -> list[IntoEstimand]:
    """Parse --estimand: names, trimmed(ALPHA), clipped(ALPHA) and focal(GROUP). `dtype` is the treatment's.

    The name `population` stands for the `other` one, which is also the default if it is given.
    """

    def estimand(item: str) -> IntoEstimand:
        match _call(item, "--estimand", ["trimmed", "clipped", "focal"]):
            case None, _ if item.lower() == "population":
                if other is None:
                    raise DataError(
                        "--estimand population needs --population or --population-file.", code="bad_argument"
                    )
                return other
            case None, _:
                return item
            case "focal", [group]:
                return focal(label(_unquoted(group), "focal()", treatment, dtype))
            case "trimmed" | "clipped" as kind, [alpha, *base] if len(base) < 2:
                return (trimmed if kind == "trimmed" else clipped)(number(alpha, f"{kind}()"), *map(estimand, base))
        raise DataError(
            f"--estimand cannot read {item!r}. Write trimmed(0.1), clipped(0.05,att) or focal(GROUP).",
            code="bad_argument",
        )

    found = [estimand(item) for item in _items(values, "--estimand")] or [other or "ato"]
    if other is not None and not any(isinstance(item, Estimand) and population_of(item) for item in found):
        finding = (
            "A population has no effect unless --estimand lists it. Add population there, or leave --estimand out."
        )
        raise DataError(finding, code="bad_argument")
    return found


def label(text: str, flag: str, name: str, dtype: pl.DataType, *, role: str = "treatment") -> Any:
    """Parse a flag's text as a value of a column's `dtype`. The column's `name` and `role` are for the message."""
    if is_text(dtype) or dtype == pl.Null:
        return text
    cell = pl.Series([text.strip()])
    try:
        if dtype == pl.Boolean:
            return _TRUTHS[text.strip().lower()]
        if isinstance(dtype, pl.Datetime):
            return cell.str.to_datetime(time_unit=dtype.time_unit, time_zone=dtype.time_zone).item()
        if dtype in (pl.Date, pl.Time):
            return (cell.str.to_date("%Y-%m-%d") if dtype == pl.Date else cell.str.to_time()).item()
        return (cell.str.replace(r"\.0*$", "") if dtype.is_integer() else cell).cast(dtype).item()
    except (KeyError, pl.exceptions.PolarsError):
        remedy = "Give true or false" if dtype == pl.Boolean else "Give a value of that type"
        if dtype.is_numeric():
            remedy += ", or for Stata and SPSS labels add --value-labels"
        raise DataError(
            f"{flag} has {text!r}, but the {role} {name!r} is {dtype}. {remedy}.", code="bad_argument"
        ) from None


def sql(text: str, flag: str, schema: pl.Schema) -> pl.Expr:
    """One SQL expression, checked against the input's columns."""

    def unusable(reason: str) -> DataError:
        return DataError(
            f"{flag} cannot use the SQL {text!r}: {reason.rstrip('.?')}. Write it like this: "
            "age >= 18 AND sex = 'female' AND seen < DATE '2024-06-01'.",
            code="bad_argument",
        )

    try:
        pl.sql_expr(text)
    except pl.exceptions.PolarsError as error:
        raise unusable(str(error).partition("\n")[0]) from None
    try:
        expr = pl.sql_expr(f"({text}\n)")  # outside parentheses, a stray last word would pass for an alias
    except pl.exceptions.PolarsError:
        raise unusable("it is not one whole expression") from None
    try:
        Catalogue(schema).one(expr, flag)
        pl.DataFrame(schema=schema).select(expr)
    except DataError as error:
        if isinstance(error.__cause__, pl.exceptions.PolarsError):
            raise unusable(_reason(error.__cause__)) from None
        raise unusable(in_flags(message_of(error))) from None
    except pl.exceptions.PolarsError as error:
        raise unusable(_reason(error)) from None
    return expr


def _reason(error: pl.exceptions.PolarsError) -> str:
    """A Polars error's first line, less the closing parenthesis in which it gives advice for Python."""
    return re.sub(r" \([^()]*\)$", "", str(error).partition("\n")[0])


def dtypes(values: Sequence[str] | None) -> dict[str, type[pl.DataType]] | None:
    """The COLUMN=TYPE items of --schema-overrides."""
    known = {dtype.__name__.lower(): dtype for dtype in _TYPES}
    found: dict[str, type[pl.DataType]] = {}
    for item in texts(values, "--schema-overrides"):
        name, _, dtype = item.rpartition("=")
        if not name or dtype.lower() not in known:
            names = listing(dtype.__name__ for dtype in _TYPES)
            raise DataError(
                f"--schema-overrides takes COLUMN=TYPE, with one of the types {names}; got {item!r}.",
                code="bad_argument",
            )
        found[_unquoted(name)] = known[dtype.lower()]
    return found or None

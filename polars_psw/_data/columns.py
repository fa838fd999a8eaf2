"""Users' names and expressions, checked against a schema and given private names."""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import polars as pl
import polars.selectors as cs

from polars_psw._checks import several
from polars_psw._errors import DataError, listing

IntoColumn: TypeAlias = str | pl.Expr
IntoColumns: TypeAlias = IntoColumn | Sequence[IntoColumn]
Reading: TypeAlias = Literal["number", "date", "datetime", "duration", "time"]
PRIVATE = "__psw_"


def named(name: str) -> pl.Expr:
    """The column of exactly this name, even if Polars would take it for a pattern."""
    return cs.by_name(name).as_expr() if name == "*" or name.startswith("^") else pl.col(name)


def expression(column: IntoColumn) -> pl.Expr:
    if not isinstance(column, str | pl.Expr):
        raise DataError(f"A column is given by name or as an expression; got {column!r}.")
    return named(column) if isinstance(column, str) else column


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def reading(dtype: pl.DataType) -> Reading | None:
    """How values of this type become numbers, if they can."""
    if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
        return "number"
    kinds: dict[object, Reading] = {pl.Date: "date", pl.Datetime: "datetime", pl.Duration: "duration", pl.Time: "time"}
    return kinds.get(dtype.base_type())


def as_number(expr: pl.Expr, kind: Reading) -> pl.Expr:
    """Dates count days, and the other temporal types seconds, whatever their storage unit."""
    match kind:
        case "date":
            return expr.dt.epoch("d").cast(pl.Float64)
        case "datetime":
            return expr.dt.epoch("us") / 1e6
        case "duration":
            return expr.dt.total_seconds(fractional=True)
        case "time":
            return expr.cast(pl.Int64) / 1e9
    return expr.cast(pl.Float64)


@dataclass(frozen=True)
class Given:
    """One column as the user gave it."""

    expr: pl.Expr
    label: str
    dtype: pl.DataType
    roots: frozenset[str]
    name: str | None  # set if it is a column of the frame, and not computed


@dataclass(frozen=True, eq=False)
class Column:
    """A column as it is read, under a private key."""

    key: str
    expr: pl.Expr
    given: Given
    numeric: bool

    @property
    def label(self) -> str:
        return self.given.label

    @property
    def is_missing(self) -> pl.Expr:
        return pl.col(self.key).is_nan().fill_null(True) if self.numeric else pl.col(self.key).is_null()


class Catalogue:
    """Resolves columns against one schema, and gives the same one the same key."""

    def __init__(self, schema: pl.Schema) -> None:
        self.schema = schema
        self._columns: dict[tuple[str, bool], list[Column]] = {}
        self._count = 0

    def one(self, spec: object, role: str) -> Given:
        found = self.many([spec], role)
        if len(found) != 1:
            raise DataError(f"{role} must be one column; got {listing(g.label for g in found)}.")
        return found[0]

    def many(self, specs: object, role: str, skip: Collection[str] = ()) -> list[Given]:
        """Names, expressions and selectors; the last leave out the columns in `skip`."""
        if isinstance(specs, pl.Series | pl.DataFrame):
            raise DataError(f"{role} is given by name or as an expression, not as data. Add it to the frame first.")
        return [given for spec in several(specs) for given in self._expand(spec, role, skip)]

    def number(self, given: Given, role: str, *, temporal: bool = False) -> Column:
        kind = reading(given.dtype)
        if kind is None or (kind != "number" and not temporal):
            remedy = "Cast or recode it first" if kind is None else "Convert it to a number of days or seconds first"
            raise DataError(f"{role} must be numeric or Boolean, but {given.label!r} is {given.dtype}. {remedy}.")
        return self._keyed(given, as_number(given.expr, kind), numeric=True)

    def labels(self, given: Given, role: str) -> Column:
        if given.dtype.is_nested() or isinstance(given.dtype, pl.Object):
            raise DataError(f"{role} must hold plain values, but {given.label!r} is {given.dtype}. Unpack it first.")
        return self._keyed(given, given.expr.fill_nan(None) if given.dtype.is_float() else given.expr, numeric=False)

    def verbatim(self, name: str, role: str) -> Column:
        """A column under its own name, for users' expressions that are evaluated block by block."""
        given = self.one(name, role)
        return Column(name, given.expr, given, numeric=False)

    def _keyed(self, given: Given, expr: pl.Expr, *, numeric: bool) -> Column:
        alike = self._columns.setdefault((given.label, numeric), [])
        for column in alike:
            if column.given.expr.meta.eq(given.expr):
                return column
        self._count += 1
        alike.append(Column(f"{PRIVATE}{self._count}", expr, given, numeric))
        return alike[-1]

    def _expand(self, spec: object, role: str, skip: Collection[str]) -> list[Given]:
        if isinstance(spec, str):
            self._require([spec], role)
            return [Given(named(spec), spec, self.schema[spec], frozenset([spec]), spec)]
        if not isinstance(spec, pl.Expr):
            raise DataError(f"{role} is given by name or as an expression; got {spec!r}.")
        if spec.meta.is_column():
            return self._expand(spec.meta.output_name(), role, skip)
        roots = frozenset(spec.meta.root_names())
        self._require(sorted(roots), role)
        try:
            output = pl.LazyFrame(schema=self.schema).select(spec).collect_schema()
        except pl.exceptions.PolarsError as error:
            raise DataError(f"{role} cannot be computed from this frame: {str(error).splitlines()[0]}") from error
        if not spec.meta.has_multiple_outputs():
            return [Given(spec, _describe(spec), output.dtypes()[0], roots, None)]
        if spec.meta.is_column_selection():
            found = self.many([name for name in output if name not in skip], role)
        elif len(output) == 1:
            name = output.names()[0]
            found = [Given(spec, _describe(spec, name), output[name], roots | ({name} & set(self.schema)), None)]
        else:
            found = [
                Given(pl.struct(spec).struct[i], _describe(spec, name), dtype, roots | {name}, None)
                for i, (name, dtype) in enumerate(output.items())
                if name not in skip
            ]
        if not found:
            raise DataError(f"{role} selects no column that is free of another role: {spec}. Name the columns.")
        return found

    def _require(self, names: Sequence[str], role: str) -> None:
        for name in names:
            if name not in self.schema:
                lower = {known.lower(): known for known in self.schema}
                near = [lower[found] for found in difflib.get_close_matches(name.lower(), lower, 3)]
                hint = f"Did you mean {listing(near)}?" if near else f"It has {listing(self.schema, 12)}."
                raise DataError(f"{role} names the column {name!r}, which is not in the frame. {hint}")


def _describe(expr: pl.Expr, selected: str | None = None) -> str:
    """An expression's alias, or else a short form of its text.

    >>> _describe(pl.col("age") ** 2), _describe((pl.col("a") * pl.col("b") + 1).log()), _describe(pl.col("a") > 3)
    ('age^2', '((a * b) + 1).log()', 'a > 3')
    """
    if selected is not None and ".name." in str(expr):
        return selected
    if not expr.meta.undo_aliases().meta.eq(expr) and re.search(r'\.alias\(".*"\)$', str(expr)):
        return selected or expr.meta.output_name()
    text = re.sub(r'col\("(.*?)"\)', r"\1", str(expr))
    if selected is not None:
        text = re.sub(r"cs\.\w+\([^()]*\)", lambda _: selected, text, count=1)
    text = re.sub(r"dyn \w+: ", "", text).replace("[2.718281828459045]", "")
    text = re.sub(r"\.pow\(\[([\d.]+)\]\)", r"^\1", text).replace("([[", "({").replace("]])", "})")
    text = re.sub(r"(?<![\w])\(([\w.\"^-]+)\)", r"\1", text)
    text = re.sub(r"\(\[(.*?)\]\)", r"[\1]", text) if " " in text else text.replace("([", "(").replace("])", ")")
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return text.replace("[", "(").replace("]", ")").lstrip(".")

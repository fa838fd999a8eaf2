"""Users' names and expressions, checked against a schema and given private keys."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_psw._base.checks import several, subject
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Formula, Function, InPython, Message, Option, Part, listing
from polars_psw._base.names import PRIVATE, named
from polars_psw._io.codes import CodeWatch
from polars_psw._spec.columns import BINARY_WORDS, Column, Given, as_number, is_native, is_text, reading
from polars_psw._spec.expressions import changes_length, describe, is_by_row, selected

_INPUT = "input"


class Catalogue:
    """Resolves columns against one schema, and gives the same one the same key.

    In each method `role` is what a message calls the argument: an option's name, or words such as "A covariate".
    """

    def __init__(
        self,
        schema: pl.Schema,
        factors: Mapping[str, Sequence[str]] | None = None,
        computed: Sequence[Column] = (),
        watch: CodeWatch | None = None,
    ) -> None:
        """Make the catalogue of a frame with this schema.

        `factors` are the columns that their source declared categorical, each with any order of its text.
        `computed` are columns that the frame holds already, under their `stored` names.
        """
        self.schema = schema
        self.factors = factors or {}
        self.watch = watch  # told how columns are used, so that it can warn where a file's codes are misused
        self._computed = computed
        self._columns: dict[tuple[str, str, bool], list[tuple[pl.Expr, Column]]] = {}
        self._count = 0

    def one(self, spec: object, role: Part) -> Given:
        """Resolve a name or an expression that must stand for exactly one column."""
        found = self.many([spec] if isinstance(spec, list | tuple) else spec, role)
        if len(found) != 1:
            labels = listing(given.label for given in found)
            raise DataError(subject(role), f" must be one column; got {labels}.", code="bad_argument")
        return found[0]

    def many(self, specs: object, role: Part, skip: Collection[str] = ()) -> list[Given]:
        """Resolve names, expressions and selectors to columns. Selectors leave out the columns in `skip`."""
        numbers = isinstance(specs, np.ndarray) and specs.dtype.kind in "biuf"
        if numbers or isinstance(specs, pl.Series | pl.DataFrame):
            rule = " is given by name or as an expression, not as data. Add it to the frame first."
            raise DataError(subject(role), rule, code="bad_argument")
        return [given for spec in several(specs) for given in self._expand(spec, subject(role), skip)]

    def number(self, given: Given, role: Part, *, temporal: bool = False) -> Column:
        """The column as numbers. With `temporal`, dates count days and other temporal types seconds."""
        kind = reading(given.dtype)
        if kind is None or (kind != "number" and not temporal):
            finding = f" must be numeric or Boolean, but {given.label!r} is {given.dtype}. "
            raise DataError(subject(role), finding, _how_to_convert(given), code="column_type")
        expr = given.expr if is_native(given.dtype) else as_number(given.expr, kind)
        return self._keyed(given, expr, numeric=True)

    def outcome(self, given: Given, role: Part) -> Column:
        """The column as numbers, where Yes and No are 1 and 0, and a Duration counts days."""
        if given.dtype == pl.Duration:
            return self._keyed(given, given.expr.dt.total_days(fractional=True), numeric=True)
        if not is_text(given.dtype):
            return self.number(given, role)
        codes = {word: code for pair in BINARY_WORDS for code, word in enumerate(pair)}
        lower = given.expr.cast(pl.String).str.to_lowercase()
        expr = lower.replace_strict(codes, default=None, return_dtype=pl.UInt8)
        return self._keyed(given, expr, numeric=True, words=self.labels(given, role))

    def recoded(self, given: Given, expr: pl.Expr) -> Column:
        """A numeric column that `expr` computes from a given one, under the given one's label."""
        return self._keyed(given, expr, numeric=True)

    def labels(self, given: Given, role: Part, *, modelled: bool = False) -> Column:
        """The column as labels. Those that are `modelled` must be of a type that a saved model can hold."""
        unfit = modelled and given.dtype in (pl.Duration, pl.Time, pl.Binary)
        if unfit or given.dtype.is_nested() or given.dtype.is_object():
            finding = f" must hold plain values, but {given.label!r} is {given.dtype}. Recode it as text."
            raise DataError(subject(role), finding, code="column_type")
        if self.watch and given.name:
            self.watch.as_levels(given.name)
        if given.name and (order := self.factors.get(given.name)):
            # Not in the frame itself, where the user's expressions could no longer give the column another value.
            ordered = pl.Enum(order)
            return self._keyed(replace(given, dtype=ordered), given.expr.cast(pl.String).cast(ordered), numeric=False)
        return self._keyed(given, given.expr.fill_nan(None) if given.dtype.is_float() else given.expr, numeric=False)

    def unit(self, specs: object, role: Part) -> Column:
        """One or more columns that together identify a unit, as one column of labels. It is null where any is."""
        columns = list(dict.fromkeys(self.labels(given, role) for given in self.many(specs, role)))
        if not columns:
            raise DataError(subject(role), " must be one or more columns; got none.", code="bad_argument")
        if len(columns) == 1:
            return columns[0]
        # A categorical's codes differ between processes, so the text itself identifies the unit.
        values = [c.expr.cast(pl.String) if is_text(c.given.dtype) else c.expr for c in columns]
        fields = pl.struct(value.alias(str(i)) for i, value in enumerate(values))
        expr = pl.when(*(value.is_not_null() for value in values)).then(fields)
        label = " × ".join(column.label for column in columns)
        given = Given(
            expr=expr,
            label=label,
            dtype=pl.LazyFrame(schema=self.schema).select(expr).collect_schema().dtypes()[0],
            roots=frozenset(root for column in columns for root in column.given.roots),
            name=None,
            output=label,
            by_row=all(column.given.by_row for column in columns),
        )
        return self._keyed(given, expr, numeric=False)

    def unnamed(self) -> dict[str, frozenset[str]]:
        """The label of each expression that has no alias, with the columns that it is made from."""
        found = (column.given for alike in self._columns.values() for _, column in alike)
        return {given.label: given.roots for given in found if given.label != given.output}

    def verbatim(self, name: str, role: Part) -> Column:
        """A column under its own name, for users' expressions that are evaluated block by block."""
        given = self.one(name, role)
        return Column(key=name, expr=given.expr, given=given, numeric=False)

    def _keyed(self, given: Given, expr: pl.Expr, *, numeric: bool, words: Column | None = None) -> Column:
        alike = self._columns.setdefault((given.label, given.output, numeric), [])
        for known, column in alike:
            if known.meta.eq(expr):
                return column
        self._count += 1
        ready = [c for c in self._computed if c.numeric == numeric and c.expr.meta.eq(expr)]
        source = pl.col(ready[0].stored) if ready else expr
        column = Column(key=f"{PRIVATE}{self._count}", expr=source, given=given, numeric=numeric, words=words)
        alike.append((expr, column))
        return column

    def _expand(self, spec: object, role: Part, skip: Collection[str]) -> list[Given]:
        if isinstance(spec, str):
            self._require([spec], role)
            dtype = self.schema[spec]
            return [Given(expr=named(spec), label=spec, dtype=dtype, roots=frozenset([spec]), name=spec, output=spec)]
        if not isinstance(spec, pl.Expr):
            raise DataError(role, f" is given by name or as an expression; got {spec!r}.", code="bad_argument")
        if spec.meta.is_column():
            return self._expand(spec.meta.output_name(), role, skip)
        self._require(sorted(spec.meta.root_names()), role)
        schema = self._schema_for(spec)
        output = _output(spec, schema, role)
        if spec.meta.is_column_selection():
            found = self.many([name for name in output if name not in skip], role)
        elif len(output) == 1:
            found = [_single(spec, schema, output)]
        else:
            found = self._several(spec, output, skip)
        if not found:
            finding = f" selects no column that is free of another role: {spec}. Name the columns."
            raise DataError(role, finding, code="unknown_column")
        return found

    def _schema_for(self, spec: pl.Expr) -> pl.Schema:
        """The columns that an expression can see. Polars copies a schema on each call, so a wide one is cut down."""
        if spec.meta.has_multiple_outputs() or "dtype_of(" in str(spec):  # these reach beyond its root names
            return self.schema
        return pl.Schema({name: self.schema[name] for name in spec.meta.root_names()})

    def _several(self, spec: pl.Expr, output: pl.Schema, skip: Collection[str]) -> list[Given]:
        """Each column of an expression that is applied to the columns of a selector."""
        picked = selected(spec, self.schema)
        origins = picked if len(picked) == len(output) else output.names()
        by_row = is_by_row(pl.struct(spec), self.schema)
        return [
            Given(
                expr=pl.struct(spec).struct[i],
                label=describe(spec, name),
                dtype=dtype,
                roots=frozenset([*spec.meta.root_names(), origin]),
                name=None,
                output=name,
                by_row=by_row,
            )
            for i, ((name, dtype), origin) in enumerate(zip(output.items(), origins, strict=True))
            if origin not in skip
        ]

    def _require(self, names: Sequence[str], role: Part) -> None:
        for name in names:
            if name not in self.schema:
                finding = Message(f" names the column {name!r}, which is not in the ", _INPUT, ". ")
                raise DataError(role, finding, self._hint(name), code="unknown_column")

    def _hint(self, name: str) -> Part:
        """A hint for the error about an unknown column name: what the user may have meant."""
        if name.strip(" ~") in ("", "1"):
            return Message("For no covariates, give ", Option("covariates", []), ".")
        words = re.split(r"\s*[+,*:]\s*|\s+", name.rpartition("~")[2].strip())
        if (len(words) > 1 or "~" in name) and any(word in self.schema for word in words):
            columns = list(dict.fromkeys(word for word in words if word in self.schema))
            listed = Option("covariates", columns)
            product = Function("interact", "a", "b")
            return Message("There are no formulas: give a list, such as ", listed, ", with ", product, " for products.")
        lower = {known.lower(): known for known in self.schema if not known.startswith(PRIVATE)}
        near = [lower[found] for found in difflib.get_close_matches(name.lower(), lower, 3)]
        return f"Did you mean {listing(near)}?" if near else f"It has {listing(lower.values(), 12) or 'none'}."


def _output(spec: pl.Expr, schema: pl.Schema, role: Part) -> pl.Schema:
    try:
        output = pl.LazyFrame(schema=schema).select(spec).collect_schema()
    except pl.exceptions.PolarsError as error:
        reason = str(error).splitlines()[0]
        raise DataError(role, " cannot be computed from this ", _INPUT, f": {reason}", code="bad_argument") from error
    if len(output) == 1 and changes_length(spec, schema):
        finding = f" must give a value for each row, but {describe(spec)!r} does not. Use "
        raise DataError(role, finding, subject("subset"), ".", code="bad_argument")
    return output


def _single(spec: pl.Expr, schema: pl.Schema, output: pl.Schema) -> Given:
    picked = selected(spec, schema)
    return Given(
        expr=spec,
        label=describe(spec, picked[0] if len(picked) == 1 else None),
        dtype=output.dtypes()[0],
        roots=frozenset([*spec.meta.root_names(), *picked]),
        name=None,
        output=output.names()[0],
        by_row=is_by_row(spec, schema),
    )


def how_to_read_text(label: str, value: str = "Yes") -> Part:
    """The remedy that gives two ways to turn a text column into numbers. `value` is one that the column holds."""
    return Message(
        "For a 0/1 flag, compare it with a value, as in ",
        Formula("equals", label, value),
        ". If it holds numbers, use ",
        Formula("text_as_number", label),
        ".",
    )


def _how_to_convert(given: Given) -> Part:
    if is_text(given.dtype):
        return how_to_read_text(given.label)
    if reading(given.dtype) is None:
        return "Make a column of numbers from it first."
    if given.dtype == pl.Duration:
        return Message(
            "Convert it to a number of days first", InPython(f", with pl.col({given.label!r}).dt.total_days()"), "."
        )
    return "Subtract the start of follow-up from it, which gives a Duration, or convert it to a number of days first."

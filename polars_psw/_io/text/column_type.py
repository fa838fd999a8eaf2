"""Choose one column's type from its contents, and say where the file leaves that in doubt."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import InPython, Message, Option, count, listing
from polars_psw._io.overrides import DataType, Overrides, read_as
from polars_psw._io.text import spelling
from polars_psw._io.text.contents import Contents, few_labels

POINT, COMMA = {"point", "comma_thousands"}, {"comma", "point_thousands"}
_CODES = {"code", "decimal_code"}
_DATES = {"date", "day_first", "month_first", "day_or_month_first"}
_SERIAL_1970 = 25_569
_FAMILIES = {"numbers": spelling.NUMBER_KINDS, "dates": _DATES, "true and false": {"boolean"}}


@dataclass(frozen=True)
class TableContext:
    """The settings that all columns of one text table share.

    `marks` are the decimal marks that its numbers prove: True for a comma.
    """

    overrides: Overrides
    where: str
    separator: str | None
    nulls: list[str]
    marks: set[bool]


class TypeChooser:
    """Chooses how one column of text is read, from the kinds of value in it."""

    def __init__(self, name: str, contents: Contents, context: TableContext) -> None:
        self.name, self.contents, self.context = name, contents, context
        # A caller's null_values are the whole list, so the spellings that are usually missing become stray text.
        self.missing = sorted(contents.missing) if context.overrides.null_values is None else []
        self.kinds = set(contents.counts) - ({"missing"} if self.missing else set())
        self.where = f"{context.where}: column {name!r}"
        self.as_text = read_as(name, "String")
        self.as_number = read_as(name, "Float64")

    def _without(self, nulls: Iterable[str]) -> pl.Expr:
        cell = pl.selectors.by_name(self.name).as_expr()
        return pl.when(~cell.is_in(["", *nulls])).then(cell)

    def reader(self, dtype: DataType | None) -> pl.Expr:
        """The expression from trimmed text to values: of `dtype` if the caller gave one, or of the type that fits."""
        value = self._without([*self.context.nulls, *self.missing])
        if dtype is not None:
            return self._as_given(value, dtype)
        if (known := (self.context.overrides.known_labels or {}).get(self.name)) is not None:
            return self._as_labels(known)
        typed = None
        if self.kinds == {"boolean"}:
            typed = value.str.to_lowercase() == "true"
        elif self.kinds and self.kinds <= spelling.NUMBER_KINDS:
            typed = self._number(value) if self._are_quantities() else None
        elif self.kinds and self.kinds <= _DATES | {"short_year"}:
            typed = self._date(value)
        else:
            self._check_stray_text()
            self._check_labels()
        return spelling.label(self._without(self.context.nulls)) if typed is None else typed

    def _as_labels(self, known: Collection[str]) -> pl.Expr:
        """The column as text, in which a usual spelling of a missing value stays if it is a `known` label."""
        nulls = self.context.nulls
        if self.context.overrides.null_values is None:
            nulls = [spelled for spelled in nulls if spelled not in known]
        return spelling.label(self._without(nulls))

    def _as_given(self, value: pl.Expr, dtype: DataType) -> pl.Expr:
        if dtype in (pl.String, pl.Categorical, pl.Enum):
            nulls = [] if self.context.overrides.null_values is None else self.context.nulls
            return spelling.label(self._without(nulls)).cast(dtype)
        typed: pl.Expr | None = None
        allowed: Iterable[str] = self.kinds
        if dtype.is_numeric():
            allowed = spelling.NUMBER_KINDS
            typed = self._number(value, dtype) if self.kinds <= allowed else None
        elif dtype == pl.Date and self._are_serial_dates():
            typed = value.cast(pl.Int32) - _SERIAL_1970
        elif dtype in (pl.Date, pl.Datetime):
            allowed = _DATES
            typed = self._date(value) if self.kinds <= allowed else None
        elif dtype == pl.Boolean:
            words = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
            typed = value.str.to_lowercase().replace_strict(words, return_dtype=pl.Boolean)
        elif dtype == pl.Time:
            typed = value.str.to_time()
        if typed is None:
            wrong = self.contents.shown(self.kinds - set(allowed) or self.kinds)
            raise DataError(
                f"{self.where} cannot be read as {dtype}, as ",
                Option("schema_overrides", ...),
                f" asks: it has {listing(wrong, 5)}. Pass ",
                Option("null_values", ...),
                " for values that mean missing, or ",
                self.as_text,
                " and convert the text yourself.",
                code="column_type",
            )
        return typed.cast(dtype)

    def _are_serial_dates(self) -> bool:
        """Whether these could be a spreadsheet's day numbers for the years 1954 to 2064."""
        days = self.contents.shown({"integer"})
        return self.kinds == {"integer"} and self.contents.plain and all(20_000 <= int(day) <= 60_000 for day in days)

    def _are_quantities(self) -> bool:
        """Whether the column's numbers are quantities, with a warning where that is in doubt.

        Leading zeros mark a code, and a unit may differ from row to row: both stay text.
        """
        contents = self.contents
        if re.search(r"(?i)(^|[\W_])date($|[\W_])|(?-i:[a-z]Date)", self.name) and self._are_serial_dates():
            warn(
                f"{self.where} has {listing(contents.shown(self.kinds), 2)}, which look like a spreadsheet's serial "
                "dates, and is read as numbers. Pass ",
                read_as(self.name, "Date"),
                " for dates, or ",
                read_as(self.name, "Int64"),
                " to confirm.",
                code="ambiguous_file",
            )
        if contents.units or (self.kinds & _CODES and not self.kinds <= {"code", "integer"}):
            found = "a unit" if contents.units else "leading zeros"
            examples = listing(contents.units or contents.shown(_CODES), 2)
            warn(
                f"{self.where} has numbers with {found}, such as {examples}, and is read as text. Pass ",
                self.as_number,
                " to read the bare numbers, or ",
                self.as_text,
                " for labels.",
                code="ambiguous_file",
            )
        return not contents.units and not self.kinds & _CODES

    def _number(self, value: pl.Expr, dtype: DataType | None = None) -> pl.Expr | None:
        comma = self._decimal_comma()
        if comma is None:
            return None
        grouped = {"point_thousands", "point_or_thousands"} if comma else {"comma_thousands", "comma_or_thousands"}
        whole = self.kinds <= {"integer", "code"} | grouped
        text = value if self.contents.plain and not comma else spelling.number(value, comma)
        if dtype is not None and dtype.is_integer():
            return text.str.replace(r"\.0*$", "").cast(dtype)
        return text.cast(dtype or (pl.Int64 if whole else pl.Float64))

    def _decimal_comma(self) -> bool | None:
        """Whether the decimal mark is a comma; None where the column has both."""
        context, shown = self.context, self.contents.shown
        given = context.overrides.decimal_comma
        point, comma = self.kinds & POINT, self.kinds & COMMA
        if "decimal_code" in self.kinds and any("," in value for value in shown({"decimal_code"})):
            comma = comma | {"decimal_code"}
        elif "decimal_code" in self.kinds:
            point = point | {"decimal_code"}
        if given is not None:
            if wrong := point if given else comma:
                raise DataError(
                    f"{self.where} has {listing(shown(wrong), 3)}, which does not fit ",
                    Option("decimal_comma", given),
                    ". Correct it, leave ",
                    Option("decimal_comma", ...),
                    " out, or pass ",
                    self.as_text,
                    ".",
                    code="column_type",
                )
            return given
        if point and comma:
            warn(
                f"{self.where} has both decimal points and decimal commas ({shown(point)[0]!r}, {shown(comma)[0]!r}), "
                "and is read as text. Use one mark in the file, or pass ",
                self.as_text,
                ".",
                code="ambiguous_file",
            )
            return None
        if comma and context.separator == ",":
            warn(
                f"{self.where} has {listing(shown(comma), 3)} in a file separated by commas, and is read with decimal "
                "commas. Pass ",
                Option("decimal_comma", True),
                " to confirm, or ",
                self.as_text,
                " if these are lists or labels.",
                code="ambiguous_file",
            )
        if point or comma:
            return bool(comma)
        unsure = self.kinds & {"point_or_thousands", "comma_or_thousands"}
        if not unsure or (context.separator == "," and unsure == {"point_or_thousands"}):
            return False
        if len(context.marks) == 1:
            return next(iter(context.marks))
        if context.separator == ",":
            return False
        doubt = Message(
            f"{self.where} has {listing(shown(unsure), 3)}, and nothing in the file tells decimals from thousands. "
            "Pass ",
            Option("decimal_comma", True),
            " if 1,234 is a little over one, or ",
            Option("decimal_comma", False),
            " if 1.234 is.",
        )
        if "comma_or_thousands" in unsure:
            raise DataError(doubt, code="ambiguous_file")
        if context.separator == ";" or context.marks:
            warn(doubt, " The point is read as a decimal point.", code="ambiguous_file")
        return False

    def _date(self, value: pl.Expr) -> pl.Expr | None:
        orders = self.kinds & {"day_first", "month_first"}
        unordered = len(orders) > 1 or (not orders and "day_or_month_first" in self.kinds)
        if unordered or "short_year" in self.kinds or len(self.contents.zones) > 1:
            doubt = "the order of day and month" if unordered else "the time zone"
            doubt = "the century" if "short_year" in self.kinds else doubt
            warn(
                f"{self.where} has dates that leave {doubt} open ({listing(self.contents.shown(self.kinds), 3)}), and "
                "is read as text. Pass ",
                self.as_text,
                " to confirm",
                InPython(", and convert it with .str.to_date(format)"),
                "; or write the dates as YYYY-MM-DD.",
                code="ambiguous_file",
            )
            return None
        instant = spelling.instant(value, "day_first" in orders)
        if self.contents.zones == {True}:
            return instant.dt.replace_time_zone("UTC")
        return instant if self.contents.clock else instant.dt.date()

    def _check_stray_text(self) -> None:
        contents = self.contents
        for family, kinds in _FAMILIES.items():
            n = contents.total(kinds)
            if family == "numbers":  # "1.5 mmol" is a number in spirit, and so is "<5" unless it is among bands only
                n += contents.counts["measure"] + (contents.counts["bound"] if n else 0)
            if 0 < n >= contents.total(self.kinds) / 2:
                stray = contents.shown(self.kinds - kinds)
                nulls = [*sorted(contents.nulls), *self.missing, *stray[:5]]
                warn(
                    f"{self.where} holds mostly {family}, but is read as text because of "
                    f"{count(contents.total(self.kinds - kinds), 'other value')}, such as {listing(stray, 5)}. Correct "
                    "them, pass ",
                    Option("null_values", nulls),
                    " if they mean missing, or ",
                    self.as_text,
                    " if the column is text.",
                    code="ambiguous_file",
                )
                return

    def _check_labels(self) -> None:
        labels = few_labels(self.contents)
        codes = labels and all(len(label) == 2 and label.isupper() for label in labels)
        if codes and "NA" in self.contents.nulls and self.context.overrides.null_values is None:
            warn(
                f"{self.where} has 'NA' among codes such as {listing(labels, 3)}, and it is read as missing. Pass ",
                self.as_text,
                " if it is a code, as for Namibia, or ",
                Option("null_values", ["NA"]),
                " to confirm.",
                code="ambiguous_file",
            )
        spellings = defaultdict(set)
        for label in labels:
            key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            spellings[key].add(unicodedata.normalize("NFC", label).replace("\u00a0", " "))
        if alike := [" and ".join(map(repr, sorted(group))) for group in spellings.values() if len(group) > 1]:
            warn(
                f"{self.where} has labels that differ only in case, spacing or a final period: {'; '.join(alike[:3])}. "
                "They stay distinct. Unify them ",
                "in the file",
                InPython(" or with .replace()"),
                ", or pass ",
                self.as_text,
                " if they do differ.",
                code="ambiguous_file",
            )

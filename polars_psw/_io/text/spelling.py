"""How numbers, dates and missing values are spelled in a cell: expressions that recognise and read them."""

import polars as pl

from polars_psw._io.text.layout import PADDING

MISSING = ["NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "NaN", "nan", "\\N", "."]
# These are missing among numbers, dates or Booleans, but among words they are labels. `.a` is Stata's, `.A` SAS's.
# "None" and a dash are not listed, because they often mean zero.
_MISSING_NUMBER = r"(?i)^(na|n/a|n\.a\.?|[+-]?nan|nat|null|\.[a-z_]|#null!)$"

_GAP = "[ '’]"
_EXPONENT = "([eE][+-]?[0-9]+)"
INTEGER = r"^[+-]?(0|[1-9][0-9]{0,17})$"
POINT_OR_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
PLAIN_DECIMAL = r"^[+-]?(0|[1-9][0-9]*)\.[0-9]+$"
# The first that matches names the kind of a value.
_NUMBERS = {
    "integer": rf"{INTEGER}|^[+-]?[1-9][0-9]{{0,2}}({_GAP}[0-9]{{3}}){{1,5}}$",
    "code": r"^[+-]?[0-9]+$",
    "decimal_code": r"^0[0-9]+[.,][0-9]+$",
    "float": rf"^[+-]?([0-9]+{_EXPONENT}|(?i:inf|infinity))$",
    "point_or_thousands": POINT_OR_THOUSANDS,
    "comma_or_thousands": r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$",
    "comma_thousands": r"^[+-]?[1-9][0-9]{0,2}(,[0-9]{2,3}){0,4},[0-9]{3}$",
    "point_thousands": r"^[+-]?[1-9][0-9]{0,2}(\.[0-9]{3}){2,5}$",
    "point": rf"^[+-]?([0-9]+\.|([0-9]*|[1-9][0-9]{{0,2}}(,[0-9]{{2}})*((,|{_GAP})[0-9]{{3}})+)\.[0-9]+){_EXPONENT}?$",
    "comma": rf"^[+-]?([0-9]*|[1-9][0-9]{{0,2}}((\.|{_GAP})[0-9]{{3}})+),[0-9]+{_EXPONENT}?$",
}
NUMBER_KINDS = frozenset(_NUMBERS)
_UNIT = r"[$€£¥₹] ?| ?([%€£$]|(?i:kg|mg|g|lbs?|km|cm|mm|m|ml|mmhg|mg/dl|mmol/l|usd|eur|gbp))$"

_MONTH = "[A-Za-z]{3,9}"
_YEAR_FIRST = r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
_YEAR_LAST = r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}"
_NAMED_MONTH = rf"[0-9]{{1,2}}[- ]?{_MONTH}[- ]?[0-9]{{4}}|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: [AP]M)?"
_ZONE = r"Z| UTC|[+-][0-9]{2}(?::?[0-9]{2})?"
INSTANT = rf"^(?<day>{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED_MONTH})(?:[T :](?<clock>{_CLOCK})(?<zone>{_ZONE})?)?$"
_SHORT_YEAR = r"^[0-9]{1,2}(/[0-9]{1,2}/|-[0-9]{1,2}-|-[A-Za-z]{3}-)[0-9]{2}$|^[0-9]{2}\.[0-9]{2}\.[0-9]{2}$"


def trimmed(cell: pl.Expr) -> pl.Expr:
    """A cell without the spaces and invisible marks around it."""
    return cell.str.strip_chars(PADDING)


def label(value: pl.Expr) -> pl.Expr:
    """Text in one spelling, so that labels that look the same are the same."""
    return value.str.replace_all("[\u00a0\u2007\u202f]", " ").str.normalize("NFC")


def has_unit(value: pl.Expr) -> pl.Expr:
    """Whether a number is written with a currency sign or a unit."""
    return value.str.contains(_UNIT)


def _bare(value: pl.Expr) -> pl.Expr:
    """A number's text without its unit, in ASCII, with any minus sign in front."""
    ascii = value.str.normalize("NFKC").str.replace("−", "-", literal=True).str.replace(_UNIT, "")
    return ascii.str.replace(r"^\(([0-9.,' ]+)\)$|^([0-9][0-9.,' ]*)-$", "-${1}${2}")


def kinds(values: pl.DataFrame) -> pl.DataFrame:
    """Add the `kind` of each trimmed `value`: a kind of number, date or text, or "missing" or "boolean"."""
    value, bare = pl.col("value"), pl.col("bare")
    kind = pl.coalesce(
        pl.when(value.str.contains(_MISSING_NUMBER)).then(pl.lit("missing")),
        pl.when(value.str.contains("(?i)^(true|false)$")).then(pl.lit("boolean")),
        *(pl.when(bare.str.contains(pattern)).then(pl.lit(name)) for name, pattern in _NUMBERS.items()),
        pl.when(value.str.contains(_SHORT_YEAR)).then(pl.lit("short_year")),
        pl.when(bare.str.contains(r"^[<>≤≥~]=? ?[0-9][0-9.,]*$")).then(pl.lit("bound")),
        pl.when(bare.str.contains(r"^[+-]?[0-9]+[.,][0-9]+ ?[^0-9 ]{1,10}$")).then(pl.lit("measure")),
        pl.lit("text"),
    )
    is_date = values["value"].str.contains(INSTANT)
    others = values.filter(~is_date).with_columns(bare=_bare(value)).with_columns(kind=kind).drop("bare")
    if not is_date.any():
        return others.with_columns(clock=False, zone=False)
    day, month = pl.col("day"), pl.col("month")
    dates = values.filter(is_date).with_columns(day=instant(value, True), month=instant(value, False))
    order = pl.coalesce(
        pl.when(day == month).then(pl.lit("date")),
        pl.when(day != month).then(pl.lit("day_or_month_first")),
        pl.when(day.is_not_null()).then(pl.lit("day_first")),
        pl.when(month.is_not_null()).then(pl.lit("month_first")),
        pl.lit("text"),
    )
    zone = value.str.extract(INSTANT, 3).is_not_null()
    dates = dates.with_columns(kind=order, clock=(day.fill_null(month).dt.time() != pl.time(0)) | zone, zone=zone)
    return pl.concat([others.with_columns(clock=False, zone=False), dates.drop("day", "month")])


def number(value: pl.Expr, decimal_comma: bool) -> pl.Expr:
    """A number's text in a form that Polars can cast: no unit, no thousands separators, and a decimal point."""
    digits = _bare(value).str.replace_all(f"{_GAP}|[{'.' if decimal_comma else ','}]", "")
    return digits.str.replace(",", ".", literal=True) if decimal_comma else digits


def instant(value: pl.Expr, day_first: bool) -> pl.Expr:
    """Text parsed as a Datetime, in UTC if it names a zone; null if it cannot be parsed."""
    day, clock, zone = (value.str.extract(INSTANT, group) for group in (1, 2, 3))
    day = day.str.replace_all("[-/., ]+", "-")
    year_first = day.str.contains("^[0-9]{4}")
    date = pl.coalesce(
        pl.when(year_first).then(day).str.to_date("%Y-%m-%d", strict=False),
        *(
            pl.when(~year_first).then(day).str.to_date(format, strict=False)
            for format in ("%d-%m-%Y" if day_first else "%m-%d-%Y", "%d-%B-%Y", "%d%B%Y", "%B-%d-%Y")
        ),
    )
    clocks = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
    time = pl.coalesce(clock.fill_null("00:00:00").str.to_time(format, strict=False) for format in clocks)
    offset = zone.str.replace(":", "").str.pad_end(5, "0").cast(pl.Int64, strict=False).fill_null(0)
    minutes = offset.sign() * (offset.abs() // 100 * 60 + offset.abs() % 100)
    return date.dt.combine(time, "us") - pl.duration(minutes=minutes, time_unit="us")

"""The command's spelling of messages: flags and SQL, where the library names Python options and expressions."""

import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import timedelta

import polars as pl

from polars_psw._base.messages import AllKnown, Formula, Function, InPython, Message, Method, Name, Option, Part

# Any other option's flag is the last word of its name.
_FLAGS = {
    "format": "--input-format",
    "survey": "--weight",
    "survey.method": "--replicate-method",
    "survey.scale": "--replicate-scale",
    "survey.df": "--survey-df",
    "bootstrap.replicates": "--bootstrap",
    "bootstrap.kind": "--bootstrap-kind",
    "outcome.covariates": "--augment-covariates",
    "outcome.family": "--augment-family",
    "outcome.offset": "--augment-offset",
    "dropout.covariates": "--dropout-covariates",
    "rebalance.covariates": "--rebalance-covariates",
}
# Any other function is written as in a list of terms or estimands, and any other method is a command.
_FUNCTIONS = {"population": "--population", "Bootstrap": "--bootstrap", "Outcome": "--augment-covariates"}
_METHODS = {"rebalance": "--rebalance", "hazard_ratio": "psw wate"}
_ON_UNLESS_TURNED_OFF = ("survey.weighted_fit", "survey.combined")  # their only flag is --no-...


def flag(option: str) -> str:
    """The flag for an option of the library.

    >>> flag("base_weight"), flag("survey.psu"), flag("survey.df")
    ('--base-weight', '--psu', '--survey-df')
    """
    return _FLAGS.get(option, "--" + option.rpartition(".")[2].replace("_", "-"))


def in_flags(message: Message) -> str:
    """A library message's text, with flags, commands and SQL in place of Python names and expressions.

    >>> in_flags(Message("Use ", Option("missing", "drop"), ", ", Option("replace", True), " or ", Option("trim")))
    'Use --missing drop, --replace or --trim'
    """
    return "".join(map(_spelled, message.parts))


def _spelled(part: Part) -> str:
    match part:
        case InPython():
            return ""
        case Message():
            return in_flags(part)
        case Option():
            return _as_typed(part)
        case Function():
            return _FUNCTIONS.get(part.name) or _call(part)
        case Method():
            return _METHODS.get(part.name, f"psw {part.name}")
        case Formula():
            return _quoted(f"sql({_sql(part)})")
    return str(part)


def _call(function: Function) -> str:
    """A function call as it is typed in a flag.

    A word that stands for an argument is in capitals. A call that can be pasted as it is has the shell's quotes.
    """
    arguments = [_list([str(one.value)]) if isinstance(one, Name) else one.upper() for one in function.arguments]
    text = f"{function.name}({','.join(arguments)})" if arguments else function.name
    return shlex.quote(text) if any(isinstance(one, Name) for one in function.arguments) else text


def _sql(formula: Formula | AllKnown) -> str:
    if isinstance(formula, AllKnown):
        return " AND ".join(f"{_identifier(name)} IS NOT NULL" for name in formula.columns)
    column, value = _identifier(formula.column), formula.value
    if isinstance(value, timedelta):
        value = f"INTERVAL '{value.total_seconds():.0f} seconds'"
    elif isinstance(value, str):
        value = "'" + value.replace("'", "''") + "'"
    return {
        "above": f"{column} > {value}",
        "equals": f"{column} = {value}",
        "at_least": f"greatest({column}, {value})",
        "as_number": f"{column}::float",
        "text_as_number": f"{column}::float",
        "plain_text": f"lower(replace({column}, ' ', ''))",
    }[formula.operation]


def _identifier(name: str) -> str:
    """A column's name in SQL, in quotes unless SQL reads it as that column without them."""
    with suppress(pl.exceptions.PolarsError):
        if name.isidentifier() and pl.sql_expr(name).meta.eq(pl.col(name)):
            return name
    return '"' + name.replace('"', '""') + '"'


def _quoted(text: str) -> str:
    """Text quoted for the shell.

    SQL's own single quotes stay readable inside double ones, where those change nothing.
    """
    return f'"{text}"' if "'" in text and not set(text) & set('"$`\\!') else shlex.quote(text)


def _as_typed(option: Option) -> str:
    on = flag(option.name)
    off = "--no-" + on.removeprefix("--")
    if not option.has_value or option.value is ...:
        return off if option.name in _ON_UNLESS_TURNED_OFF else on
    if isinstance(option.value, bool) and option.name != "treated":  # there it is a value of the treatment
        return on if option.value else off
    if isinstance(option.value, Function):
        return f"{on} {_call(option.value)}"
    return f"{on} {shlex.quote(_value(option.name, option.value))}"


def _value(name: str, value: object) -> str:
    if value is None:
        return "none" if name == "caliper" else ""
    if isinstance(value, Formula | AllKnown):
        return _sql(value)
    if isinstance(value, Mapping):
        return _list(f"{key}={item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "A,B,C" if any(item is ... for item in value) else _list(map(str, value))
    return f"#{value}" if name == "sheet" and isinstance(value, int) else str(value)


def _list(items: Iterable[str]) -> str:
    """Items joined with commas, and quoted where `syntax` needs that to read them back."""

    def quoted(item: str) -> str:
        plain = item and item == item.strip() and not set(item) & set(',"()')
        return item if plain else '"' + item.replace('"', '""') + '"'

    return ",".join(map(quoted, items))

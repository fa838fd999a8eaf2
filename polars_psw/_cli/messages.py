"""Messages for the terminal: text that names flags where the library names Python options."""

import shlex
from collections.abc import Iterable, Mapping

from polars_psw._base.messages import Message, Option, Part, Wording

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
}
_ON_UNLESS_TURNED_OFF = ("survey.weighted_fit", "survey.combined")  # their only flag is --no-...


def flag(option: str) -> str:
    """The flag for an option of the library.

    >>> flag("base_weight"), flag("survey.psu"), flag("survey.df")
    ('--base-weight', '--psu', '--survey-df')
    """
    return _FLAGS.get(option, "--" + option.rpartition(".")[2].replace("_", "-"))


def in_flags(message: Message) -> str:
    """A message of the library, as the user of the command can act on it.

    >>> in_flags(Message("Use ", Option("missing", "drop"), ", ", Option("replace", True), " or ", Option("trim")))
    'Use --missing drop, --replace or --trim'
    """
    return "".join(map(_spelled, message.parts))


def _spelled(part: Part) -> str:
    if isinstance(part, Message):
        return in_flags(part)
    if isinstance(part, Option):
        return _as_typed(part)
    return part.command if isinstance(part, Wording) else str(part)


def _as_typed(option: Option) -> str:
    on = flag(option.name)
    off = "--no-" + on.removeprefix("--")
    if not option.has_value or option.value is ...:
        return off if option.name in _ON_UNLESS_TURNED_OFF else on
    if isinstance(option.value, bool) and option.name != "treated":  # there it is a value of the treatment
        return on if option.value else off
    return f"{on} {shlex.quote(_value(option.name, option.value))}"


def _value(name: str, value: object) -> str:
    if value is None:
        return "none" if name == "caliper" else ""
    if isinstance(value, Mapping):
        return _list(f"{key}={item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "A,B,C" if any(item is ... for item in value) else _list(map(str, value))
    return f"#{value}" if name == "sheet" and isinstance(value, int) else str(value)


def _list(items: Iterable[str]) -> str:
    """As `syntax` reads it back."""

    def quoted(item: str) -> str:
        plain = item and item == item.strip() and not set(item) & set(',"()')
        return item if plain else '"' + item.replace('"', '""') + '"'

    return ",".join(map(quoted, items))

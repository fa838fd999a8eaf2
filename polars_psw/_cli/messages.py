"""Messages for the terminal: inert text that names flags where the library names Python options."""

import ast
import contextlib
import re
import shlex
import sys
import unicodedata

_OPTIONS = (
    "treated|groups|subset|by|missing|model|score|trim|base_weight|cluster|memory_limit|covariates|lonely_psu|"
    "replicates|rho|weighted_fit|scale|se|augment|level|name|score_name|horizon|times|distance|caliper|ratio|replace|"
    "exact|method|skip_cost|focal|ties|seed|format|separator|encoding|decimal_comma|skip_rows|null_values|"
    "schema_overrides|sheet|value_labels|fpc|strata|psu|estimand|kind|offset"
)
_RENAMED = {"format": "input-format", "kind": "bootstrap-kind", "offset": "augment-offset"}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[^]])*\]|True|False|None|-?\d+(?:\.\d+)?(?:-\d\d-\d\d)?"
_PHRASES = {
    "must be a psw.Estimand or one name of": "must be trimmed(ALPHA), clipped(ALPHA), focal(GROUP) or one of",
    "Give psw.Outcome(covariates)": "Give --augment-covariates",
    "psw.Outcome": "--augment-covariates",
    "psw.focal(group)": "focal(GROUP) in --estimand",
    "psw.focal": "focal",
    "psw.factor": "factor(COLUMN)",
    "psw.clipped": "clipped(ALPHA)",
    "A Bootstrap": "--bootstrap",
    "Leave se out": "Leave --se and --bootstrap out",
    "; from a selector, with `- cs.by_name(...)`": "",
    ", or use pl.scan_parquet": " first",
    ", and convert it with .str.to_date(format)": " to confirm, or write the dates as YYYY-MM-DD",
    "or pl.Int64 there": "or Int64 there",
    "Cast or recode it first": 'Recode it in place, as in "sql(COLUMN = \'Yes\')" or "sql(COLUMN::float)"',
    "Cast it to a number": "Read it as numbers, with --null-values or 'sql(COLUMN::float)'",
    "is not in the frame": "is not in the input",
    "needs covariates": "needs --covariates",
    "with subset": "with --subset",
    "(subset)": "(--subset)",
    "in groups": "in --groups",
    "to groups": "to --groups",
    "of groups": "of --groups",
    "lonely_psu": "--lonely-psu",
    "skip_cost": "--skip-cost",
    "memory_limit": "--memory-limit",
    "base_weight": "--base-weight",
}
_PYTHON = re.compile(
    rf"(?<!\w)(?:{_QUOTED})(?!\w)"  # the user's own text, which stays as it is
    rf"|schema_overrides=\{{(?P<column>{_QUOTED}): pl\.(?P<dtype>\w+)\}}"
    rf"|psw\.factor\((?P<factor>{_QUOTED})\)"
    rf"|subset=pl\.col\((?P<present>{_QUOTED})\)\.is_not_null\(\)"
    rf"|(?<![^\s(])(?P<option>{_OPTIONS})=(?P<value>{_VALUE})?(?=[\s,.;:)]|$)"
    rf"|^(?P<subject>{_OPTIONS})(?:, if not [\w. ]+,)?(?= )"
    rf"|(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
)


def flag(option: str) -> str:
    return "--" + _RENAMED.get(option, option).replace("_", "-")


def in_flags(message: str) -> str:
    """A message of the library, as the user of the command can act on it.

    >>> in_flags('Use missing="drop", replace=True or trim=.')
    'Use --missing drop, --replace or --trim.'
    """
    return _PYTHON.sub(_translate, message)


def _translate(found: re.Match[str]) -> str:
    if found["column"]:
        return "--schema-overrides " + _shell([f"{ast.literal_eval(found['column'])}={found['dtype']}"])
    if found["factor"]:
        return shlex.quote(f"factor({ast.literal_eval(found['factor'])})") + " in --covariates"
    if found["present"]:
        return "--subset " + shlex.quote(f'"{ast.literal_eval(found["present"])}" IS NOT NULL')
    if found["phrase"]:
        return _PHRASES[found["phrase"]]
    if not (option := found["option"] or found["subject"]):
        return found[0]
    if not found["value"]:
        return flag(option)
    try:
        value = ast.literal_eval(found["value"])
    except (ValueError, SyntaxError):
        value = found["value"]
    if isinstance(value, bool) and option != "treated":
        return flag(option if value else f"no_{option}")
    if value is None:
        return f"{flag(option)} {'none' if option == 'caliper' else shlex.quote('')}"
    if value == [...]:
        return f"{flag(option)} A,B,C"
    return f"{flag(option)} {_shell(value) if isinstance(value, list) else shlex.quote(str(value))}"


def _shell(items: list[object]) -> str:
    """A list as it is typed."""
    texts = ['"' + str(item).replace('"', '""') + '"' if set(str(item)) & set(',"') else str(item) for item in items]
    return shlex.quote(",".join(texts))


def inert(text: str) -> str:
    r"""Text that a terminal shows and does not obey.

    >>> print(inert("a\x1b[2J\n"))
    a\x1b[2J\n
    """
    return "".join(ascii(mark)[1:-1] if _is_control(mark) else mark for mark in text)


def _is_control(mark: str) -> bool:
    reorders = "\u202a" <= mark <= "\u202e" or "\u2066" <= mark <= "\u2069"
    return reorders or unicodedata.category(mark) in ("Cc", "Cs", "Zl", "Zp")


def say(kind: str, message: str) -> None:
    """One line on stderr."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"psw: {kind}: {inert(message)}", file=sys.stderr, flush=True)

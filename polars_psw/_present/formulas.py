"""The short text of an expression, put into words for a reader who knows no code."""

import ast
import re
from collections.abc import Callable, Collection

from polars_psw._present.labels import in_prose

# By the method's name and its number of arguments. The first place is for what the method is called on.
_CALLS = {
    ("log", 0): "log({})",
    ("log", 1): "log({}) to base {}",
    ("log1p", 0): "log(1 + {})",
    ("exp", 0): "exp({})",
    ("sqrt", 0): "the square root of {}",
    ("abs", 0): "the absolute value of {}",
    ("mean", 0): "the mean of {}",
    ("median", 0): "the median of {}",
    ("std", 0): "the SD of {}",
    ("year", 0): "the year of {}",
    ("month", 0): "the month of {}",
    ("clip", 2): "{} limited to between {} and {}",
    ("fill_null", 1): "{} with {} where it is missing",
    ("is_between", 2): "{} is between {} and {}",
    ("is_in", 1): "{} is {}",
    ("is_null", 0): "{} is missing",
    ("is_not_null", 0): "{} is known",
    ("not_", 0): "not {}",
    ("cast", 1): "{}",
    ("strict_cast", 1): "{}",
}
_BRACKETED = ("log", "log1p", "exp")
_SIGNS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "−", ast.Mult: "×", ast.Div: "/", ast.Pow: "to the power", ast.BitAnd: "and",
    ast.BitOr: "or", ast.Eq: "is", ast.NotEq: "is not", ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥",
}  # fmt: skip
_CODE = re.compile(r"\w\(|[&|]|[=!]=")


class _NoWordsError(Exception):
    """A part of the expression has no plain wording."""


def in_plain_words(text: str, columns: Collection[str], word_for: Callable[[str], str]) -> str:
    """An expression's text in plain words. Plain arithmetic stays as it is.

    `text` is what `describe` gave for an expression of these `columns`.

    >>> [in_plain_words(text, ["a", "b c"], str.upper) for text in ("a.log1p()", "(a / b c).log()", "a > 3")]
    ['log(1 + A)', 'log(A / B C)', 'a > 3']
    >>> in_plain_words('(a >= 3) & (g.is_in({"x", "y"}))', ["a", "g"], str), in_plain_words("a.rank()", ["a"], str)
    ('(a ≥ 3) and (g is x or y)', 'a function of a')
    """
    if not columns or not _CODE.search(text):
        return text
    stand_ins = {name: f"column{place}" for place, name in enumerate(sorted(columns))}
    longest_first = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
    name_or_text = rf'(?<![\w.])(?:{longest_first})(?![\w(])|"[^"]*"'
    source = re.sub(name_or_text, lambda found: stand_ins.get(found[0], found[0]), text)
    names = {stand_in: word_for(name) for name, stand_in in stand_ins.items()}
    try:
        return _worded(ast.parse(source.replace("^", "**").replace(".not()", ".not_()"), mode="eval").body, names)
    except (SyntaxError, ValueError, RecursionError, _NoWordsError):
        return f"a function of {in_prose(list(names.values()))}"


def _worded(node: ast.expr, names: dict[str, str]) -> str:
    def operand(part: ast.expr) -> str:
        is_short = isinstance(part, ast.Name | ast.Constant | ast.UnaryOp | ast.Set)
        is_closed = isinstance(part, ast.Call) and getattr(part.func, "attr", None) in _BRACKETED and not part.args
        return _worded(part, names) if is_short or is_closed else f"({_worded(part, names)})"

    match node:
        case ast.Name(id=name):
            return names.get(name, name)
        case ast.Constant(value=value):
            return str(value)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=number)):
            return f"−{number!s}"
        case ast.Set(elts=values):
            return in_prose([_worded(value, names) for value in values], "or")
        case ast.Attribute(value=subject, attr="dt"):
            return _worded(subject, names)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
            return f"{operand(left)} {_SIGNS[type(sign)]} {operand(right)}"
        case ast.Compare(left=left, ops=[relation], comparators=[right]) if type(relation) in _SIGNS:
            return f"{operand(left)} {_SIGNS[type(relation)]} {operand(right)}"
        case ast.Call(func=ast.Attribute(value=subject, attr=method), args=arguments):
            if wording := _CALLS.get((method, len(arguments))):
                is_bare = method in _BRACKETED or isinstance(subject, ast.Attribute)
                return wording.format(
                    _worded(subject, names) if is_bare else operand(subject), *map(operand, arguments)
                )
    raise _NoWordsError

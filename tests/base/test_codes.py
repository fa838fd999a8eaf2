"""Every error and warning has a code, and the manual lists exactly those."""

import ast
import pickle
import re
from pathlib import Path
from string import Formatter

import pytest

import polars_psw as psw
from polars_psw._present.report.cautions import PLAIN_WORDS

PACKAGE = Path(psw.__file__).parent
CALLS = [
    (f"{file.relative_to(PACKAGE)}:{node.lineno}", node)
    for file in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(file.read_text("utf-8")))
    if isinstance(node, ast.Call)
]


def code_of(call):
    """What a call gives as a code: `code=`, or else the first argument of a call that logs a warning."""
    given = next((keyword.value for keyword in call.keywords if keyword.arg == "code"), None)
    logs = re.search(r"(\bnote|\bwarn(_of_level)?|\bwarnings\.add)$", ast.unparse(call.func)) and len(call.args) > 1
    return call.args[0] if given is None and logs else given


def test_no_error_or_warning_lacks_a_code():
    kinds = r"(?<![.\w])(PswError|DataError|FitError|PswWarning|warn)\b"
    ours = [(where, call) for where, call in CALLS if re.search(kinds, ast.unparse(call.func))]
    assert len(ours) > 100
    assert [where for where, call in ours if code_of(call) is None] == []


def test_the_manual_lists_each_code_and_no_other():
    given = [code for _, call in CALLS if (code := code_of(call)) is not None]
    choices = [part for code in given for part in ([code.body, code.orelse] if isinstance(code, ast.IfExp) else [code])]
    used = {part.value for part in choices if isinstance(part, ast.Constant)}
    page = (Path(__file__).parents[2] / "docs" / "errors.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == sorted(used)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_code_survives_a_lazy_query_and_a_pickle(toy, lazy):
    with pytest.raises(psw.DataError) as caught:
        psw.Design(toy.lazy() if lazy else toy, "k", "a").wate("y").lazy().collect()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.code, str(copy)) == (psw.DataError, "treatment_values", str(caught.value))


def test_each_template_is_a_literal_that_uses_the_fields_that_it_is_given():
    calls = [(where, call) for where, call in CALLS if ast.unparse(call.func) == "say"]
    assert len(calls) > 30
    for where, call in calls:
        template, given = ast.literal_eval(call.args[0]), {keyword.arg for keyword in call.keywords}
        fields = {field for _, field, _, _ in Formatter().parse(template) if field}
        assert given <= fields <= given | PLAIN_WORDS.keys(), where

"""The conventions of docs/architecture.md that neither ruff nor import-linter checks."""

import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

import polars as pl
import pytest

import polars_psw as psw
from polars_psw._spec.options import DesignOptions, MatchOptions

PACKAGE = Path(psw.__file__).parent
TREES = {file.relative_to(PACKAGE): ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}
NODES = [(file, node) for file, tree in TREES.items() for node in ast.walk(tree)]


def imported():
    """Each name that one of our files takes from another, with the file that it is in."""
    for _, node in NODES:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("polars_psw."):
            file = Path(*node.module.split(".")[1:]).with_suffix(".py")
            yield from ((file, alias.name) for alias in node.names)


def test_each_class_and_each_imported_function_has_a_docstring():
    shared = set(imported())
    described, all_of_them = set(), set()
    for file, node in NODES:
        if isinstance(node, ast.ClassDef) or (isinstance(node, ast.FunctionDef) and (file, node.name) in shared):
            all_of_them.add((file, node.name))
            if ast.get_docstring(node):  # of a function's overloads, one has it
                described.add((file, node.name))
    assert all_of_them - described == set()


def test_no_private_name_is_imported():
    assert [(file, name) for file, name in imported() if name.startswith("_")] == []


def test_no_private_attribute_is_read_across_folders():
    homes = defaultdict(set)
    for file, node in NODES:
        if isinstance(node, ast.FunctionDef):
            homes[node.name].add(file.parts[0])
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            homes[node.attr if isinstance(node, ast.Attribute) else node.id].add(file.parts[0])
    private = [(file, node.attr) for file, node in NODES if isinstance(node, ast.Attribute) and node.attr[0] == "_"]
    strangers = [(file, name) for file, name in private if name in homes and file.parts[0] not in homes[name]]
    assert [(file, name) for file, name in strangers if not name.startswith("__")] == []


@pytest.fixture(scope="module")
def public():
    """Each function, class, method and property that a user can reach, by its name."""
    people = psw.datasets.survey(200)
    design = psw.Design(people, "smoker", "age")
    subgroups = design.subgroups("sex")
    exported = [getattr(module, name) for module in (psw, psw.datasets, psw.theory) for name in module.__all__]
    returned = [
        psw.tudor(people, "smoker", "age"),
        design.plot,
        subgroups,
        subgroups.plot,
        people.psw,
        pl.col("age").psw,
        design.summary().psw.show(),
    ]
    found = {thing.__qualname__: thing for thing in exported if callable(thing)}
    for kind in [*filter(inspect.isclass, exported), *map(type, returned)]:
        for name, member in inspect.getmembers(kind):
            function = member.fget if isinstance(member, property) else member
            is_ours = inspect.isroutine(function) and str(getattr(function, "__module__", "")).startswith("polars_psw")
            if is_ours and not name.startswith("_"):
                found[function.__qualname__] = function
    return found


def test_each_public_callable_has_an_example(public):
    section = re.compile(r"^Examples\n-+\n.*^>>> ", re.MULTILINE | re.DOTALL)
    assert [name for name, thing in public.items() if not section.search(inspect.cleandoc(thing.__doc__ or ""))] == []


def parameters_of(thing):
    """Those that a user may give. Only the package raises its errors and warnings."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    names = [name for name in inspect.signature(thing).parameters if name != "self" and not name.startswith("_")]
    if thing is psw.Design:
        names += DesignOptions.__annotations__
    if thing is psw.match:
        names += MatchOptions.__annotations__.keys() - DesignOptions.__annotations__.keys()
    return names


def described_parameters(thing):
    """The names that head the entries of a docstring's sections Parameters and Other Parameters."""
    _, *parts = re.split(r"^(.+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.MULTILINE)
    sections = [text for title, text in zip(parts[::2], parts[1::2], strict=True) if title.endswith("Parameters")]
    heads = [line for text in sections for line in text.splitlines() if not line.startswith(" ")]
    return {name for head in heads for name in re.findall(r"\w+", head.partition(":")[0])}


def test_each_public_callable_describes_each_of_its_parameters(public):
    lacking = {name: set(parameters_of(thing)) - described_parameters(thing) for name, thing in public.items()}
    assert {name: names for name, names in lacking.items() if names} == {}


def test_only_the_command_spells_flags():
    docstrings = {node.value for _, node in NODES if isinstance(node, ast.Expr)}
    texts = [(file, node) for file, node in NODES if isinstance(node, ast.Constant) and node not in docstrings]
    flags = {file.as_posix() for file, node in texts if re.search(r"(^|\s)--[a-z]{2}|sql\(", str(node.value))}
    assert {file for file in flags if not file.startswith("_cli/")} <= {"_base/startup.py"}

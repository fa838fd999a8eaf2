"""The JSON file of a saved model. docs/model-file.md describes it; every released format must stay readable."""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import get_args

from polars_psw._base.errors import DataError
from polars_psw._base.messages import InPython, Option, listing
from polars_psw._base.names import named
from polars_psw._base.write import write_text
from polars_psw._methods.scoring.recipe import About, ByColumn, Input, Recipe, SubgroupModel
from polars_psw._methods.scoring.record_entries import number_entry, read_record, record_entries
from polars_psw._methods.scoring.stage_entries import Json, known, read_stage, stage_entry
from polars_psw._spec.columns import Reading
from polars_psw._spec.tilts import Cut

FORMAT = 2
_LOOKED_AT = 1 << 16  # bytes. A longer file is parsed only if it begins as a model of some format may.
_FIRST_KEY = re.compile(
    r'\W?\s*\{\s*"(format|about|treatment|inputs|by|frequency|weights|subgroups|rows_in_no_subgroup|checksum'
    r'|stages|trim|table|dropped|n|iterations)"'
)


def refuse_expressions(labels: Iterable[str]) -> None:
    """Raise if any labels are given. They are those of covariates or `by` columns that are made from expressions."""
    if computed := list(labels):
        raise DataError(
            f"A saved model holds no code, but {listing(computed)} is made from an expression. Make it a column "
            "first, ",
            "in the input",
            InPython(", with with_columns"),
            ", and name that column in its place.",
            code="unsupported",
        )


def save(recipe: Recipe, path: str | os.PathLike[str]) -> None:
    """Write the recipe in the current format, whole or not at all."""
    if not recipe.first.stages:
        raise DataError(
            "Only a parametric model can be saved, and these scores began with a Learner or were given as ",
            Option("score"),
            ". Keep the scores themselves, from design.propensity().",
            code="unsupported",
        )
    sources = [*recipe.inputs.values(), *(column.source for column in recipe.by)]
    refuse_expressions(source.label for source in sources if source.name is None)
    places = {key: i for i, key in enumerate(recipe.inputs)}
    fitted_at = recipe.about.fitted_at
    content = {
        "format": FORMAT,
        "about": asdict(recipe.about) | {"fitted_at": fitted_at and fitted_at.isoformat()},
        "treatment": {"column": recipe.treatment.name, "groups": recipe.groups, "values": recipe.codes},
        "inputs": [{"column": source.name, "type": source.reading or "factor"} for source in recipe.inputs.values()],
        "by": [{"column": by.source.name, "type": "date" if by.is_date else "factor"} for by in recipe.by],
        "frequency": recipe.frequency and recipe.frequency.name,
        "weights": recipe.weights,
        "subgroups": [
            {
                "key": [column.levels[place] for column in recipe.by],
                "model": model and _model_entry(model, places),
                "record": record,
            }
            for place, (model, record) in enumerate(zip(recipe.models, record_entries(recipe), strict=True))
        ],
        "rows_in_no_subgroup": recipe.record and recipe.record.strangers,
    }
    indent = None if recipe.by else 1  # thousands of subgroups would take millions of lines
    write_text(path, json.dumps(content | {"checksum": _checksum(content)}, indent=indent, allow_nan=False) + "\n")


def _model_entry(model: SubgroupModel, places: dict[str, int]) -> Json:
    trim = None
    if model.screen and model.cut:
        trim = {"stage": stage_entry(model.screen, places), "alpha": model.cut.alpha, "gamma": model.cut.gamma}
    return {
        "stages": [stage_entry(stage, places) for stage in model.stages],
        "trim": trim,
        "table": [[group, term, *map(number_entry, numbers)] for group, term, *numbers in model.coefficients],
        "dropped": model.dropped,
        "n": model.n,
        "iterations": model.iterations,
    }


def _checksum(content: Json) -> str:
    """The SHA-256 of the content's values, so a formatter may respace the file, reorder keys, or write 1.0 as 1."""

    def whole_as_integer(text: str) -> float:
        number = float(text)
        return int(number) if number.is_integer() else number

    plain = json.loads(json.dumps(content), parse_float=whole_as_integer)
    return hashlib.sha256(json.dumps(plain, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _may_be_a_model(head: bytes) -> bool:
    """Whether a file's first bytes may be those of a saved model.

    A formatter may have put any key first. A file with an object on each line is no model, whatever its keys.
    """
    text = head.decode(json.detect_encoding(head), errors="replace")
    return bool(_FIRST_KEY.match(text)) and not re.search(r"\}\s*\n\s*\{", text)


def load(path: str | os.PathLike[str]) -> Recipe:
    """Read a file of any released format, and refuse one that is damaged or was edited."""

    def unreadable(cause: str, remedy: str = "Restore it from a copy, or fit and save the model again.") -> DataError:
        return DataError(f"Cannot load the model {os.fspath(path)!r}: {cause}. {remedy}", code="unreadable_model")

    try:
        with Path(path).expanduser().open("rb") as file:
            head = file.read(_LOOKED_AT)
            content = json.loads(head + file.read()) if len(head) < _LOOKED_AT or _may_be_a_model(head) else {}
    except FileNotFoundError as error:
        message = f"Cannot load the model {os.fspath(path)!r}: {error.strerror}. Check the path."
        raise DataError(message, code="file_not_found") from error
    except OSError as error:
        raise unreadable(str(error.strerror), "Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise unreadable(f"it is damaged, or is not JSON ({error})") from error
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise unreadable("it has no format number, so it is not a saved polars-psw model", "Check the path.")
    if version > FORMAT:
        raise unreadable(f"its format, {version}, is newer than this release reads ({FORMAT})", "Upgrade polars-psw.")
    try:
        recipe = _recipe(content if version > 1 else _from_format_1(content))
    except KeyError as error:
        raise unreadable(f"it is damaged: the entry {error} is missing") from error
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise unreadable(f"it is damaged: {error}") from error
    if content.pop("checksum", None) != _checksum(content):
        raise unreadable("it is damaged or was edited: its values do not match its checksum")
    return recipe


def _from_format_1(content: Json) -> Json:
    """A file's content in format 1, converted to the current layout.

    Format 1 holds one model, whose entries are at the top, and nothing about its rows.
    """
    return content | {
        "about": asdict(About()),
        "by": [],
        "frequency": None,
        "weights": [],
        "subgroups": [{"key": [], "model": content, "record": None}],
        "rows_in_no_subgroup": None,
    }


def _recipe(content: Json) -> Recipe:
    treatment, about, subgroups = content["treatment"], content["about"], content["subgroups"]
    column = treatment["column"]
    groups = list(treatment["groups"])
    inputs = {str(place): _input(entry) for place, entry in enumerate(content["inputs"])}
    models = [entry["model"] and _model(entry["model"], inputs, len(groups)) for entry in subgroups]
    if not any(models):
        raise ValueError("it has no model")
    return Recipe(
        treatment=_labels(column) if column is not None else Input(None, None, "the treatment", None),
        groups=groups,
        codes=[(value, int(code)) for value, code in treatment["values"]],
        inputs=inputs,
        by=[
            ByColumn(
                source=_labels(by["column"]),
                levels=[entry["key"][i] for entry in subgroups],
                is_date=known(by["type"], ("date", "factor"), "type") == "date",
            )
            for i, by in enumerate(content["by"])
        ],
        models=models,
        about=About(
            version=about["version"],
            fitted_at=about["fitted_at"] and datetime.fromisoformat(about["fitted_at"]),
            subset=about["subset"],
            subgroup=about["subgroup"],
        ),
        frequency=None if content["frequency"] is None else _input({"column": content["frequency"], "type": "number"}),
        weights=list(content["weights"]),
        record=read_record([entry["record"] for entry in subgroups], content["rows_in_no_subgroup"]),
    )


def _model(entry: Json, inputs: dict[str, Input], groups: int) -> SubgroupModel:
    trim = entry["trim"]
    return SubgroupModel(
        stages=[read_stage(stage, inputs, groups) for stage in entry["stages"]],
        screen=read_stage(trim["stage"], inputs, groups) if trim else None,
        cut=Cut(alpha=trim["alpha"], gamma=trim["gamma"]) if trim else None,
        coefficients=[
            (int(group), str(term), float(estimate), float(error)) for group, term, estimate, error in entry["table"]
        ],
        dropped=list(entry["dropped"]),
        n=int(entry["n"]),
        iterations=int(entry["iterations"]),
    )


def _labels(name: str) -> Input:
    return _input({"column": name, "type": "factor"})


def _input(entry: Json) -> Input:
    name = entry["column"]
    reading = None if entry["type"] == "factor" else known(entry["type"], get_args(Reading), "type")
    return Input(name=name, expr=named(name), label=name, reading=reading)

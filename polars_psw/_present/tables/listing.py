"""A table of results with a line for each of its rows, in their order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from polars_psw._present.labels import NOTHING
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.keys import Key, keys_of, nested, of_risks
from polars_psw._present.tables.layout import Heading, Layout, Row
from polars_psw._present.tables.measures import ShownColumn, is_tipping_point, measures_of
from polars_psw._present.tables.plain import plain_column

# The first whose columns are all there names the table.
_TITLES = [
    (("fitted_mean",), "Drift from the fitted rows"),
    (("smd",), "Covariate balance"),
    (("gamma_interval",), "Hidden confounding that would explain the effect away"),
    (("gamma", "low"), "Sensitivity to hidden confounding"),
    (("n_at_risk",), "Numbers at risk"),
    (("ess",), "Summary of the weights"),
    (("predicted", "observed"), "Calibration of the propensity score"),
    (("n_matched",), "Matching"),
    (("p_joint",), "Weighted means"),
    (("term", "estimate"), "Coefficients"),
    (("estimate", "reference"), "Estimated effects"),
]
_GLOSSES = {
    "smd": "SMD, standardised mean difference",
    "ks": "KS, largest gap between the distribution functions",
    "asb": "ASB, absolute standardised bias",
    "gamma": "Γ, factor by which hidden confounding may change the odds of treatment",
}
_SETTINGS = ("n", "n_excluded", "df", "se_method")  # beside an estimate, these describe it
_OF_SECTIONS = ("p_joint", "p_interaction", "variance_inflation")  # several rows share each value
_MOST_STUBS = 2


def listing(result: KnownFrame) -> Layout:
    """The layout of a table of results, with a line for each row.

    What all rows share goes into the caption. Of the keys that vary, the outer ones head sections.
    """
    keys = [key for key in keys_of(result) if key.column != "gamma" or not is_tipping_point(result)]
    estimate = "Mean" if result.has("p_joint") else "Estimate"
    if result.has("estimate", "scale") and keys[-1].constant:
        estimate = keys.pop().labels[0]
    measures = measures_of(result, result.words.labels.get("estimate", estimate))
    if result.has("n_excluded") and len(measures) > 1 and not result.frame.get_column("n_excluded").sum():
        measures = [measure for measure in measures if measure.name != "n_excluded"]  # nobody was
    shared = [measure for measure in measures if _is_shared(result, measure.name)]
    measures = [measure for measure in measures if measure not in shared]
    measures += [plain_column(result, name) for name in result.added]
    if not measures:  # with no findings to show, the rest are the table
        headed = [ShownColumn(key.name, Heading(key.name, words=True), list(key.labels)) for key in keys]
        keys, shared, measures = [], [], headed + shared

    facts = [f"{key.name}: {key.labels[0]}" for key in keys if key.constant and key.labels[0]]
    facts += [f"{measure.heading.text}: {measure.cells[0]}" for measure in shared]
    sections, stubs = nested([key for key in keys if not key.constant])
    if len(stubs) > _MOST_STUBS:
        stubs = [_joined(stubs, result.height)]
    headings = [Heading(key.name, words=True) for key in stubs] + [measure.heading for measure in measures]
    paths = [[key.phrase(row) for key in sections if key.labels[row]] for row in range(result.height)]
    measures = [_said_once(result, measure, paths) if sections else measure for measure in measures]
    title = next((title for names, title in _TITLES if result.has(*names)), "")
    return Layout(headings, list(_rows(paths, stubs, measures)), title, facts, _notes(result, measures), len(stubs))


def _is_shared(result: KnownFrame, name: str) -> bool:
    if name == "n" and not result.is_constant(*result.by, "variable", "subgroup", "bin"):
        return False  # equal parts, whose size would be read as that of the whole
    if name in _SETTINGS:
        describes = result.has("estimate") or name == "n_excluded"
    else:
        describes = name in _OF_SECTIONS and result.height > 1
    return describes and result.is_constant(name) and result.values(name)[0] is not None


def _joined(keys: Sequence[Key], height: int) -> Key:
    labels = ["; ".join(key.phrase(row) for key in keys if key.labels[row]) for row in range(height)]
    return Key(None, "Analysis", labels, constant=False)


def _said_once(result: KnownFrame, measure: ShownColumn, paths: Sequence[list[str]]) -> ShownColumn:
    """The column with a value that belongs to a whole section shown in its first row only."""
    if measure.name not in _OF_SECTIONS or not result.has(measure.name):
        return measure
    values = result.values(measure.name)
    cells = list(measure.cells)
    for row in range(result.height):
        repeats = row > 0 and paths[row] == paths[row - 1] and values[row] == values[row - 1]
        untested = measure.name == "p_interaction" and result.has("variable") and not result.values("variable")[row]
        if repeats or untested:
            cells[row] = ""
    return replace(measure, cells=cells)


def _rows(paths: Sequence[list[str]], stubs: Sequence[Key], measures: Sequence[ShownColumn]) -> Iterator[Row]:
    opened: list[str] = []
    for row, path in enumerate(paths):
        names = [key.labels[row] for key in stubs]
        if path and not any(names):  # such as all participants, who have no subgroup
            path, names[0] = path[:-1], path[-1]
        for depth, phrase in enumerate(path):
            if path[: depth + 1] != opened[: depth + 1]:
                yield Row([phrase], depth, section=True)
        opened = path
        yield Row(names + [measure.cells[row] for measure in measures], len(path))


def _notes(result: KnownFrame, measures: Sequence[ShownColumn]) -> list[str]:
    glosses = [gloss for name, gloss in _GLOSSES.items() if result.has(name)]
    notes = ["; ".join(glosses) + "."] if glosses else []
    if measures[0].name == "estimate" and NOTHING in measures[0].cells:
        notes.append(f"A dash ({NOTHING}) means that there is no result.")
    if _may_be_risk_ratios(result):
        notes.append("Risk ratio is another name for the ratio of means, if the outcome is 0/1.")
    return notes


def _may_be_risk_ratios(result: KnownFrame) -> bool:
    """Whether some ratio's means could be risks, and nothing says if they are."""
    if result.risks is not None or "ratio" in result.words.labels:
        return False
    rows = zip(of_risks(result), *map(result.values, ("scale", "mean", "reference_mean")), strict=True)
    return any(
        scale == "ratio" and not known and all(mean is not None and 0 <= mean <= 1 for mean in means)
        for known, scale, *means in rows
    )

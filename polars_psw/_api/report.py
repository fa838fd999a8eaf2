"""Writing a design's report: running its analyses, rendering the page, and saving it."""

import os
from pathlib import Path

from polars_psw._base.errors import DataError, require
from polars_psw._base.write import replacing, writing
from polars_psw._io.inputs import inputs_of, refuse_input_file
from polars_psw._methods.study.findings import findings
from polars_psw._methods.study.study import StudyOptions
from polars_psw._present.charts.style import MOST_ROWS, MOST_SUBGROUPS
from polars_psw._present.report.document import html
from polars_psw._run.table import Table
from polars_psw._weights.state import DesignState


def write_report(
    state: DesignState, path: str | os.PathLike[str], options: StudyOptions, matching: Table | None
) -> None:
    """Write the report, whole or not at all. A bad path or a missing extra is refused before any row is read."""
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() not in ("", ".html", ".htm"):
        raise DataError(
            f"The report is an HTML page, so its path must end in .html or .htm; got {os.fspath(path)!r}. "
            f"Write {Path(path).with_suffix('.html').name!r}, which Word opens and a browser prints as a PDF.",
            code="bad_argument",
        )
    require("vl_convert", "plot", "The report")
    refuse_input_file(inputs_of(state.queries(options.estimand)), path, (".html", ".htm"))
    with replacing(path) as draft:
        page = html(findings(state, options, matching, most_subgroups=MOST_SUBGROUPS, most_rows=MOST_ROWS))
        with writing(Path(path)):
            draft.write_text(page, encoding="utf-8")

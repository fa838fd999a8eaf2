"""Text and lines that are placed in or around a chart's panels, such as the columns of a table.

They are no rows of the chart's `data`: each panel looks its own up by its `panel_order`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import altair as alt

from polars_psw._present.charts.chart_text import FONT_SIZE, LINE_HEIGHT, line_count
from polars_psw._present.charts.palette import INK


@dataclass(frozen=True, kw_only=True)
class Placed:
    """A position in a panel: shares of its width and height from the top left corner, plus an offset in pixels.

    It therefore keeps its place if the panel is given another size.
    """

    x: float = 0
    y: float = 0
    dx: float = 0
    dy: float = 0


@dataclass(frozen=True, kw_only=True)
class PlacedText(Placed):
    """Lines of text, centred vertically on the position."""

    text: str
    align: Literal["left", "center", "right"] = "left"
    bold: bool = False
    size: int = FONT_SIZE


@dataclass(frozen=True, kw_only=True)
class PlacedLine(Placed):
    """A horizontal line from the position to `x2` and `dx2`."""

    x2: float = 0
    dx2: float = 0
    colour: str = INK
    thickness: float = 0.8
    dashes: list[int] = field(default_factory=lambda: [1, 0])


Annotations: TypeAlias = Sequence[Sequence[PlacedText | PlacedLine]]  # for each panel


def lookup(by_panel: Annotations) -> alt.LookupTransform:
    """The lookup transform that gives each row its panel's annotations. Vega-Lite takes it only outside a facet."""
    lists = [
        {
            "panel_order": panel,
            "texts": [_raised(item) for item in items if isinstance(item, PlacedText)],
            "rules": [vars(item) for item in items if isinstance(item, PlacedLine)],
        }
        for panel, items in enumerate(by_panel)
    ]
    source = alt.LookupData(data=alt.InlineData(values=lists), key="panel_order", fields=["texts", "rules"])
    return alt.LookupTransform(lookup="panel_order", **{"from": source})


def _raised(item: PlacedText) -> dict[str, Any]:
    """A text's fields, with `dy` raised to centre its lines, since Vega puts the first line at the position."""
    return vars(item) | {"dy": item.dy - LINE_HEIGHT * (line_count(item.text) - 1) / 2}


def layers() -> list[alt.Chart]:
    """The rule and text layers that draw the annotations of `lookup`."""
    x = alt.value(alt.ExprRef("datum.it.x * item.mark.group.width + datum.it.dx"))
    x2 = alt.value(alt.ExprRef("datum.it.x2 * item.mark.group.width + datum.it.dx2"))
    y = alt.value(alt.ExprRef("datum.it.y * item.mark.group.height + datum.it.dy"))
    rules = _each("rules").mark_rule(
        color=alt.ExprRef("datum.it.colour"), strokeWidth=alt.ExprRef("datum.it.thickness"),
        strokeDash=alt.ExprRef("datum.it.dashes"), aria=False,
    )  # fmt: skip
    texts = _each("texts").mark_text(
        align=alt.ExprRef("datum.it.align"), fontWeight=alt.ExprRef("datum.it.bold ? 'bold' : 'normal'"),
        fontSize=alt.ExprRef("datum.it.size"), lineBreak="\n", lineHeight=LINE_HEIGHT, color=INK,
    )  # fmt: skip
    return [rules.encode(x=x, x2=x2, y=y), texts.encode(x=x, y=y, text=alt.value(alt.ExprRef("datum.it.text")))]


def _each(kind: str) -> alt.Chart:
    """A chart with a row for each of the panel's annotations of one kind, held in the field `it`."""
    first = alt.Chart().transform_aggregate(first="argmin(panel_order)")
    return first.transform_calculate(it=f"datum.first.{kind}").transform_flatten(["it"])

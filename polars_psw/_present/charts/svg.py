"""A chart as SVG that keeps its layout in any browser."""

import html
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import altair as alt

from polars_psw._base.errors import require

_TEXT = re.compile(r"<text ([^>]*)>(.*?)</text>", re.DOTALL)
_SPAN = re.compile(r'<tspan(?: x="0" dy="([\d.]+)")?(?:/>|>(.*?)</tspan>)', re.DOTALL)
_ATTRIBUTE = re.compile(r'([\w-]+)="([^"]*)"')
_SAME_WIDTHS = "Arial, Helvetica, 'Liberation Sans', sans-serif"  # as the sans-serif that vl-convert measures


class _Line(NamedTuple):
    """One line of text, with all that decides its width."""

    text: str
    font: str
    size: float
    weight: str
    style: str


def svg(chart: alt.TopLevelMixin) -> str:
    """The markup of the chart, with each line of text held to the width that it was laid out with.

    A browser whose font is wider then narrows the letters, where it would clip or overprint them. Nothing is fetched.
    """
    converter = require("vl_convert", "plot", "Drawing a chart")
    markup: str = converter.vegalite_to_svg(chart.to_dict(), allowed_base_urls=[])
    lines = list(dict.fromkeys(line for found in _TEXT.finditer(markup) for line, _ in _lines(found)))
    widths = dict(zip(lines, _widths(converter, lines), strict=True))

    def held(found: re.Match[str]) -> str:
        # Each line becomes an element, since not every browser takes textLength on a tspan.
        shared = found[1].replace('font-family="sans-serif"', f'font-family="{_SAME_WIDTHS}"')
        return "".join(
            f'<text {shared} y="{drop:g}" textLength="{widths[line]:.2f}" lengthAdjust="spacingAndGlyphs">'
            f"{html.escape(line.text, quote=False)}</text>"
            for line, drop in _lines(found)
        )

    return _TEXT.sub(held, markup)


def _lines(element: re.Match[str]) -> Iterator[tuple[_Line, float]]:
    """The lines of an SVG text element that are not empty, each with its distance below the first."""
    given = {name: html.unescape(value) for name, value in _ATTRIBUTE.findall(element[1])}
    size = float(given["font-size"].removesuffix("px"))
    font = (given["font-family"], size, given.get("font-weight", "normal"), given.get("font-style", "normal"))
    drop = 0.0
    for step, text in _SPAN.findall(element[2]) or [("", element[2])]:
        drop += float(step or 0)
        if text:
            yield _Line(html.unescape(text), *font), drop


def _widths(converter: Any, lines: list[_Line]) -> list[float]:
    """Each line's width in pixels, as Vega measures it: it draws the line, and then a rectangle as wide as that."""
    fields = {"text": "text", "font": "font", "fontSize": "size", "fontWeight": "weight", "fontStyle": "style"}
    written = {channel: {"field": name} for channel, name in fields.items()}
    measured = {"width": {"signal": "datum.bounds.x2 - datum.bounds.x1"}}
    spec = {
        "data": [{"name": "lines", "values": [line._asdict() for line in lines]}],
        "marks": [
            {"type": "text", "name": "written", "from": {"data": "lines"}, "encode": {"enter": written}},
            {"type": "rect", "from": {"data": "written"}, "encode": {"enter": measured}},
        ],
    }
    scene = converter.vega_to_scenegraph(spec, allowed_base_urls=[])["scenegraph"]
    return [item["width"] for item in scene["items"][0]["items"][1]["items"]]

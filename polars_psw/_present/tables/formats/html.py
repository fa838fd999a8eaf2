"""A table as HTML: a fragment that needs `CSS`, or a page of its own."""

from collections.abc import Iterator
from html import escape

from polars_psw._present.tables.formats.fitting import TableBlock, blocks
from polars_psw._present.tables.formats.wrapping import on_paper
from polars_psw._present.tables.layout import Heading, Layout, Row, tiers

# Every rule is within .psw-table, and colours are inherited, so that it suits any page and a dark notebook.
CSS = """
.psw-table { margin: 1rem 0; overflow-x: auto; font-size: 0.88rem; line-height: 1.35 }
.psw-table p { margin: 0.3rem 0; max-width: 48rem; overflow-wrap: anywhere }
.psw-table .psw-title { font-weight: 600 }
.psw-table .psw-note { font-size: 0.92em; opacity: 0.8 }
.psw-table table { border-collapse: collapse; table-layout: auto; margin: 0.5rem 0; font-size: inherit; color: inherit;
  font-variant-numeric: tabular-nums; border-top: 1.5px solid; border-bottom: 1.5px solid }
.psw-table table + table { margin-top: 1.2rem }
.psw-table table tr { break-inside: avoid; background: none }
.psw-table table th, .psw-table table td { padding: 0.15rem 0.55rem; text-align: right; vertical-align: top;
  font-weight: normal; overflow-wrap: normal }
.psw-table table thead th { font-weight: 600; vertical-align: bottom }
.psw-table table thead tr:last-child { border-bottom: 1px solid }
.psw-table table .psw-words { text-align: left; max-width: 28rem }
.psw-table table .psw-long { overflow-wrap: anywhere; min-width: 10rem }
.psw-table table .psw-section { text-align: left; font-weight: 600; break-after: avoid; overflow-wrap: anywhere }
.psw-table table .psw-span { text-align: center; padding-bottom: 0 }
.psw-table .psw-span div { border-bottom: 1px solid; padding-bottom: 0.15rem }
.psw-table table td:not(.psw-words) { white-space: nowrap }
"""
_WIDTH = 100
_LONG_WORD = 24


def html(layout: Layout, width: int = _WIDTH) -> str:
    """The table as an HTML fragment. One that cannot be narrowed to `width` digits is split into blocks."""
    layout = layout.printable()
    # A notebook's MathJax would read the text between two dollar signs as a formula.
    parts = ['<div class="psw-table tex2jax_ignore mathjax_ignore">']
    parts += _paragraphs("psw-title", layout.title)
    parts += _paragraphs("psw-facts", layout.caption)
    for block in blocks(layout, width, on_paper):
        parts += _table(block, layout.stubs)
    parts += _paragraphs("psw-note", *layout.notes)
    return "\n".join([*parts, "</div>"])


def styled(layout: Layout) -> str:
    """The table as an HTML fragment with its own style sheet, for a notebook."""
    return f"<style>{CSS}</style>\n{html(layout)}"


def page(layout: Layout) -> str:
    """The table as a whole HTML document, which loads nothing."""
    return "\n".join([
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(layout.printable().title) or 'Table'}</title>",
        f'<style>body {{ font-family: system-ui, "Liberation Sans", Arial, sans-serif; margin: 1.5rem }}{CSS}</style>',
        f"</head><body>\n{html(layout)}\n</body></html>\n",
    ])  # fmt: skip


def _paragraphs(kind: str, *texts: str) -> list[str]:
    return [f'<p class="{kind}">{escape(text)}</p>' for text in texts if text]


def _table(block: TableBlock, stubs: int) -> Iterator[str]:
    yield "<table><thead>"
    for tier in tiers(block.headings):
        cells = [
            f'<th class="psw-span" colspan="{size}" scope="colgroup"><div>{escape(text)}</div></th>'
            if text
            else f'<td colspan="{size}"></td>'
            for text, _, size in tier
        ]
        yield f"<tr>{''.join(cells)}</tr>"
    if any(heading.text for heading in block.headings):
        cells = [f'<th scope="col"{_classes(h, h.text)}>{escape(h.text)}</th>' for h in block.headings]
        yield f"<tr>{''.join(cells)}</tr>"
    yield "</thead><tbody>"
    for row in block.rows:
        yield f"<tr>{''.join(_cells(block, row, stubs))}</tr>"
    yield "</tbody></table>"


def _cells(block: TableBlock, row: Row, stubs: int) -> Iterator[str]:
    indent = f' style="padding-left: {0.55 + row.indent:g}rem"' if row.indent else ""
    if row.section:
        yield f'<th class="psw-section" colspan="{len(block.headings)}"{indent}>{escape(row.cells[0])}</th>'
        return
    for place, (cell, heading) in enumerate(zip(row.cells, block.headings, strict=True)):
        content = escape(cell).replace("\n", " <br>")
        attributes = _classes(heading, cell) + ("" if place else indent)
        yield f'<th scope="row"{attributes}>{content}</th>' if place < stubs else f"<td{attributes}>{content}</td>"


def _classes(heading: Heading, text: str) -> str:
    names = ["psw-words"] if heading.words else []
    if max(map(len, text.split(" "))) > _LONG_WORD:
        names.append("psw-long")
    return f' class="{" ".join(names)}"' if names else ""

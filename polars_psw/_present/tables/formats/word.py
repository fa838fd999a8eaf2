"""A table as a Word document, with the three rules of a journal's table."""

import io
from typing import Any

from polars_psw._base.errors import require
from polars_psw._present.tables.formats.fitting import STEP, TableBlock, blocks
from polars_psw._present.tables.formats.wrapping import on_paper
from polars_psw._present.tables.layout import Layout, Row, tiers

_WIDTH = 90
_FONT = "Arial"
_FONT_SIZE = 8
# Word breaks a number that overfills its cell, so a digit gets the room that it takes in DejaVu Sans, the widest of the
# fonts that stand in for Arial. The table then fits between margins of an inch.
_DIGIT = 5.15  # points
_PADDING = 3  # points, on each side of a cell
_THICK, _THIN = 8, 4  # eighths of a point


def word(layout: Layout) -> bytes:
    """The bytes of a .docx file."""
    return _Document(require("docx", "plot", "Saving a table for Word")).of(layout.printable())


class _Document:
    """Builds a Word document with python-docx, which is an optional package."""

    def __init__(self, docx: Any) -> None:
        self._docx = docx
        self._points = docx.shared.Pt
        self._document = docx.Document()
        section = self._document.sections[0]
        section.left_margin = section.right_margin = self._points(72)
        style = self._document.styles["Normal"]
        style.font.name = _FONT
        style.font.size = self._points(_FONT_SIZE)
        style.paragraph_format.space_before = style.paragraph_format.space_after = self._points(1)
        style.paragraph_format.line_spacing = 1
        self._document.core_properties.author = self._document.core_properties.comments = ""

    def of(self, layout: Layout) -> bytes:
        for text, bold in [(layout.title, True), (layout.caption, False)]:
            if text:
                paragraph = self._document.add_paragraph()
                paragraph.add_run(text).bold = bold
                paragraph.paragraph_format.keep_with_next = True
        for place, block in enumerate(blocks(layout, _WIDTH, on_paper)):
            if place:
                self._document.add_paragraph()  # Word joins tables that touch
            self._table(block)
        for note in layout.notes:
            self._document.add_paragraph(note)
        file = io.BytesIO()
        self._document.save(file)
        return file.getvalue()

    def _table(self, block: TableBlock) -> None:
        table = self._document.add_table(0, len(block.widths))
        table.autofit = False
        for column, width in zip(table.columns, block.widths, strict=True):
            column.width = self._points(width * _DIGIT + 2 * _PADDING + 1)
        look = table._tbl.tblPr.find(self._docx.oxml.ns.qn("w:tblLook"))  # the schema fixes the order of these
        layout = look.getprevious()
        layout.addprevious(self._rules("tblBorders", _THICK, "top", "bottom"))
        margins = self._element("tblCellMar")
        margins.extend(self._element(side, w=20 * _PADDING, type="dxa") for side in ("left", "right"))
        look.addprevious(margins)

        for tier in tiers(block.headings):
            cells = self._cells(table, header=True)
            for text, first, size in tier:
                self._heading(self._merged(cells[first : first + size]), text, "CENTER", ruled=bool(text))
        if any(heading.text for heading in block.headings):
            for cell, heading in zip(self._cells(table, header=True), block.headings, strict=True):
                self._heading(cell, heading.text, "LEFT" if heading.words else "RIGHT", ruled=True)
        for row in block.rows:
            self._row(self._cells(table, header=False), block, row)

    def _cells(self, table: Any, *, header: bool) -> Any:
        """Add a row that stays on one page, and return its cells. A header row is repeated on each page."""
        row = table.add_row()
        settings = row._tr.get_or_add_trPr()
        settings.append(self._element("cantSplit"))
        if header:
            settings.append(self._element("tblHeader"))
        return row.cells

    def _merged(self, cells: Any) -> Any:
        """Merge empty neighbouring cells into the first. The library's own merge searches the whole table each time."""
        first, *rest = cells
        first.width = sum(cell.width for cell in cells)
        first._tc.grid_span = len(cells)
        for cell in rest:
            cell._tc.getparent().remove(cell._tc)
        return first

    def _heading(self, cell: Any, text: str, side: str, *, ruled: bool) -> None:
        if ruled:
            cell._tc.get_or_add_tcPr().append(self._rules("tcBorders", _THIN, "bottom"))
        cell.vertical_alignment = self._docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        self._write(cell, text, side).paragraph_format.keep_with_next = True

    def _row(self, cells: Any, block: TableBlock, row: Row) -> None:
        if row.section:
            paragraph = self._write(self._merged(cells), row.cells[0], "LEFT")
            paragraph.runs[0].bold = True
            paragraph.paragraph_format.keep_with_next = True
        else:
            for cell, text, heading in zip(cells, row.cells, block.headings, strict=True):
                self._write(cell, text, "LEFT" if heading.words else "RIGHT")
        if row.indent:
            cells[0].paragraphs[0].paragraph_format.left_indent = self._points(STEP * row.indent * _DIGIT)

    def _write(self, cell: Any, text: str, side: str) -> Any:
        paragraph = cell.paragraphs[0]
        paragraph.add_run(text)
        paragraph.alignment = self._docx.enum.text.WD_ALIGN_PARAGRAPH[side]
        return paragraph

    def _rules(self, tag: str, thickness: int, *sides: str) -> Any:
        rules = self._element(tag)
        rules.extend(self._element(side, val="single", sz=thickness, color="auto") for side in sides)
        return rules

    def _element(self, tag: str, **attributes: object) -> Any:
        """A raw XML element, for a setting that python-docx has no property for."""
        oxml = self._docx.oxml
        return oxml.OxmlElement(f"w:{tag}", {oxml.ns.qn(f"w:{name}"): str(value) for name, value in attributes.items()})

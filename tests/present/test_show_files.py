"""Tables in files: users' text stays text, and a file is whole or not there."""

import re
import shutil
import subprocess
import sys
from html import unescape

import docx
import polars as pl
import pytest
from helpers import X
from markdown_it import MarkdownIt

import polars_psw as psw
from polars_psw._present.tables.formats.html import html
from polars_psw._present.tables.layout import Heading, Layout, Row

ODD = r"""1. <script>x</script> &amp; a|b *c* _d_ `e` [f](g) ![h](i) ~~j~~"""
ODD += r""" $k^l$ #% {m} \input{n} "o" -- :smile: www.p.q"""
SUFFIXES = ["html", "md", "tex", "docx"]


@pytest.fixture(scope="module")
def table(toy):
    return toy.psw.design("z", X, by="half").table_one().filter(half="x")


def saved(frame, path, **options):
    frame.psw.show(**options).save(path)
    if path.suffix != ".docx":
        return path.read_text("utf-8")
    document = docx.Document(path)
    cells = [cell for table in document.tables for row in table.rows for cell in row.cells]
    return "\n".join(part.text for part in [*document.paragraphs, *cells])


@pytest.mark.parametrize("suffix", ["html", "md", "docx"])
@pytest.mark.parametrize("name", ["a", "g", "half", "ato", "group=1"])  # a cell, a section, the caption and headings
def test_a_reader_sees_the_text_as_it_was_given(name, suffix, table, tmp_path):
    text = saved(table, tmp_path / f"t.{suffix}", labels={name: ODD + "\x00\ud800"})
    if suffix == "md":
        text = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text)
    if suffix != "docx":
        text = unescape(re.sub(r"<[^>]*>", "", text))
    assert ODD + r"\x00\ud800" in text


def test_latex_obeys_nothing(table, tmp_path):
    text = saved(table, tmp_path / "t.tex", labels={"a": r"[5%] \input{x} &_"})
    assert r"{[}5\%{]} \textbackslash{}input\{x\} \&\_" in text
    assert text.isascii()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_breaks_across_pages(tmp_path):
    terms = [ODD, "a^2", "a:b", "Γ ≥ µ λ é ő ß 体重 🙂 " + "w" * 90, *(f"x{i}" for i in range(120))]
    frame = pl.DataFrame({"term": terms, "estimate": -3e-9, "conf_low": -5e-9, "conf_high": float("inf")})
    frame.psw.show().save(tmp_path / "t.tex")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    assert re.search(r"\([2-9] pages", done.stdout)


def test_word_repeats_its_headings_and_fits_the_page(table, tmp_path):
    table.psw.show().save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    (found,), (page,) = document.tables, document.sections
    assert [cell.text for cell in found.rows[0].cells] == ["", *["Unweighted"] * 3, *["Overlap weights"] * 3]
    assert document.element.xml.count("<w:tblHeader") == 2
    assert sum(column.width for column in found.columns) <= page.page_width - page.left_margin - page.right_margin


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_holds_the_rows_that_a_screen_leaves_out(suffix, tmp_path):
    frame = pl.DataFrame({"name": [f"row{i}" for i in range(30)]})
    assert "row29" not in str(frame.psw.show())
    assert len(re.findall(r"row\d+", saved(frame, tmp_path / f"t.{suffix}"))) == 30
    assert "no rows" in saved(pl.DataFrame(), tmp_path / f"t.{suffix}")


@pytest.mark.parametrize(
    ("name", "rows", "code"),
    [("t.pdf", 1, "bad_argument"), ("no/t.md", 1, "cannot_write"), ("t.md", 2_000_000, "too_large")],
)
def test_a_refusal_leaves_no_file(name, rows, code, tmp_path):
    with pytest.raises(psw.DataError) as caught:
        pl.select(x=pl.int_range(rows)).psw.show().save(tmp_path / name)
    assert (caught.value.code, list(tmp_path.iterdir())) == (code, [])


def test_only_word_needs_an_extra(table, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    with pytest.raises(ImportError, match=r"polars-psw\[plot\]"):
        table.psw.show().save("~/t.docx")
    table.psw.show().save("~/t.HTML")
    assert [file.name for file in tmp_path.iterdir()] == ["t.HTML"]


def test_a_layout_that_was_built_by_hand():
    flow = Layout([Heading("Step", words=True), Heading("n")], [Row(["All"], section=True), Row(["<18", "12"], 1)])
    assert re.search(r'colspan="2">All<.*&lt;18</th><td>12<', html(flow), re.DOTALL)

"""The manual's code runs, prints what the manual shows, and its links lead somewhere.

With REFRESH_MANUAL=1, each page is given its code's current output and pictures instead.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
NAVIGATION = ROOT / "docs" / "index.md"
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").rglob("*.md")) - {NAVIGATION})]

# A fenced block, with the text block that directly follows it if it is Python.
BLOCK = re.compile(
    r"^```(?P<language>(?P<python>python)|.*)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?(python)(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?)",
    re.MULTILINE,
)
NUMBER = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?)")


def printed_by(code, name, names):
    """What some Python prints, without the spaces at the ends of its lines."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, name, "exec"), names)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().strip("\n").splitlines())


def same_output(shown, printed):
    """Whether the texts agree. A decimal may differ by 1 in its last place, as it may between platforms."""
    ours, theirs = NUMBER.split(shown), NUMBER.split(printed)
    return ours[::2] == theirs[::2] and all(map(same_number, ours[1::2], theirs[1::2]))


def same_number(a, b):
    places = len(a.partition(".")[2])
    if not places or places != len(b.partition(".")[2]):
        return a == b
    return abs(int(re.sub(r"\D", "", a)) - int(re.sub(r"\D", "", b))) <= 1


def run(page):
    """Run a page's code in the current folder. Give each block that shows output, with what it prints now."""
    names = {"__name__": "manual"}
    for block in BLOCK.finditer(page.read_text("utf-8")):
        assert block["language"] in ("python", "sh", "text"), "say whether a block is code to run"
        if block["language"] == "sh":
            subprocess.run(["sh", "-ec", block["code"]], check=True)
        elif block["language"] == "python":
            printed = printed_by(block["code"], page.name, names)
            if block["output"] is not None:
                yield block, printed


def links(page):
    return re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))


def refresh(page, outputs):
    """Write the outputs into the page, and replace each of its pictures that its code saved under the same name."""
    text = page.read_text("utf-8")
    for block, printed in reversed(outputs):
        text = text[: block.start("output")] + printed + text[block.end("output") :]
    page.write_text(text, "utf-8", newline="\n")
    for link in links(page):
        if link.endswith(".png") and (drawn := Path(Path(link).name)).exists():
            with Image.open(drawn) as picture:  # a palette keeps the file small
                picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(
                    page.parent / link, optimize=True
                )


def case_of(page):
    """Shell commands start processes, and pictures take a while to draw, so pages that have them are slow."""
    slow = re.search(r'^```sh|\.png"', page.read_text("utf-8"), re.MULTILINE)
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize("page", list(map(case_of, PAGES)))
def test_a_page_runs_and_shows_what_it_prints(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    outputs = list(run(page))
    if os.environ.get("REFRESH_MANUAL"):
        refresh(page, outputs)
        return
    for block, printed in outputs:
        assert printed, f"this prints nothing, but an output follows it:\n{block['code']}"
        if not same_output(block["output"], printed):
            assert block["output"] == printed, "if the change is meant, run this test with REFRESH_MANUAL=1"


def test_links_lead_somewhere():
    assert [(page.name, link) for page in PAGES for link in links(page) if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} <= set(links(ROOT / "README.md"))


def test_only_the_last_decimal_place_may_differ():
    assert same_output("n = 1,566: 3.40 (2.49 to 4.30)", "n = 1,566: 3.39 (2.50 to 4.30)")
    for other in ("n = 1,567: 3.40", "n = 1,566: 3.42", "n = 1,566: −3.40", "n = 1,566: 34.0", "n = 1,566: 3.40 1"):
        assert not same_output("n = 1,566: 3.40", other)


def test_a_refresh_rewrites_only_the_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    text = "```python\nx = 6\n```\n\nProse.\n\n```text\nkept\n```\n\n"
    text += "```python\nprint(x * 7)\n```\n\n```text\n{}```\n\nEnd.\n"
    page.write_text(text.format("41\nstale\n"), "utf-8")
    refresh(page, list(run(page)))
    assert page.read_text("utf-8") == text.format("42\n")


def test_the_tutorials_wording_quotes_its_output():
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    shown = "".join(block["output"] or "" for block in BLOCK.finditer(text))
    quoted = set(NUMBER.findall("".join(re.findall(r"^>.*\n", text, re.MULTILINE))))
    assert quoted - {"1", "1982", "2018"} <= set(NUMBER.findall(shown))

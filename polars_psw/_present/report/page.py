"""The report's HTML elements. Each function escapes the text that it takes, unless the argument is named `markup`."""

from collections.abc import Iterable, Sequence
from html import escape

from polars_psw._present.labels import printable
from polars_psw._present.tables.formats.html import CSS as TABLE_CSS

_LINES_IN_VIEW = 2
_CSS = """
body { font: 15px/1.5 system-ui, "Liberation Sans", Arial, sans-serif; color: #222; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; break-after: avoid }
h3 { font-size: 1rem; margin: 0.6rem 0 0.2rem }
p, li { max-width: 48rem }
figure { margin: 1.25rem 0; break-inside: avoid }
figure svg { max-width: 100%; height: auto }
figcaption, .note, .references { font-size: 0.85rem; color: #555 }
summary { cursor: pointer }
.warning { background: #fff6e5; border-left: 4px solid #e69f00; padding: 0.1rem 1rem 0.4rem; max-width: 48rem }
.warning p { margin: 0.3rem 0 }
"""


def text(value: str) -> str:
    """Plain text as markup."""
    return escape(printable(value))


def paragraph(value: str, kind: str | None = None) -> str:
    """An HTML paragraph. `kind` is its CSS class."""
    return f'<p class="{kind}">{text(value)}</p>' if kind else f"<p>{text(value)}</p>"


def bullets(items: Iterable[str], kind: str) -> str:
    """An HTML bulleted list. `kind` is its CSS class."""
    return f'<ul class="{kind}">{"".join(f"<li>{text(item)}</li>" for item in items)}</ul>'


def warning(heading: str, lines: Sequence[str], closing: str) -> str:
    """A highlighted box for one kind of warning. Of many lines, the later ones are folded away."""
    parts = list(map(paragraph, lines))
    if len(parts) > _LINES_IN_VIEW + 1:
        parts[_LINES_IN_VIEW:] = [folded("More cases", "".join(parts[_LINES_IN_VIEW:]))]
    if closing:
        parts.append(paragraph(closing))
    return f'<div class="warning"><h3>{text(heading)}</h3>{"".join(parts)}</div>'


def figure(markup: str, caption: str) -> str:
    """A chart with its caption."""
    return f"<figure>{markup}<figcaption>{text(caption)}</figcaption></figure>"


def folded(summary: str, markup: str) -> str:
    """Content that shows when its `summary` is clicked."""
    return f"<details><summary>{text(summary)}</summary>{markup}</details>"


def document(title: str, markup: dict[str, list[str]]) -> str:
    """The whole HTML document, with the sections that have content."""
    sections = ["\n".join([f"<h2>{text(heading)}</h2>", *parts]) for heading, parts in markup.items() if parts]
    return "\n".join([
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
        f"<title>{text(title)}</title><style>{_CSS}{TABLE_CSS}</style></head><body>",
        f"<h1>{text(title)}</h1>",
        *(f"<section>{section}</section>" for section in sections),
        "</body></html>\n",
    ])  # fmt: skip

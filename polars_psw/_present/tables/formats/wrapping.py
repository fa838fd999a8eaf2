"""How wide text is, and where it may break. The unit of width is one digit."""

import math
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

Ruler: TypeAlias = Callable[[str], int]
_BEFORE_BRACKET = re.compile(r"[ \n](?=\()")
_NARROW = frozenset(" .,:;()[]'iljtf")
_BROAD = frozenset("mw%−×<>=+&@#∞")


def on_screen(text: str) -> int:
    """A text's width in a terminal's cells: East Asian characters take two, and accents none."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def on_paper(text: str) -> int:
    """A text's width in a proportional font, in digits, on the generous side."""
    broad = sum(mark in _BROAD or mark.isupper() for mark in text)
    narrow = sum(mark in _NARROW for mark in text)
    return math.ceil(on_screen(text) + 0.65 * broad - 0.25 * narrow)


def pieces(cell: str) -> list[str]:
    """The parts of a cell of numbers, which breaks only before a bracket.

    >>> pieces("1.90 (1.53 to 2.37)")
    ['1.90', '(1.53 to 2.37)']
    """
    return _BEFORE_BRACKET.split(cell)


def words_of(text: str) -> list[str]:
    """The parts of a heading or a label. An abbreviation at its end, as in "mean (SD)", stays with the word before."""
    return re.split(r" (?!(?:CI\)?|\(SD\)|\(IQR\))$)", text)


def wrap(text: str, width: int) -> list[str]:
    """Text wrapped into lines for a terminal. A word that is too long for one is cut, and a number never is.

    >>> wrap("Inverse probability weights", 20), wrap("1,234,567 participants", 8)
    (['Inverse probability', 'weights'], ['1,234,567', 'particip', 'ants'])
    """
    return [text] if on_screen(text) <= width else fill(words_of(text), width)


def fill(parts: Iterable[str], width: int, *, cut: bool = True) -> list[str]:
    """The parts with spaces between them, on as few lines as hold them."""
    from rich.cells import chop_cells

    lines: list[str] = []
    for part in parts:
        if lines and on_screen(f"{lines[-1]} {part}") <= width:
            lines[-1] += f" {part}"
        elif cut and on_screen(part) > width and not _is_number(part):
            lines += chop_cells(part, max(width, 2))
        else:
            lines.append(part)
    return lines


def _is_number(word: str) -> bool:
    return re.fullmatch(r"\(?[−<-]?[\d.,]{1,24}%?[).,;:]*", word) is not None

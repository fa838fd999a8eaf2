"""Ticks for axes of ratios and of scores on the logit scale, where Vega's own are too few or crowd each other."""

import math
from itertools import pairwise

from polars_psw._methods.survival.drawn_curves import round_numbers
from polars_psw._present.charts.chart_text import room

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_GAP = 10  # pixels between labels


def ratio_ticks(low: float, high: float, width: float) -> dict[float, str]:
    """The most round ratios that fit on a logarithmic axis from `low` to `high`. They include 1.

    >>> list(ratio_ticks(0.4, 6, 200).values()), list(ratio_ticks(0.88, 1.25, 200).values())
    (['0.5', '1', '2', '5'], ['0.9', '1', '1.1', '1.2'])
    """
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [[*round_numbers(low, high, most), 1.0] for most in (7, 4)] if high < 2 * low else []
    for digits in ((1, 1.25, 1.5, 2, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3)):
        choices.append([float(f"{digit}e{power}") for power in powers for digit in digits])
    choices += [[10.0**power for power in powers if power % step == 0] for step in range(1, len(powers) + 1)]
    for choice in choices:
        labels = {value: _plain(value) for value in sorted(choice) if low <= value <= high}
        if _fit({math.log(value): text for value, text in labels.items()}, width / math.log(high / low)):
            return labels
    return {1.0: "1"}


def logit_ticks(low: float, high: float, width: float) -> dict[float, str]:
    """Round probabilities that fit on an axis of logits from `low` to `high`, by their logits.

    >>> list(logit_ticks(-7, 5, 300).values())
    ['0.001', '0.01', '0.1', '0.5', '0.9', '0.99']
    """
    deepest = math.ceil(max(-low, high, 1) / math.log(10))
    ends = [1 / (1 + math.exp(-min(max(end, -30), 30))) for end in (low, high)]
    choices = [_by_logit(round_numbers(ends[0], ends[1], most)) for most in (7, 4)] if high - low < 2.5 else []
    if deepest < 5:
        for digits in ((1, 2, 5), (1, 3)):
            tail = [float(f"{digit}e-{power}") for power in range(1, deepest + 1) for digit in digits]
            choices.append(_by_logit([0.5, *tail, *(1 - p for p in tail)]))
    choices += [_powers_of_ten(range(step, deepest + 1, step)) for step in range(1, deepest + 2)]
    inside = ({place: text for place, text in sorted(choice.items()) if low <= place <= high} for choice in choices)
    return next(labels for labels in inside if _fit(labels, width / (high - low)))


def _by_logit(probabilities: list[float]) -> dict[float, str]:
    return {round(math.log(p / (1 - p)), 9): f"{p:.10g}" for p in probabilities if 0 < p < 1}


def _powers_of_ten(powers: range) -> dict[float, str]:
    """Tick labels, by logit, for 0.5 and for the scores 10⁻ᵖ and 1 − 10⁻ᵖ at each of the powers p."""
    labels = {0.0: "0.5"}
    for power in powers:
        place = round(math.log(10**power - 1), 9)
        labels[-place] = _plain(10.0**-power)
        labels[place] = f"0.{'9' * power}" if power < 7 else f"1−{labels[-place]}"
    return labels


def _plain(value: float) -> str:
    if 1e-6 <= value < 1e7:
        return f"{value:,.8f}".rstrip("0").rstrip(".")
    digits, power = f"{value:e}".split("e")
    return ("" if float(digits) == 1 else f"{float(digits):g}×") + "10" + str(int(power)).translate(_SUPERSCRIPTS)


def _fit(labels: dict[float, str], pixels_per_unit: float) -> bool:
    return all(
        (right - left) * pixels_per_unit >= (room(labels[left]) + room(labels[right])) / 2 + _GAP
        for left, right in pairwise(labels)
    )

"""Newcombe's interval for a difference of two proportions, from Wilson's limits for each."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Proportion(NamedTuple):
    """A share of events, and the effective number of rows behind it."""

    value: float
    size: float

    def margins(self, z: float) -> tuple[float, float]:
        """How far Wilson's limits lie below and above it: they are the p with (value − p)² = z²·p(1 − p)/size."""
        pull = z * z / self.size
        shift = pull * (0.5 - self.value) / (1 + pull)
        half = math.sqrt(pull * self.value * (1 - self.value) + pull * pull / 4) / (1 + pull)
        return half - shift, half + shift


NOTHING = Proportion(0.0, math.inf)  # against which a proportion keeps its own limits


def margins(first: Proportion, second: Proportion, gap: float, z: float) -> tuple[float, float]:
    """How far the interval for first − second reaches below and above the estimate, at the normal quantile `z`.

    An event counts for `gap` more than a non-event.
    """
    first_below, first_above = first.margins(z)
    second_below, second_above = second.margins(z)
    return gap * math.hypot(first_below, second_above), gap * math.hypot(first_above, second_below)


def p_value(difference: float, margins_at: Callable[[float], tuple[float, float]]) -> float:
    """The p-value that inverts an interval: 1 less the level at which the interval around `difference` reaches 0.

    `margins_at` gives the interval's margins at any normal quantile.
    """
    side = 0 if difference > 0 else 1
    low, high = 0.0, 40.0  # the normal tail is 0 beyond
    for _ in range(50):
        z = (low + high) / 2
        if margins_at(z)[side] < abs(difference):
            low = z
        else:
            high = z
    return math.erfc(low / math.sqrt(2))

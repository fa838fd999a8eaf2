"""The cells of estimates, their intervals and their errors, whose digits follow the width of the interval."""

import math
from collections import defaultdict
from collections.abc import Hashable

from polars_psw._present.labels import NOTHING, decimals
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.digits import NOISE, Number, evened, places_of_largest, sizes, written

_RATIO_PLACES = 2
_ERRORS_ACROSS = 4  # about the width of a 95% interval


class Estimates:
    """Formats the numbers that are on the scale of each row's estimate: the estimate, its limits and its error."""

    def __init__(self, result: KnownFrame) -> None:
        self._result = result
        means = zip(result.values("mean"), result.values("reference_mean"), strict=True)
        self._ratios = [scale is not None and scale.endswith("ratio") for scale in result.values("scale")]
        # An outcome that is balanced exactly has an effect and an error that are both rounding error.
        self._noise = [
            0.0 if ratio else 1e-9 * max(sizes(pair), default=NOISE / 1e-9)
            for pair, ratio in zip(means, self._ratios, strict=True)
        ]
        self.places = self._places()

    def cells(self, name: str) -> list[str]:
        """The cells of one column."""
        return [self._text(name, value, row) for row, value in enumerate(self._result.values(name))]

    def ranges(self, low: str, high: str) -> list[str]:
        """The cells of two columns joined as a range, such as "1.2 to 3.4"."""
        pairs = zip(self.cells(low), self.cells(high), strict=True)
        return [NOTHING if first == last == NOTHING else f"{first} to {last}" for first, last in pairs]

    def with_intervals(self) -> list[str]:
        """Each estimate with its interval, such as "2.3 (1.2 to 3.4)"."""
        pairs = zip(self.cells("estimate"), self.ranges("conf_low", "conf_high"), strict=True)
        return [NOTHING if estimate == limits == NOTHING else f"{estimate} ({limits})" for estimate, limits in pairs]

    def places_of_means(self) -> list[int]:
        """The decimal places of each row's means.

        They are those of its outcome's difference, or else those that give the largest mean three digits.
        """
        result = self._result
        means: dict[Hashable, list[Number]] = defaultdict(list)
        of_differences: dict[Hashable, int] = {}
        columns = map(result.values, ("outcome", "mean", "reference_mean"))
        for row, (outcome, mean, reference) in enumerate(zip(*columns, strict=True)):
            means[outcome] += [mean, reference]
            if not self._ratios[row] and result.values("estimate")[row] is not None:
                of_differences[outcome] = min(self.places[row], of_differences.get(outcome, self.places[row]))
        places = {outcome: places_of_largest(values, 0) for outcome, values in means.items()} | of_differences
        return [places[outcome] for outcome in result.values("outcome")]

    def _text(self, name: str, value: Number, row: int) -> str:
        """One cell's text.

        A limit keeps its sign, however near 0 it is. An estimate that is small beside its interval may read as 0.
        """
        if name == "estimate" and not self._ratios[row] and self._width(row):
            return written(value, self._result.digits, self.places[row])
        return written(value, self._result.digits, self.places[row], max(self._noise[row], self._floor(row)))

    def _floor(self, row: int) -> float:
        """The size below which a value is taken for rounding error: a millionth of the last place shown."""
        return 0.0 if self._ratios[row] and self._width(row) else math.pow(10, -self.places[row] - 6)

    def _width(self, row: int) -> float | None:
        """The width of a row's interval, or of the one that its error implies; None if it is only rounding error."""
        estimate, error, low, high = (
            self._result.values(name)[row] for name in ("estimate", "std_error", "conf_low", "conf_high")
        )
        across = None if error is None else _ERRORS_ACROSS * error
        between = None if low is None or high is None else high - low
        noise = max(self._noise[row], 1e-9 * max(sizes([estimate]), default=0.0))
        return next(iter(sizes([between, across], noise)), None)

    def _places(self) -> list[int]:
        result = self._result
        units = list(zip(result.values("outcome"), result.values("scale"), strict=True))
        widths = map(self._width, range(result.height))
        needs = [None if width is None else decimals(width, 2) for width in widths]
        shared = evened(needs, units, finest=result.has("term"))  # each term has a unit of its own
        values: dict[Hashable, list[Number]] = defaultdict(list)
        for name in ("estimate", "low", "high", "conf_low", "conf_high"):
            for unit, value, noise in zip(units, result.values(name), self._noise, strict=True):
                values[unit] += sizes([value], noise)
        by_size = {unit: places_of_largest(found, 0) for unit, found in values.items()}
        return [
            max(by_size[unit] if places is None else places, _RATIO_PLACES if ratio else 0)
            for places, unit, ratio in zip(shared, units, self._ratios, strict=True)
        ]

"""Which rows a message is about."""

from dataclasses import dataclass

from polars_psw._base.messages import listing


@dataclass(frozen=True, kw_only=True)
class Where:
    """Some of a design's rows. With no conditions it stands for them all, and is false.

    >>> print(Where(levels=(("sex", "F"), ("site", 2)), known=("pain",)))
    sex='F', site=2 and 'pain' is known
    """

    levels: tuple[tuple[str, object], ...] = ()  # the label of each column that makes the subgroup, with its value
    known: tuple[str, ...] = ()  # the labels of columns with gaps, in which these rows have a value

    def __bool__(self) -> bool:
        return bool(self.levels or self.known)

    def __str__(self) -> str:
        subgroup = ", ".join(f"{label}={listing([value])}" for label, value in self.levels)
        conditions = [subgroup, *(f"{label!r} is known" for label in self.known)]
        return " and ".join(filter(None, conditions))


EVERYWHERE = Where()

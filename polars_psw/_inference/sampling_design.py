"""The sampling design as the variance sees it: strata, PSUs and clusters, taken over the whole frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, Remedy, count, listing, say
from polars_psw._base.warning_log import EVERYWHERE
from polars_psw._data.batches import Block
from polars_psw._data.grouping import ROWS, Counts, Grouping
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, finished, together, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Layer
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import MATCH_UNIT, Roles
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_ONE_STRATUM = "stratum"


@dataclass(frozen=True, kw_only=True)
class SamplingDesign:
    """The units that were sampled. By default they are the rows, with no strata."""

    layers: tuple[Layer[Block], ...] = (Layer(factor=np.ones(1)),)
    psus: Grouping | None = None  # None where each row is its own
    strata: Grouping | None = None
    stratum_of: Ints | None = None  # each PSU's
    sizes: Ints | None = None  # the PSUs in each stratum; None if there is no design at all
    share: Floats | None = None  # 1 − each stratum's sampling fraction; 0 where it adds no variance
    is_two_way: bool = False  # the layers are two ways of clustering, and their intersection


def sampling_designs_of(run: Run) -> dict[Any, SamplingDesign]:
    """The sampling design of each imputation, or under the key None if there are none. They are worked out once."""
    return run.execute(run.remembered("sampling designs", partial(_build, run)))


def unclustered(roles: Roles) -> SamplingDesign:
    """The design in which each row, or each of its copies, is a unit."""
    return SamplingDesign(layers=(Layer(factor=np.ones(1), copies=_copies(roles)),))


def _count(roles: Roles, columns: Sequence[Column]) -> Plan[pl.DataFrame]:
    """A table of the whole frame's number of rows in each combination of these columns, and in each imputation."""
    keys = list(dict.fromkeys(column.key for column in [*columns, *filter(None, [roles.imputation])]))
    frequency = roles.frequency and roles.frequency.key

    def of_block(block: Block) -> Counts:
        return Counts(block.select(keys), keys, block.series(frequency) if frequency else None)

    counts = yield from total(of_block, whole=True)
    return counts.table.with_columns(pl.lit(0).alias(_ONE_STRATUM))


def _by_imputation(roles: Roles, table: pl.DataFrame) -> dict[Any, pl.DataFrame]:
    if roles.imputation is None:
        return {None: table}
    return {key: part for (key,), part in table.partition_by(roles.imputation.key, as_dict=True).items()}


def _strata(roles: Roles, table: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The PSUs in order, and the strata with their sizes and the range of their fpc."""
    stratum = roles.strata.key if roles.strata else _ONE_STRATUM
    keys = [stratum] if roles.psu is None or roles.psu is roles.strata else [stratum, roles.psu.key]
    fpc = roles.fpc.number if roles.fpc else pl.lit(float("inf"))
    size = pl.col(ROWS).sum()
    if roles.psu is not None:
        size = pl.col(roles.psu.key).n_unique() if len(keys) > 1 else pl.len()
    strata = table.group_by(stratum).agg(size=size.cast(pl.Int64), low=fpc.min(), high=fpc.max()).sort(stratum)
    return table.select(keys).unique().sort(keys), strata


def _build(run: Run) -> Plan[dict[Any, SamplingDesign]]:
    roles, state = run.roles, run.state
    if state.parent is None and (message := (yield from _ignored_reuse(roles))):
        state.warnings.add("matching_ignored", EVERYWHERE, message)
    if not roles.structure:
        rows = unclustered(roles)
        return {subgroup.imputation: rows for subgroup in run.data.subgroups}
    # Each subgroup was matched by itself, so its matched sets are a sample of their own.
    apart = roles.by[: len(state.parent.roles.by)] if state.parent and not state.follows_parent else []
    tables = _by_imputation(roles, (yield from _count(roles, [*roles.structure, *apart])))
    if roles.crossed and roles.psu:
        return {key: _two_way(table, roles.psu, roles.crossed, apart) for key, table in tables.items()}
    before: dict[Any, pl.DataFrame] = {}
    if state.parent and state.follows_parent:
        with state.parent.open() as earlier:
            whole = _by_imputation(earlier.roles, earlier.execute(_count(earlier.roles, earlier.roles.structure)))
        before = {key: _strata(earlier.roles, table)[1] for key, table in whole.items()}
    designs = {key: _stratified(roles, table, before.get(key)) for key, table in tables.items()}
    if apart and roles.psu:
        keys = [roles.psu.key]
        return {key: replace(designs[key], layers=(_clusters(table, keys, apart),)) for key, table in tables.items()}
    return designs


def _copies(roles: Roles) -> Callable[[Block], Floats] | None:
    return methodcaller("values", roles.frequency.key) if roles.frequency else None


def _stratified(roles: Roles, table: pl.DataFrame, before_matching: pl.DataFrame | None) -> SamplingDesign:
    """The design, from the counts of its units. PSUs that a matching emptied stay in the design, with no influence."""
    psus, strata = _strata(roles, table)
    stratum = strata.columns[0]
    by_stratum = Grouping(strata, [stratum])
    stratum_of = by_stratum.find(psus)
    if before_matching is not None:
        whole = before_matching.rename({before_matching.columns[0]: stratum})
        strata = strata.select(stratum).join(whole, on=stratum, how="left", maintain_order="left")

    sizes = strata["size"].to_numpy()
    share = _share(roles, strata)
    factor = share * sizes / np.maximum(sizes - 1, 1)
    ids = by_stratum if roles.strata else None
    by_psu = Grouping(psus, [column.key for column in (roles.strata, roles.psu) if column]) if roles.psu else None
    layers: list[Layer[Block]] = [
        Layer(factor=factor[stratum_of], ids=by_psu, pooled=True)
        if by_psu
        else Layer(factor=factor, ids=ids, copies=_copies(roles))
    ]
    if ids:  # without strata there is nothing to centre, since influence values add up to 0
        layers.append(Layer(factor=np.where(sizes > 1, -factor / sizes, 0.0), ids=ids, pooled=True))
    return SamplingDesign(
        layers=tuple(layers), psus=by_psu, strata=ids, stratum_of=stratum_of, sizes=sizes, share=share
    )


def _ignored_reuse(roles: Roles) -> Plan[Message | None]:
    """The warning, if a row that matching repeated counts as several units."""
    if roles.unit is None:
        return None
    table = yield from _count(roles, [roles.unit, *filter(None, [roles.strata, roles.psu])])
    rows = int(table[ROWS].sum())
    units = table.height if roles.psu else rows
    distinct = table[roles.unit.key].n_unique()
    if units == distinct:
        return None
    option = Option("survey.psu" if roles.strata else "cluster", MATCH_UNIT)
    finding = say(
        "These {rows} were matched with replacement, and {all} hold only {distinct:,} different units, but the "
        "standard errors take the repeats as independent, which makes them too small. ",
        all=count(rows),
        distinct=distinct,
    )
    return Message(finding, Remedy("Give ", option, ", or use tudor, which matches and weights in one step."))


def _share(roles: Roles, strata: pl.DataFrame) -> Floats:
    """Each stratum's finite population correction, 1 − its sampling fraction, after checking its fpc and PSUs."""

    def named(test: pl.Expr) -> str:
        values = [tuple(v.values()) if isinstance(v, dict) else v for v in strata.filter(test).to_series()]
        return listing(values) if roles.strata else "the sample"

    low, size, fpc = pl.col("low"), pl.col("size"), Option("survey.fpc")
    if roles.fpc and strata.select((low != pl.col("high")).any()).item():
        raise DataError(
            fpc,
            f" must be the same throughout a stratum, but {roles.fpc.label!r} varies in "
            f"{named(low != pl.col('high'))}. Give the stratum's number of PSUs in the population.",
            code="survey_design",
        )
    if roles.fpc and strata.select((low < size).any()).item():
        raise DataError(
            fpc,
            f" is the number of PSUs in the population, but {roles.fpc.label!r} is below the number sampled in "
            f"{named(low < size)}. Give a count, not a sampling fraction.",
            code="survey_design",
        )
    rule = roles.survey.lonely_psu if roles.survey else "error"
    lonely = (size == 1) & (low > 1)
    if rule == "error" and (found := strata.select(lonely.sum()).item()):
        if not roles.strata:
            name = repr(roles.psu.label) if roles.psu else "the sample"
            finding = f"A variance needs two or more clusters, but {name} has one. Check the column."
            raise DataError(finding, code="survey_design")
        raise DataError(
            f"A stratum needs two or more PSUs, but {roles.strata.label!r} has {count(found, 'value')} with one: "
            f"{named(lonely)}. Merge them with others, or set ",
            Option("survey.lonely_psu"),
            ' to "adjust" or "certainty". To analyse part of a survey, use ',
            Option("subset", ...),
            " and not a filter.",
            code="survey_design",
        )
    share = pl.when(size == 1, rule == "certainty").then(0.0).otherwise(1 - size / low)
    return strata.select(share).to_series().to_numpy()


def _clusters(table: pl.DataFrame, keys: list[str], apart: Sequence[Column], sign: int = 1) -> Layer[Block]:
    """The layer of the clusters that `keys` identify, with the factor m/(m − 1) for m clusters.

    If each cluster lies in one subgroup of `apart`, m counts those of that subgroup.
    """
    units, by = table.select(keys).unique().sort(keys), [column.key for column in apart if column.key not in keys]
    sizes = np.full(units.height, units.height)
    if by and (placed := table.select(*keys, *by).unique().sort(keys)).height == units.height:
        sizes = placed.select(pl.len().over(by)).to_series().to_numpy().astype(np.int64)
    return Layer(factor=sign * sizes / np.maximum(sizes - 1, 1), ids=Grouping(units, keys), pooled=True)


def _two_way(table: pl.DataFrame, first: Column, second: Column, apart: Sequence[Column]) -> SamplingDesign:
    ways = ([first.key], 1), ([second.key], 1), ([first.key, second.key], -1)
    layers = tuple(_clusters(table, keys, apart, sign) for keys, sign in ways)
    if min(len(layer.factor) for layer in layers) < 2:
        raise DataError(
            "A variance needs two or more matched sets and clusters, but there is one.", code="survey_design"
        )
    return SamplingDesign(layers=layers, is_two_way=True)


def occupied_units(layer: Layer[Block]) -> Plan[Layer[Block]]:
    """A layer of clusters, less those that hold none of the rows, so that the work does not grow with the others."""
    ids = layer.ids
    assert ids is not None
    if layer.numbers is not None:
        return layer
    numbers = np.unique(np.concatenate((yield from total(lambda block: [np.unique(ids(block))]))))
    if len(numbers) == len(layer.factor):
        return layer
    return replace(layer, factor=layer.factor[numbers], ids=_Renumbered(ids, numbers), numbers=numbers)


@dataclass(frozen=True, eq=False)
class _Renumbered:
    """Gives each row the place of its unit among the `numbers`."""

    ids: Callable[[Block], Ints]
    numbers: Ints

    def __call__(self, block: Block) -> Ints:
        return block.memo(self, lambda: np.searchsorted(self.numbers, self.ids(block)))


def of_subgroup(design: SamplingDesign, height: int) -> Plan[SamplingDesign]:
    """The design for a subgroup of so many rows. A layer that has more units than that keeps just the subgroup's."""
    is_large = [layer.pooled and len(layer.factor) > height for layer in design.layers]
    if not any(is_large):
        return design
    pairs = zip(design.layers, is_large, strict=True)
    layers = yield from together(occupied_units(layer) if large else finished(layer) for layer, large in pairs)
    return replace(design, layers=tuple(layers))


def occupancy(design: SamplingDesign, fitted: SubgroupFit) -> Plan[tuple[int | None, Ints]]:
    """The degrees of freedom (None for normal intervals), and the clusters or rows that each group has.

    The degrees of freedom are PSUs less strata, of those that hold an analysed row.
    """
    if design.sizes is None and not design.is_two_way:
        return None, fitted.sizes
    row_weights = fitted.scored.row_weights
    pooled = [layer for layer in design.layers if layer.pooled]

    def present(block: Block) -> tuple[Tally, ...]:
        rows = np.eye(row_weights.groups)[group_of(block)] * fitted.counts(block)[:, None]
        return tuple(layer.tally(block, rows) for layer in pooled)

    found = [tally.totals() for tally in (yield from total(present))]  # for each layer, units × groups
    occupied = [int(np.count_nonzero(totals.any(axis=1))) for totals in found]
    in_groups = np.count_nonzero(found[0], axis=0) if design.layers[0].pooled else fitted.sizes
    if design.is_two_way:
        return min(occupied[:2]) - 1, in_groups
    psus = occupied[0] if design.psus else fitted.n
    return psus - (occupied[-1] if design.strata else 1), in_groups

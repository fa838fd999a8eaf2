"""Matched sets, and the query that lays them over the input's rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Part, Remedy, count, joined, listing
from polars_psw._base.names import PRIVATE
from polars_psw._base.warning_log import EVERYWHERE
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import DataSummary
from polars_psw._data.grouping import row_hashes
from polars_psw._data.selection import group_of
from polars_psw._methods.matching.row_keys import RowIndex, RowKeys, row_keys
from polars_psw._methods.scoring.rowwise import with_progress
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matching import match_sets, whiten
from polars_psw._numeric.plan import Plan, total
from polars_psw._run.description import averaged
from polars_psw._run.subgroups import Work, carry_out
from polars_psw._run.table import Table, TableRows, frame_of, schema_of
from polars_psw._spec.match_rules import MatchRules
from polars_psw._spec.roles import MATCH_ID, MATCH_UNIT, MATCH_WEIGHT, refuse_frequency
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit

UNIT = f"{PRIVATE}unit"  # what a Tudor design calls `match_unit`, which it does not show


@dataclass(frozen=True, kw_only=True)
class _Candidates:
    """What matching needs of one subgroup's analysed rows. The last axis of each array runs over them."""

    keys: Ints  # by which they are found again
    logit: Floats
    group: Ints
    separated: Mask
    strata: Ints  # hashes of the `exact` columns; empty if there are none
    terms: Floats  # for the Mahalanobis distance; empty if it is not used


@dataclass(frozen=True, kw_only=True)
class _Pairs:
    """One subgroup's pairs, as positions among its analysed rows."""

    keys: Ints
    focal: Ints
    partner: Ints
    sizes: Ints  # the analysed rows of each group
    matched: Ints  # how many of them are in a pair


@dataclass(frozen=True, kw_only=True)
class _Members:
    """The members of the matched sets, with an entry for each row of the result, in the order of the analysed rows."""

    index: RowIndex
    first: Ints  # each analysed row's first line; one more, for the end
    ids: Ints
    weights: Floats
    units: Ints

    def of(self, frame: pl.DataFrame, numbers: Ints, unit: str | None) -> pl.DataFrame:
        """A batch's matched rows, each as often as it is used. `numbers` are its rows' among those analysed, or −1."""
        rows = np.flatnonzero(numbers >= 0)
        first = self.first[numbers[rows]]
        copies = self.first[numbers[rows] + 1] - first
        lines = np.repeat(first - (np.cumsum(copies) - copies), copies) + np.arange(copies.sum())
        added = {MATCH_ID: self.ids[lines], MATCH_WEIGHT: self.weights[lines]}
        if unit is not None:
            added[unit] = self.units[lines]
        return frame[np.repeat(rows, copies)].hstack(pl.DataFrame(added))


class Matcher:
    """Matches a design's rows, once, when a result is first needed. For `tudor` it keeps what the refit will need."""

    def __init__(self, state: DesignState, rules: MatchRules, *, tudor: bool) -> None:
        roles = state.roles
        _check_design(state, rules)
        self._state = state
        self._rules = rules
        self._tudor = tudor
        shown_unit = MATCH_UNIT if rules.replace else None
        self._unit = UNIT if tudor else shown_unit
        added = [MATCH_ID, MATCH_WEIGHT, *filter(None, [self._unit])]
        check.unused_names(added, roles.catalogue.schema, "Rename or drop the input's.")
        self._exact = [roles.catalogue.labels(given, "exact") for given in roles.catalogue.many(rules.exact, "exact")]
        # An expression that looks at other rows, such as a split at the median, keeps its values from before matching.
        self.stored = [c for c in [*roles.core, *roles.replicates] if tudor and not c.given.by_row]
        self._extra = [*self._exact, *self.stored]
        self._found: tuple[DataSummary, list[_Pairs | None], _Members] | None = None

    def rows(self) -> Table:
        """The matched rows, in the order of the input."""
        state, own = self._state, self._state.roles.catalogue.schema
        added: dict[str, pl.DataType] = {MATCH_ID: pl.Int64(), MATCH_WEIGHT: pl.Float64()}
        if self._unit is not None:
            added[self._unit] = pl.Int64()
        added |= {column.stored: pl.Float64() if column.numeric else column.given.dtype for column in self.stored}
        copies = [
            (column.number if column.numeric else pl.col(column.key)).alias(column.stored) for column in self.stored
        ]

        def produce(needed: list[str]) -> Iterator[pl.DataFrame]:
            members = self._match()[2]
            keep = list(dict.fromkeys([*(name for name in needed if name in own), *members.index.keys.own]))
            frames = state.source.with_rows(self._extra, keep)
            batches = members.index.locate(frames if self._tudor else with_progress(state, frames))
            return (members.of(frame, numbers, self._unit).with_columns(copies) for frame, numbers in batches)

        return Table(pl.Schema(dict(own) | added), produce, state.source.queries)

    def counts(self) -> Table:
        """How many rows of each group were matched."""

        def rows(pairs: _Pairs | None) -> TableRows:
            if pairs is None:
                return {"group": np.arange(2)}
            unmatched = pairs.sizes - pairs.matched
            return {"group": np.arange(2), "n": pairs.sizes, "n_matched": pairs.matched, "n_unmatched": unmatched}

        def produce(_: list[str]) -> list[pl.DataFrame]:
            data, found, _members = self._match()
            by_set = [[found[subgroup.number] for subgroup in subgroups] for subgroups in data.by_values]
            counts = [averaged([[rows(pairs)] for pairs in own]) if all(own) else [rows(None)] for own in by_set]
            return [frame_of(schema, data, counts)]

        schema = schema_of(self._state.roles, ["group", "n", "n_matched", "n_unmatched"])
        return Table(schema, produce)

    def _match(self) -> tuple[DataSummary, list[_Pairs | None], _Members]:
        state = self._state
        with state.lock:
            if self._found is None:
                with state.open(self._exact) as run:
                    keys = run.execute(row_keys([*state.roles.core, *self._exact]))
                    required = self._exact if state.roles.missing == "drop" else ()
                    (found,) = carry_out(
                        run, [Work(plan=partial(self._pairs, run, keys), required=required, warn_of_refit=False)]
                    )
                    members = self._members([pairs for pairs in found if pairs], keys)
                self._found = run.data, found, members
            return self._found

    def _candidates(self, run: Run, keys: RowKeys, fitted: SubgroupFit) -> Plan[_Candidates]:
        scored, exact = fitted.scored, [column.key for column in self._exact]
        encoding = None
        if self._rules.distance == "mahalanobis":
            encoding = yield from run.encoding(fitted, run.roles.terms)

        def gather(block: Block) -> list[dict[str, Any]]:
            none = np.zeros((0, block.height))
            parts = {
                "keys": keys.of(block.select(keys.columns)),
                "logit": scored.scorer.log_odds(block)[0],
                "group": group_of(block),
                "separated": scored.scorer.separated(block),
                "strata": row_hashes(block.select(exact)) if exact else none,
                "terms": encoding.matrix(block).columns(np.arange(1, encoding.width)) if encoding else none,
            }
            analysed = scored.row_weights.counts(block) > 0
            return [{name: part[..., analysed] for name, part in parts.items()}]

        blocks = yield from total(gather)
        return _Candidates(**{name: np.concatenate([block[name] for block in blocks], axis=-1) for name in blocks[0]})

    def _pairs(self, run: Run, keys: RowKeys, fitted: SubgroupFit) -> Plan[_Pairs]:
        rules = self._rules
        rows = yield from self._candidates(run, keys, fitted)
        side = int(rules.focal == "treated")
        focal = rows.group == side
        logit = _equalised(rows.logit if side else -rows.logit)
        eligible = ~rows.separated
        spread = float(logit[eligible].std(ddof=1)) if eligible.sum() > 1 else 0.0
        run.progress.expect(int(focal.sum()), "units")
        lead, partner = match_sets(
            logit,
            focal,
            points=whiten(rows.terms.T, focal) if rules.distance == "mahalanobis" else None,
            strata=np.unique(rows.strata, return_inverse=True)[1] if self._exact else None,
            caliper=None if rules.caliper is None else rules.caliper * spread,
            ratio=rules.ratio,
            replace=rules.replace,
            method=rules.method,
            skip_cost=rules.skip_cost,
            rank=np.random.default_rng(rules.seed).permutation(len(logit)) if rules.ties == "random" else None,
            eligible=eligible,
            tick=partial(run.progress.advance, unit="units"),
        )
        if not len(lead):
            raise (FitError if run.roles.keys else DataError)(self._no_match(), code="no_match")
        used = np.zeros(len(logit), dtype=bool)
        used[lead] = used[partner] = True
        matched = np.bincount(rows.group[used], minlength=2)
        return _Pairs(keys=rows.keys, focal=lead, partner=partner, sizes=fitted.sizes, matched=matched)

    def _members(self, subgroups: list[_Pairs], keys: RowKeys) -> _Members:
        if not subgroups:
            raise DataError("In no subgroup is there a match. ", self._no_match(), code="no_match")
        if not self._tudor:
            self._warn_of_unmatched(subgroups)
        starts = np.cumsum([0, *(len(pairs.keys) for pairs in subgroups)])
        focal = np.concatenate([pairs.focal + start for pairs, start in zip(subgroups, starts, strict=False)])
        partner = np.concatenate([pairs.partner + start for pairs, start in zip(subgroups, starts, strict=False)])
        leads, set_of, sizes = np.unique(focal, return_inverse=True, return_counts=True)
        rows = np.concatenate([leads, partner])
        ids = np.concatenate([np.arange(len(leads)), set_of])
        weights = np.concatenate([np.ones(len(leads)), 1 / sizes[set_of]])
        order = np.lexsort([ids, rows])
        uses = np.bincount(rows, minlength=starts[-1])
        index = RowIndex(keys, np.concatenate([pairs.keys for pairs in subgroups]))
        if index.has_twins and not self._state.source.stable:
            own = self._state.roles.catalogue.schema
            index = index.by_whole_rows(own, partial(self._state.source.with_rows, self._extra))
        return _Members(
            index=index,
            first=np.concatenate([[0], np.cumsum(uses)]),
            ids=ids[order] + 1,
            weights=weights[order],
            units=np.cumsum(uses > 0, dtype=np.int64)[rows[order]],
        )

    def _loosenings(self) -> list[Part]:
        """The rules in force that can keep a unit from being matched, each as a remedy."""
        rules = self._rules
        remedies: list[Part] = []
        if rules.caliper is not None:
            remedies.append(Message(f"widen the caliper ({rules.caliper}) or give ", Option("caliper", None)))
        if self._exact:
            remedies.append(f"use fewer exact strata ({listing(column.label for column in self._exact)})")
        if rules.skip_cost is not None:
            remedies.append(Message("raise ", Option("skip_cost"), f" ({rules.skip_cost})"))
        return remedies

    def _no_match(self) -> Message:
        remedies = self._loosenings() or ["check that the groups overlap"]
        return Message(f"No {self._rules.focal} unit has a match", Remedy(": ", joined(", or ", remedies)), ".")

    def _warn_of_unmatched(self, subgroups: list[_Pairs]) -> None:
        rules, side = self._rules, int(self._rules.focal == "treated")
        offered = sum(int(pairs.sizes[side]) for pairs in subgroups)
        left = offered - sum(int(pairs.matched[side]) for pairs in subgroups)
        if not left:
            return
        remedies = self._loosenings()
        if not rules.replace:
            remedies.append(Message("let units serve again, with ", Option("replace", True)))
        remedies = remedies or ["merge the rare levels that separate them from the other group"]
        message = Message(
            f"{left:,} of {count(offered, rules.focal + ' unit')} found no match and are left out, so the matched "
            "sample describes the others. ",
            Remedy("To match more, ", joined(", or ", remedies), "."),
        )
        self._state.warnings.add("unmatched", EVERYWHERE, message)


def _check_design(state: DesignState, rules: MatchRules) -> None:
    roles = state.roles
    refuse_frequency(roles, "Matching puts the copies of a row in different sets")
    if not state.source.local:
        finding = "Matching needs all rows in one place, which Partitions never are. Match a scan of the files."
        raise DataError(finding, code="unsupported")
    if roles.group_count > 2:
        finding = f" lists {roles.group_count}. List two, and keep their rows with "
        raise DataError(
            "Matching is for two groups, and ", Option("groups"), finding, Option("subset"), ".", code="unsupported"
        )
    if rules.distance == "mahalanobis" and not roles.terms:
        remedy = Message(". Give them, or use ", Option("distance", "score"), ".")
        raise DataError("The Mahalanobis distance needs ", Option("covariates"), remedy, code="bad_argument")


def _equalised(logit: Floats) -> Floats:
    """Give one value to logits that differ only in how BLAS rounded them, so that identical rows tie exactly."""
    order = np.argsort(logit)
    ascending = logit[order]
    new = np.diff(ascending, prepend=-np.inf) > 1e-13 * (1 + np.abs(ascending))
    out = np.empty_like(logit)
    out[order] = ascending[new][np.cumsum(new) - 1]
    return out

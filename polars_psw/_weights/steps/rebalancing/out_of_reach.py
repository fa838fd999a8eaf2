"""Explaining a target that a group cannot reach, or can reach only by giving some rows no weight."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Message, Name, Option, Remedy, count, count_rows, joined, name_list, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._weights.steps.rebalancing.weights import Rebalancing, TargetMeans
from polars_psw._weights.weighting import Weights

_SHOWN = 4


def with_every_level(encoding: Encoding) -> Encoding:
    """The encoding's terms in their own units and with every level of each factor, as the balance table has them."""
    return Encoding([replace(term, first_level=0) for term in encoding.terms])


def out_of_reach(
    before: Weights, aim: TargetMeans, group: int, direction: Floats, name: Name, estimand: str, modelled: bool | None
) -> Plan[FitError]:
    """The error for a group that cannot reach the target's means, which names the terms at fault.

    `group` is its code and `name` its name. Along `direction` its rows fall short.

    `modelled` says whether the score model has every rebalanced term. It is None unless that model is a regression.
    """
    plain = with_every_level(aim.encoding)
    if error := _impossible_shares(aim, plain):
        return error
    target, low, high = yield from _ranges(before, aim, plain, lambda z: z == group)
    if modelled is False:
        _, others_low, others_high = yield from _ranges(before, aim, plain, lambda z: z != group)
        if ((others_low > high) | (others_high < low)).any():  # no model can be fitted where groups do not overlap
            modelled = None
    slack = 1e-12 * np.maximum(np.abs(low), np.abs(high))
    beyond = np.fmax(np.fmax(low - slack - target, target - high - slack), 0.0)
    order = plain.shown[1:]
    if beyond.any():
        columns, how = order[beyond[order] > 0], ""
    else:
        pulls = _pulls(aim.encoding, plain, direction, high - low) * ~np.isnan(target)
        columns = order[np.argsort(-pulls[order], kind="stable")]
        columns, how = columns[pulls[columns] >= 0.2 * pulls[order].max()], " all at once"
    findings = [_finding(plain.names[j], target[j], low[j], high[j]) for j in columns[:_SHOWN]]
    more = f"; and {count(len(columns) - _SHOWN, 'more term')}" if len(columns) > _SHOWN else ""
    return FitError(
        "A weighted mean must lie among its group's values, but ",
        say("under {estimand} group {name} cannot reach these targets", estimand=Name("estimand", estimand), name=name),
        Message(how, ": ", joined("; ", findings), more, ". "),
        _remedy(aim, estimand, modelled, of_levels=any(plain.terms[i].factors for i in plain.owners[columns])),
        code="out_of_reach",
    )


def _ranges(
    before: Weights, aim: TargetMeans, plain: Encoding, among: Callable[[Ints], Mask]
) -> Plan[tuple[Floats, Floats, Floats]]:
    """For each column of `plain`: the target's mean, and the least and greatest value `among` some groups' rows."""
    numeric = np.flatnonzero(plain.numeric)

    def sums(block: Block) -> tuple[Floats, list[Floats]]:
        own = among(group_of(block)) & (before.weights(block) != 0)
        weights = np.stack([aim.weights(before, block), own])
        found, ends = np.zeros((2, plain.width)), []
        for some, matrix in plain.pieces(block):
            found += matrix.sums(weights[:, some])
            values = matrix.take(own[some]).columns(numeric)
            ends.append(np.stack([values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)]))
        return found, ends

    (targeted, rows), ends = yield from total(sums)
    low, high = 1.0 * (rows == rows[0]), 1.0 * (rows > 0)  # of an indicator
    low[numeric], high[numeric] = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    if aim.named is None:
        return targeted / targeted[0], low, high
    return np.array([aim.named.get(name, np.nan) for name in plain.names]), low, high


def _pulls(encoding: Encoding, plain: Encoding, direction: Floats, spans: Floats) -> Floats:
    """Each column's part in a `direction` of the coefficients of `encoding`: |raw coefficient| × the column's span.

    The result has an entry for each column of `plain`.
    """
    by_name = dict(zip(encoding.names, np.abs(encoding.conditioning.to_raw(direction)), strict=True))
    return np.asarray(np.array([by_name.get(name, 0.0) for name in plain.names]) * spans)


def _finding(term: str, target: float, low: float, high: float) -> Message:
    values = f"is always {low:.6g}" if low == high else f"runs from {low:.6g} to {high:.6g}"
    return Message(Name("term", term), f" has the target {target:.6g}, and in the group it {values}")


def _impossible_shares(aim: TargetMeans, plain: Encoding) -> FitError | None:
    """The error for given shares of one factor that no population could have, as rounded ones may be."""
    if aim.named is None or aim.covariance is not None:
        return None
    for term in plain.terms:
        names = [] if term.numeric else term.names()
        shares = [aim.named[name] for name in names if name in aim.named]
        whole, excess = len(shares) == len(names), math.fsum(shares) - 1
        if len(shares) > 1 and max(shares) <= 1 and (abs(excess) if whole else excess) > 1e-10:
            remedy = "leave one level out, which then takes the rest" if whole else "lower one"
            return FitError(
                "The shares of a factor's levels add up to 1, but those given for ",
                Name("term", term.label),
                f" add up to {1 + excess:.12g}. ",
                Remedy(f"Check them, and if they were rounded, {remedy}."),
                code="out_of_reach",
            )
    return None


def _remedy(aim: TargetMeans, estimand: str, modelled: bool | None, *, of_levels: bool) -> Remedy:
    """The advice for a target that is out of reach.

    Overlap weights give no weight to rows that a group has none like, but only if a regression sees their terms.
    """
    merge = ", merge rare levels" if of_levels else ""
    if aim.source == "given":
        units = "" if aim.covariance is not None else " Check their units."
        return Remedy(f"Give fewer terms{merge}, or choose a population that is nearer to the study's.{units}")
    others = Message(f"fewer terms{merge}, or use ", Option("subset"), " to leave out rows unlike any in the group.")
    if aim.of_population or modelled is None or (modelled and estimand == "ato"):
        return Remedy("Rebalance on ", others)
    if estimand == "ato":
        return Remedy("Put the rebalanced terms in the score model too. Or rebalance on ", others)
    first = "Use" if modelled else "Put the rebalanced terms in the score model too, and use"
    return Remedy(f'{first} "ato", whose target lies where the groups overlap. Or rebalance on ', others)


def at_the_edge(rebalancing: Rebalancing, estimand: str) -> Plan[Message | None]:
    """The warning, if the target is met only in the limit, where some rows have lost all their weight."""
    if not any(fit.escape.any() for fit in rebalancing.fits):
        return None
    encoding, plain = rebalancing.aim.encoding, with_every_level(rebalancing.aim.encoding)

    def sums(block: Block) -> Floats:
        after, copies = rebalancing.weights(block), rebalancing.row_weights.counts(block)
        lost = (rebalancing.before.weights(block) > 0) & (after < 1e-100 * rebalancing.before.weights(block))
        rows = np.stack([lost, (after > 0) & ~lost]) * copies
        return np.asarray(sum(matrix.sums(rows[:, some]) for some, matrix in plain.pieces(block)))

    lost, kept = yield from total(sums)
    if not lost[0]:
        return None
    names = [plain.names[j] for j in plain.shown if lost[j] and not kept[j]]
    names = names or [encoding.names[j] for j in _moving(rebalancing)]
    return say(
        "Under {estimand} the target is at the very edge of {terms}: it has nobody like {some} of the study, whose "
        "weights are therefore 0.",
        estimand=Name("estimand", estimand),
        terms=name_list("term", names, 5),
        some=count_rows(round(lost[0])),
    )


def _moving(rebalancing: Rebalancing) -> Ints:
    """The columns whose coefficients run off to infinity in some group."""
    encoding = rebalancing.aim.encoding
    sizes = np.abs([fit.escape for fit in rebalancing.fits]).max(axis=0)
    order = encoding.shown[1:]
    return np.asarray(order[sizes[order] > 1e-6 * sizes.max()])

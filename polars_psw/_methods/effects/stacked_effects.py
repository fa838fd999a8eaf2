"""Effects in many small subgroups at once, as stacked products.

This is `weighted_means`, `contrasts` and the plain or corrected sandwich for two groups of independent rows, with a
leading axis for the subgroups. A subgroup that might get an interval for few events, a warning or an error is left out,
and is then asked in the usual way.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._inference.corrections.rows import LEAST_LEFT, LEAST_REST
from polars_psw._inference.few_events import LEAST_EVENTS
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.sandwich_variance import FEW_EVENTS, WORTHWHILE
from polars_psw._inference.weight_checks import BOUNDED, LEAST_IMPLIED, LEAST_SIZE
from polars_psw._methods.effects.effect_table import on_scale
from polars_psw._methods.effects.means import SCALES
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._run.estimation import Answer, Cell, Estimates
from polars_psw._run.many_small.stacking import SolvedStack
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.roles import Roles
from polars_psw._spec.tilts import Arrays, Tilt, Unweighted

_MARGIN = 1.001  # a subgroup this near to any threshold is left out too, so that rounding decides nothing


def suits(roles: Roles, method: VarianceMethod, targets: Sequence[Target]) -> bool:
    """Whether the effects of such a design can be found here."""
    independent = not roles.structure and roles.frequency is None and roles.unit is None
    sandwich = method.name == "sandwich" and not (roles.survey and roles.survey.df)
    return roles.group_count == 2 and independent and sandwich and all(target.custom is None for target in targets)


def stacked_effects(
    method: VarianceMethod,
    targets: Sequence[Target],
    scales: list[str],
    outcomes: list[Column],
    left_out: Collection[Subgroup],
    solved: SolvedStack,
) -> dict[Subgroup, Answer]:
    """The estimates of each subgroup of the stack that needs no further care, and is not `left_out`."""
    scores = _Scores.of(solved)
    weights = {target: _Weights.of(target.tilt, solved, scores) for target in targets}
    easy = np.all([own.are_ordinary for own in weights.values()], axis=0)
    easy &= [subgroup not in left_out for subgroup in solved.subgroups]
    is_binary: dict[Column, list[bool]] = {}
    found: dict[Cell, dict[str, dict[str, list[Any]]]] = {}
    for y in outcomes:
        values = solved.padded(solved.block.values(y.key))
        is_binary[y] = ((values == 0) | (values == 1)).all(axis=1).tolist()
        easy &= _events_are_ample(values, solved.present, list(weights.values()), method)
        for target, scale in product(targets, scales):
            columns, plain = _effect(values, weights[target], scores, solved, method, scale)
            found.setdefault((y, target), {})[scale] = {name: own.tolist() for name, own in columns.items()}
            easy &= plain

    def answer(place: int, subgroup: Subgroup, n: int) -> Answer:
        shared: TableRows = {"group": 1, "reference": 0, "n": n}
        shared["n_excluded"] = sum(subgroup.rows.tolist()) - n

        def piece(scale: str, columns: dict[str, list[Any]]) -> TableRows:
            return shared | {"scale": scale} | {name: own[place] for name, own in columns.items()}

        return {
            cell: Estimates(rows=list(starmap(piece, by_scale.items())), is_binary=is_binary[cell[0]][place])
            for cell, by_scale in found.items()
        }

    heights = solved.present.sum(axis=1).tolist()
    return {solved.subgroups[i]: answer(i, solved.subgroups[i], heights[i]) for i in np.flatnonzero(easy).tolist()}


@dataclass(frozen=True, kw_only=True)
class _Scores:
    """A stack's fits. Arrays are models × rows unless they say otherwise."""

    eta: Floats  # 1 × all rows, end to end
    e: Floats  # 2 × all rows
    in_group: Mask  # 2 × models × rows
    sampling: Floats
    residuals: Floats  # with their weights
    inverse: Floats  # of the information: models × terms × terms
    left: Floats  # 1 − each row's leverage

    @classmethod
    def of(cls, solved: SolvedStack) -> "_Scores":
        x, z, weight = solved.stack.x, solved.stack.y, solved.stack.weight
        eta = (solved.beta[:, None] @ x).reshape(1, -1)
        fitted = solved.family(eta, z.ravel())
        curvature = fitted.curvature()[0, 0].reshape(z.shape) * weight
        inverse = np.asarray(np.linalg.inv((x * curvature[:, None]) @ x.swapaxes(1, 2)), dtype=float)
        return cls(
            eta=eta,
            e=solved.family.probabilities(eta),
            in_group=np.stack([z == 0, z == 1]) & solved.present,
            sampling=solved.padded(solved.row_weights.sampling(solved.block)),
            residuals=fitted.residual.reshape(z.shape) * weight,
            inverse=inverse,
            left=np.maximum(1 - curvature * np.einsum("mpn,mpn->mn", inverse @ x, x), LEAST_LEFT),
        )


@dataclass(frozen=True, kw_only=True)
class _Weights:
    """One estimand's weights in a stack."""

    shares: Floats  # of its group's weight, for each row of each group: 2 × models × rows
    slope: Floats  # of each row's log weight in its predictor
    left: Floats | float  # 1 − each row's leverage in the fits that they rest on
    sizes: Floats  # effective: 2 × models
    df: Floats  # that a correction would have
    are_ordinary: Mask  # for each model: they would draw no warning

    @classmethod
    def of(cls, tilt: Tilt, solved: SolvedStack, scores: _Scores) -> "_Weights":
        on, shape = Arrays(solved.block.own_columns), scores.in_group.shape
        each = np.reshape([tilt.weight(list(scores.e), j, on) for j in (0, 1)], shape)
        weights = each * scores.in_group * scores.sampling
        shares = weights / weights.sum(axis=2, keepdims=True)
        squares = shares * shares
        sizes = 1 / squares.sum(axis=2)
        ordinary = (sizes > LEAST_SIZE * _MARGIN).all(axis=0)
        if not isinstance(tilt, BOUNDED):
            ordinary &= _overlap_is_ample(each, scores)
        slope = solved.family.chain(scores.eta, scores.e, tilt.slope(scores.e, solved.stack.y.ravel(), on))
        return cls(
            shares=shares,
            slope=slope.reshape(shape[1:]),
            left=1.0 if isinstance(tilt, Unweighted) else scores.left,
            sizes=sizes,
            df=np.floor((1 / sizes).sum(axis=0) ** 2 / (squares * squares).sum(axis=(0, 2)) * (1 + 1e-9)),
            are_ordinary=ordinary,
        )


def _overlap_is_ample(each: Floats, scores: _Scores) -> Mask:
    """Whether the implied size (Σh)²/Σ(h²/e) of both groups clears the bar of `check_overlap`, however that is set."""
    e = scores.e.reshape(each.shape)
    h = e * each * scores.sampling
    implied = h.sum(axis=2) ** 2 / (h * each).sum(axis=2)
    bar = np.minimum((e * scores.sampling).sum(axis=2), h.sum(axis=2))
    return np.asarray((implied > LEAST_IMPLIED * _MARGIN * bar).all(axis=0))


def _events_are_ample(y: Floats, present: Mask, weights: list[_Weights], method: VarianceMethod) -> Mask:
    """Whether each model's outcome is clear of both the interval for few events and the warning of `check_events`."""
    steps = np.diff(np.sort(np.where(present, y, np.nan), axis=1), axis=1)
    two_valued = (steps > 0).sum(axis=1) < 2
    tied = (steps == 0).any(axis=1) & ~two_valued  # with no ties, no value holds half the weight of an ordinary group
    is_first = y[two_valued] == y[two_valued, :1]
    order = np.argsort(y[tied], axis=1)
    ascending = np.take_along_axis(y[tied], order, axis=1)
    ample = np.ones(len(y), dtype=bool)
    for own in weights:
        share = np.vecdot(own.shares[:, two_valued], is_first)
        least = LEAST_EVENTS if method.correction == "never" else FEW_EVENTS
        ample[two_valued] &= (np.minimum(share, 1 - share) * own.sizes[:, two_valued] > least * _MARGIN).all(axis=0)
        in_order = np.take_along_axis(own.shares[:, tied], order[None], axis=2)
        for shares, sizes in zip(in_order, own.sizes[:, tied], strict=True):
            median = np.take_along_axis(ascending, (shares.cumsum(axis=1) > 0.5).argmax(axis=1)[:, None], axis=1)
            ample[tied] &= np.vecdot(shares, ascending != median) * sizes > LEAST_EVENTS * _MARGIN
    return ample


def _effect(
    y: Floats, weights: _Weights, scores: _Scores, solved: SolvedStack, method: VarianceMethod, scale: str
) -> tuple[dict[str, NDArray[Any]], Mask]:
    """The table's numbers for each model, and whether they are its final answer."""
    link, derivative = SCALES[scale]
    means, x = np.vecdot(weights.shares, y), solved.stack.x
    values = link(means[1]) - link(means[0])
    pulls = weights.shares * (y - means[..., None]) * derivative(means)[..., None]
    direct = pulls[1] - pulls[0]
    moves = (scores.inverse @ (x @ (direct * weights.slope)[..., None])).swapaxes(1, 2) @ x
    squares = (direct + moves[:, 0] * scores.residuals) ** 2
    error = np.sqrt(squares.sum(axis=1))
    z = special.ndtri((1 + method.level) / 2)

    settled = np.isfinite(values) & (np.abs(means[1] - means[0]) > 1e-12 * np.abs(means[0])) & (error > 0)
    margin, df, taken = z * error, np.full(len(error), np.nan), np.zeros(len(error), dtype=bool)
    if method.correction != "never":
        rest = np.maximum(1 - weights.shares.sum(axis=0), LEAST_REST)
        corrected = np.sqrt((squares / (weights.left * rest)).sum(axis=1))
        wider = corrected * special.stdtrit(weights.df, (1 + method.level) / 2)
        taken = (wider > WORTHWHILE * margin) | (method.correction == "always")
        settled &= np.isfinite(wider) & (np.abs(wider / (WORTHWHILE * margin) - 1) > 1e-9)
        error, margin, df = np.where(taken, [corrected, wider, weights.df], [error, margin, df])
    statistic = -np.abs(values / error)
    columns = {
        "mean": means[1],
        "reference_mean": means[0],
        "p_value": 2 * np.where(taken, special.stdtr(df, statistic), special.ndtr(statistic)),
        "df": df,
        "se_method": np.where(taken, "corrected", method.name),
    }
    return columns | on_scale(scale, values, error, (values - margin, values + margin)), settled

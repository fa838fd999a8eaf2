"""The sandwich: an estimate's direct influence, plus what each row does to it through every fit that it rests on.

The fits are walked backwards. Each turns the estimate's derivative in its predictors into λ (see `FittedModel`), and
passes a derivative back to the fits before it. A row's influence is then its direct part, plus λ·(r ⊗ x) for each.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from polars_psw._data.batches import Block
from polars_psw._inference.estimate import Estimate, Influence
from polars_psw._inference.inference import Inference, Margins, in_quadrature, widened
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.variance.covariance import Layer, settle
from polars_psw._numeric.variance.curve_correction import FitRows, correction
from polars_psw._numeric.variance.curves import CurveInfluence, direct_variance
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.weighting import Weighting


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearised:
    """An estimate of q values, with the λ (q × size) of every fit that counts."""

    influence: Callable[[Block], Influence]
    weighting: Weighting | None  # None if the weights are taken as known
    solved: dict[FittedModel, Floats]
    own: tuple[FittedModel, ...]  # the estimator's own fits
    is_of_domain: bool  # it is of a domain, so that its covariance with the others' is wanted too

    @property
    def behind_weights(self) -> list[FittedModel]:
        """The fits that the weights rest on, which are all but the estimator's own."""
        return [model for model in self.solved if model not in self.own]

    @property
    def size(self) -> int:
        """The number of coefficients in all its fits."""
        return sum(model.size for model in self.solved)

    def whole(self, block: Block) -> Floats:
        """Each row's total influence (q × rows): the direct part, plus that through every fit."""

        def compute() -> Floats:
            return self._with_fits(block, self.influence(block).direct(), self.solved)

        return block.memo(self, compute) if self.is_of_domain else compute()

    def residual_part(self, block: Block) -> Floats:
        """The part of `whole` that is proportional to the residuals of the estimator's own fits."""
        return self._with_fits(block, self.influence(block).weight, self.own)

    def slopes(self, block: Block) -> Slopes:
        """The derivatives in each fit's predictors, with all that later fits pass back."""
        return _passed_back(block, _own_slopes(self.influence, self.weighting, block), self.solved)

    def _with_fits(self, block: Block, out: Floats, models: Iterable[FittedModel]) -> Floats:
        for model in models:
            out = out + np.einsum("qkn,kn->qn", model.moves(block, self.solved[model]), model.residuals(block))
        return out


def linearise(estimate: Estimate, *, fixed: bool) -> Plan[Linearised]:
    """Solve for the λ of each fit behind an estimate, which must not be a curve.

    With `fixed`, only the estimator's own fits count.
    """
    influence, weighting = estimate.influence, None if fixed else estimate.weighting
    assert callable(influence)
    models = [*estimate.models, *(weighting.models if weighting else ())]
    solved = yield from solve_backwards(models, partial(_own_slopes, influence, weighting), estimate.derivatives)
    is_of_domain = estimate.weighted_groups is not None and estimate.weighted_groups.weighting.domain is not None
    return Linearised(
        influence=influence, weighting=weighting, solved=solved, own=estimate.models, is_of_domain=is_of_domain
    )


def _own_slopes(influence: Callable[[Block], Influence], weighting: Weighting | None, block: Block) -> Slopes:
    own = influence(block)
    return summed(own.slopes, weighting.slopes(block, own.weight, own.population)) if weighting else own.slopes


def fits_behind(weighting: Weighting | None) -> list[FittedModel]:
    """Every fit that the weights rest on, latest first."""
    return [model for wave in _waves(weighting.models if weighting else ()) for model in wave]


def solve_backwards(
    models: Iterable[FittedModel], slopes: Callable[[Block], Slopes], known: Mapping[FittedModel, Floats]
) -> Plan[dict[FittedModel, Floats]]:
    """λ (q × size) for these fits and all that they rest on.

    `slopes` gives the estimate's own derivatives in their predictors. A derivative in a fit's coefficients that is
    `known` saves its pass.
    """
    solved: dict[FittedModel, Floats] = {}
    for wave in _waves(models):
        unknown = [model for model in wave if model not in known]
        found = (yield from total(partial(_derivatives, unknown, slopes, dict(solved)))) if unknown else ()
        derivatives = {**known, **dict(zip(unknown, found, strict=True))}
        solved |= {model: model.solve(derivatives[model]) for model in wave}
    return solved


def _waves(models: Iterable[FittedModel]) -> list[list[FittedModel]]:
    """The fits, latest first. Each comes in a later wave than all that rest on it, and a wave shares one pass."""
    depths: dict[FittedModel, int] = {}
    waiting = [(model, 0) for model in models]
    for model, depth in waiting:
        depths[model] = max(depth, depths.get(model, 0))
        waiting += [(earlier, depth + 1) for earlier in model.rests_on]
    return [[model for model in depths if depths[model] == depth] for depth in sorted(set(depths.values()))]


def _passed_back(block: Block, slopes: Slopes, later: Mapping[FittedModel, Floats | None]) -> Slopes:
    """The slopes, with what each of the `later` fits passes back in turn, given its λ."""
    for model, solved in later.items():
        slopes = summed(slopes, model.pass_back(block, slopes.get(model), solved))
    return slopes


def _derivatives(
    models: list[FittedModel], own: Callable[[Block], Slopes], solved: dict[FittedModel, Floats], block: Block
) -> tuple[Floats, ...]:
    slopes = _passed_back(block, own(block), solved)
    return tuple(model.derivative(block, slopes[model]) for model in models)


def curve_variances(
    curve: CurveInfluence[Block],
    weighting: Weighting | None,
    layers: Sequence[Layer[Block]],
    room: int | None,
    outside: Floats | float = 0.0,
) -> Plan[Floats]:
    """The sandwich variance of a curve at each of its times.

    A curve has too many times to walk back one by one, so its fits are taken as one system with one inverse.

    Without a `weighting` the weights are taken as known. `room` bounds the bytes of the sums; it is None if the rows
    are in memory. `outside` is added to the covariance of the equations, in the order of `fits_behind`.
    """
    parts = yield from direct_variance(curve, layers)
    if weighting is not None and weighting.models:
        models = fits_behind(weighting)
        fits = [
            FitRows(matrix=model.matrix, score=model.residuals, slope=partial(_weight_slope, weighting, models, model))
            for model in models
        ]
        inverse = yield from _joint_inverse(models)
        parts.append((yield from correction(curve, layers, fits, inverse, room, outside)))
    return np.where(curve.scale != 0, settle(parts) * curve.scale**2, 0.0)


def _weight_slope(weighting: Weighting, models: list[FittedModel], model: FittedModel, block: Block) -> Floats:
    """The derivative of each row's log weight in one fit's predictors (k × rows), with later coefficients fixed."""

    def all_slopes() -> Slopes:
        return _passed_back(block, weighting.slopes(block, np.ones((1, block.height))), dict.fromkeys(models))

    return np.asarray(block.memo((weighting, "all slopes"), all_slopes)[model][0])


def _joint_inverse(models: list[FittedModel]) -> Plan[Floats]:
    """J⁻¹ of the fits' equations side by side. Row j is the λ of a derivative that is 1 in coefficient j alone."""
    # A few rows of it at a time, since each passes back an array over the rows of the block.
    parts: list[tuple[FittedModel, Floats]] = []
    for model in models:
        pieces = -(-model.size // 32)
        parts += [(model, rows) for rows in np.array_split(np.eye(model.size), pieces)]
    found = yield from together(solve_backwards([model], _no_slopes, {model: rows}) for model, rows in parts)
    return np.block(
        [
            [solved.get(other, np.zeros((len(rows), other.size))) for other in models]
            for (_, rows), solved in zip(parts, found, strict=True)
        ]
    )


def _no_slopes(_: Block) -> Slopes:
    return {}


def with_outside_error(estimate: Estimate, result: Inference, room: int | None) -> Plan[Inference]:
    """The result, with the sampling error of a population's means added where those come from another sample.

    That adds λVλ′, V being the covariance that the other sample gives a fit's equations. It is found by linearising,
    however the rest was. `room` is as for `curve_variances`.
    """
    if estimate.weighting is None or estimate.weighting.target.population is None:
        return result
    outside = {model: model.outside_covariance for model in fits_behind(estimate.weighting)}
    if all(part is None for part in outside.values()):
        return result
    if isinstance(estimate.influence, CurveInfluence):
        parts = (np.zeros((model.size, model.size)) if part is None else part for model, part in outside.items())
        added = yield from curve_variances(estimate.influence, estimate.weighting, [], room, linalg.block_diag(*parts))
    else:
        solved = (yield from linearise(estimate, fixed=False)).solved
        shares = [solved[model] @ part @ solved[model].T for model, part in outside.items() if part is not None]
        added = np.sum(shares, axis=0)
    errors = np.sqrt(np.maximum(added if added.ndim == 1 else added.diagonal(), 0.0))
    percentiles = result.percentiles

    def with_added(own: Margins, error: float) -> Margins:
        return in_quadrature([own, lambda z: (z * error, z * error)], [1.0, 1.0])

    return replace(
        result,
        covariance=result.covariance.plus(added),
        percentiles=None if percentiles is None else widened(result, percentiles, result.normal_quantile * errors),
        own_margins={place: with_added(own, errors[place]) for place, own in result.own_margins.items()},
    )

"""The corrected variance where rows are clustered: Σ|d·d′| over the clusters.

d is a cluster's total influence, and d′ the change in the estimate when the cluster is left out, by one Newton step.
Each fit's coefficients then move by u = (J − J_c)⁻¹s_c, where s_c and J_c are the cluster's parts of its equations and
of their Jacobian. With a the cluster's share of a group's weight, and g the derivative in the coefficients by way of
that group's rows in other clusters, d′ is the sum over the groups of (the cluster's direct influence + g·u)/(1 − a).
"""

from functools import partial

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._inference.corrections.rows import LEAST_LEFT, LEAST_REST
from polars_psw._inference.sandwich import Linearised
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Layer
from polars_psw._weights.fitted_model import FittedModel
from polars_psw._weights.row_weights import membership

_MOST_STEPS = 8
_SETTLED = 1e-7  # of the squared length of s_c: what may be left unexplained


def cluster_variances(
    linearised: Linearised,
    layer: Layer[Block],
    shares: Floats,
    moves: dict[FittedModel, Floats],
    refitted: Floats | None = None,
) -> Plan[Floats]:
    """The corrected variance Σ|d·d′| of each of q values, for one way of clustering.

    `shares` are the clusters' shares of each group's weight (clusters × groups), and `moves` each fit's `deletions`.
    `refitted` is the part of d′ with the weights held fixed (clusters × q), if it is known better than by the shares.
    """
    clusters, groups = shares.shape
    models = list(linearised.solved)

    def sums(block: Block) -> tuple[Tally, Tally, tuple[Floats, ...]]:
        assert layer.ids is not None
        slopes, direct = linearised.slopes(block), linearised.influence(block).direct()
        if refitted is not None:
            direct = np.zeros_like(direct)
        in_group = membership(block, groups)
        derivatives = []
        for model in models:
            own_move = _predictors(model, layer, moves[model], block)
            direct = direct - np.einsum("qkn,kn->qn", slopes[model], own_move)
            derivatives.append(np.stack([model.derivative(block, slopes[model] * rows) for rows in in_group]))
        cells = layer.ids(block).astype(np.intp) * groups + group_of(block)
        whole = layer.tally(block, linearised.whole(block).T)
        return whole, Tally(clusters * groups, cells, direct.T), tuple(derivatives)

    whole, direct, derivatives = yield from total(sums)
    changes = direct.totals().reshape(clusters, groups, -1)
    for model, derivative in zip(models, derivatives, strict=True):
        changes = changes + np.tensordot(moves[model], derivative, (1, 2))
    left_out = (changes / np.maximum(1 - shares, LEAST_REST)[:, :, None]).sum(axis=1)
    if refitted is not None:
        left_out = left_out + refitted
    return np.asarray(np.abs(whole.totals() * left_out).sum(axis=0))


def deletions(model: FittedModel, layer: Layer[Block]) -> Plan[Floats]:
    """The change u = (J − J_c)⁻¹s_c in a fit's coefficients when each cluster is left out (clusters × size).

    It takes conjugate gradients for all clusters in step, with J as the preconditioner, so no J_c is ever formed.
    """
    rest = (yield from total(partial(_scores, model, layer))).totals()
    direction, pushed = model.solve(rest), rest  # `pushed` is J times the direction
    length = np.vecdot(rest, direction)
    enough = _SETTLED * np.maximum(length, _SETTLED * length.max())
    moves = np.zeros_like(rest)
    for _ in range(_MOST_STEPS):
        moving = length > enough
        if not moving.any():
            break
        others = pushed - (yield from total(partial(_curved, model, layer, direction))).totals()
        curvature, least = np.vecdot(direction, others), LEAST_LEFT * np.vecdot(direction, pushed)
        step = np.where(moving, length / np.maximum(curvature, least), 0.0)[:, None]
        moves = moves + step * direction
        # Where the other clusters say next to nothing about a direction, the step along it is bounded, and the last.
        rest = (rest - step * others) * (curvature > least)[:, None]
        solved = model.solve(rest)
        before, length = length, np.vecdot(rest, solved)
        carried = np.where(moving, length / before, 0.0)[:, None]
        direction, pushed = solved + carried * direction, rest + carried * pushed
    return moves


def _terms(model: FittedModel, block: Block) -> Floats:
    return block.memo((model, "dense terms"), lambda: model.matrix(block).rows())


def _predictors(model: FittedModel, layer: Layer[Block], coefficients: Floats, block: Block) -> Floats:
    """Each row's predictors (k × rows) under its own cluster's coefficients (clusters × size)."""
    assert layer.ids is not None
    terms = _terms(model, block)
    own = coefficients[layer.ids(block)].reshape(block.height, -1, terms.shape[1])
    return np.asarray(np.einsum("nkp,np->kn", own, terms))


def _by_cluster(model: FittedModel, layer: Layer[Block], factors: Floats, block: Block) -> Tally:
    assert layer.ids is not None
    return Tally(len(layer.factor), layer.ids(block), _terms(model, block), factors.T)


def _scores(model: FittedModel, layer: Layer[Block], block: Block) -> Tally:
    """Each cluster's part s_c of the fit's estimating equations."""
    return _by_cluster(model, layer, model.residuals(block), block)


def _curved(model: FittedModel, layer: Layer[Block], directions: Floats, block: Block) -> Tally:
    """The product of each cluster's Jacobian J_c with its own row of `directions`."""
    factors = np.einsum("kmn,mn->kn", model.curvature(block), _predictors(model, layer, directions, block))
    return _by_cluster(model, layer, factors, block)

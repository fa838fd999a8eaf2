"""Natural cubic splines, written so that one definition serves arrays and Polars expressions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from polars_psw._numeric.arrays import Floats


@lru_cache(maxsize=256)
def _cardinal(knots: tuple[float, ...]) -> Any:
    """SciPy's spline whose k-th component is 1 at knot k + 1, and 0 at the others."""
    from scipy.interpolate import CubicSpline  # slow to import, and few models need it

    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")


def natural_basis(x: Any, knots: Sequence[float]) -> list[Any]:
    """The natural cubic spline basis at x, with one term for each knot but the first.

    Each term is 1 at its own knot and 0 at the others, and is linear beyond the outer knots.
    """
    if len(knots) < 2:
        return [x * 0.0]
    spline = _cardinal(tuple(knots))
    # Each interval adds its own polynomial of a clamped distance, which avoids the cancellation of truncated powers.
    spans = [(x - float(knot)).clip(0.0, float(width)) for knot, width in zip(knots, np.diff(knots), strict=False)]
    before = (x - float(knots[0])).clip(None, 0.0)
    beyond = (x - float(knots[-1])).clip(0.0, None)
    slopes = spline([knots[0], knots[-1]], 1).tolist()
    basis = []
    for k in range(len(knots) - 1):
        value = before * slopes[0][k] + beyond * slopes[1][k]
        for span, (cubic, square, linear) in zip(spans, spline.c[:3, :, k].T.tolist(), strict=True):
            value = value + ((span * cubic + square) * span + linear) * span
        basis.append(value)
    return basis


def natural_slopes(x: Floats, knots: Sequence[float]) -> Floats:
    """The derivatives in x of `natural_basis` (terms × rows)."""
    if len(knots) < 2:
        return np.zeros((1, len(x)))
    return np.asarray(_cardinal(tuple(knots))(x.clip(knots[0], knots[-1]), 1).T)


def natural_pieces(knots: Sequence[float]) -> Floats:
    """The coefficients (terms × columns) that give `natural_basis` from piecewise polynomial columns.

    The columns are the distance below the first knot, that above the last, and then for each interval the distance
    covered in it, its square and its cube.
    """
    if len(knots) < 2:
        return np.zeros((1, 2))
    spline = _cardinal(tuple(knots))
    powers = spline.c[2::-1].transpose(2, 1, 0).reshape(len(knots) - 1, -1)
    return np.hstack([spline([knots[0], knots[-1]], 1).T, powers])

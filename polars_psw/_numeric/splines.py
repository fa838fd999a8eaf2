"""Natural cubic splines, written so that one definition serves arrays and Polars expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def natural_basis(x: Any, knots: Sequence[float]) -> list[Any]:
    """For each knot but the first, the natural spline that is 1 there and 0 at the others; linear beyond the ends."""
    from scipy.interpolate import CubicSpline  # slow to import, and few models need it

    if len(knots) < 2:
        return [x * 0.0]
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    # Each interval adds its own polynomial of a clamped distance, which avoids the cancellation of truncated powers.
    spans = [(x - float(knot)).clip(0.0, float(width)) for knot, width in zip(knots, np.diff(knots), strict=False)]
    before, beyond = (x - float(knots[0])).clip(None, 0.0), (x - float(knots[-1])).clip(0.0, None)
    slopes = spline([knots[0], knots[-1]], 1).tolist()
    basis = []
    for k in range(len(knots) - 1):
        value = before * slopes[0][k] + beyond * slopes[1][k]
        for span, (cubic, square, linear) in zip(spans, spline.c[:3, :, k].T.tolist(), strict=True):
            value = value + ((span * cubic + square) * span + linear) * span
        basis.append(value)
    return basis

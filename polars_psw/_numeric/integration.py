"""Improper integrals of several positive functions at once, in logarithms, with a verdict on divergence.

A general routine such as `quad` returns a finite number for a divergent integral, and 0 for a peak that it never meets.
Here each open end is followed as far as floating point allows, and the power law found there either closes the
integral or shows that it diverges. What lies between the ends is integrated by Romberg's rule on adaptive panels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import romb
from scipy.special import logsumexp

from polars_psw._numeric.arrays import Floats, Mask

_NODES = np.linspace(0, 1, 17)  # both edges are nodes, so no jump can hide between a node and an edge
_AIM, _ACCEPT = 1e-10, 1e-5  # relative error: of one panel, and of a whole integral
_FLAT = 1e-5  # a power this close to that of 1/x is 1/x
_OVERFLOW = 2 * np.log(np.finfo(float).max)  # beyond this logarithm, finite or not makes no difference
_MOST_PANELS, _MOST_ROUNDS = 50_000, 80
_RUNGS = 2.0 ** (np.arange(8 * 330) / 8)  # up to 1e99: squares of these are still finite


@dataclass(frozen=True)
class Values:
    """The integrands at some points."""

    logs: Floats  # integrands × points
    guide: Floats  # varies by at most 1 across a panel, so that it leads the search to narrow features
    trusted: Mask  # false where underflow or rounding may have spoilt the logarithms


Integrand = Callable[[Floats], Values]


@dataclass(frozen=True)
class Landmarks:
    """The range of integration, with the singular points, centres and scales that guide the first panels."""

    breaks: Floats  # ascending: the two ends, perhaps infinite, and any singular points between
    grain: Floats  # for each break, the size of the numbers whose rounding blurs it
    marks: Floats  # points spread over the mass
    centres: Floats
    widths: Floats  # the scale around each centre


class _End(NamedTuple):
    """How far an open end could be followed, and what lies beyond. The arrays are logarithms, by integrand."""

    last: float
    rest: Floats
    doubt: Floats  # the error of `rest`


def integrate(integrand: Integrand, where: Landmarks) -> Floats:
    """The logarithm of each integral: `inf` if it diverges, and NaN if its value cannot be established."""
    panels, rests, doubts = [], [], []
    for i in range(len(where.breaks) - 1):
        low = _follow(integrand, *_ladder(where, at=i, other=i + 1))
        high = _follow(integrand, *_ladder(where, at=i + 1, other=i))
        edges = _edges(where, low.last, high.last, where.breaks[i : i + 2])
        panels.append(np.stack([edges[:-1], edges[1:]]))
        rests += [low.rest, high.rest]
        doubts += [low.doubt, high.doubt]
    total, error = _refine(integrand, np.concatenate(panels, axis=1), logsumexp(rests, axis=0))
    error = logsumexp([error, *doubts], axis=0)
    settled = (error <= total + np.log(_ACCEPT)) | (np.isfinite(total) & (np.abs(total) > _OVERFLOW))
    return np.where(settled | (total == np.inf), total, np.nan)


def _ladder(where: Landmarks, at: int, other: int) -> tuple[float, Floats]:
    """An anchor, and points whose distances from it run geometrically from the outermost mark toward a break."""
    end = where.breaks[at]
    side = np.sign(at - other)
    if np.isinf(end):
        anchor = side * np.max(side * where.centres)
        marks = np.concatenate([where.marks, where.breaks[np.isfinite(where.breaks)]])
        return anchor, anchor + side * max(1.01 * np.max(side * (marks - anchor)), where.widths.min()) * _RUNGS
    room = abs(end - where.breaks[other]) / 4
    # At the square root of the rounding error, the blur and the departure from a power law are equally small.
    closest = min(max(2.0**-26 * where.grain[at], 1e-250), room / 2**12)
    gaps = side * (end - where.marks)
    distances = np.clip(gaps[gaps > 0].min(initial=where.widths.max()), closest * 2**12, room) / _RUNGS
    return end, end - side * distances[distances >= closest]


def _follow(integrand: Integrand, anchor: float, ladder: Floats) -> _End:
    """Go to the last trusted point of a ladder, and close each integral by the power law found there.

    Over u = log(distance), an integrand of height h that falls as exp(−decay·u) has h / decay still to come.
    """
    values = integrand(ladder)
    last = max(2, int(np.argmin(np.append(values.trusted, False))) - 1)
    rungs = last - max(1, last // 8) * np.arange(2, -1, -1)
    u = np.log(np.abs(ladder[rungs] - anchor))
    heights = values.logs[:, rungs] + u  # the integrand over the logarithm of the distance
    height = heights[:, -1]
    steps = np.abs(np.diff(u))
    before, decay = (-np.diff(heights) / steps).T
    bend = (decay - before) / steps.mean()
    decays = decay > _FLAT
    diverges = (height == np.inf) | ((decay <= _FLAT) & (bend <= 10 * _FLAT) & np.isfinite(bend))
    rest = np.where(diverges, np.inf, height - np.log(np.where(decays, decay, 1)))
    doubt = np.where(decays, rest + np.log(np.fmin(np.abs(bend) / decay**2, 1)), np.inf)  # still rising, but slowing
    nothing = (height == -np.inf) | ((height < -1e6) & ~(diverges & values.trusted[last]))
    return _End(last=ladder[last], rest=np.where(nothing, -np.inf, rest), doubt=np.where(nothing, -np.inf, doubt))


def _edges(where: Landmarks, low: float, high: float, breaks: Floats) -> Floats:
    """The edges of the first panels: at the marks, and doubling in width away from each centre and each break."""
    seeds = [*zip(where.centres, where.widths, strict=True), *zip(breaks, np.abs(breaks - [low, high]), strict=True)]
    rays = [at + side * np.ldexp(width, np.arange(2000)) for at, width in seeds for side in (-1, 1)]
    edges = np.concatenate([[low, high], where.marks, *rays])
    return np.unique(edges[(edges >= low) & (edges <= high)])


def _refine(integrand: Integrand, panels: Floats, done: Floats) -> tuple[Floats, Floats]:
    """Add the panels to `done`, halving those that need it. Gives the logarithms of the totals and of their errors."""
    error = np.full_like(done, -np.inf)
    for round_ in range(_MOST_ROUNDS + 1):
        low, high = panels
        width = high - low
        values = integrand((low[:, None] + width[:, None] * _NODES).ravel())
        logs = values.logs.reshape(len(done), -1, len(_NODES))
        peak = logs.max(axis=2)
        shape = np.where(np.isfinite(peak)[..., None], np.exp(logs - peak[..., None]), 1.0)
        fine, coarse = romb(shape, dx=1 / 16), romb(shape[..., ::2], dx=1 / 8)
        areas = peak + np.log(width) + np.log(fine)
        errors = np.where(np.isfinite(peak), peak + np.log(width) + np.log(np.abs(fine - coarse)), -np.inf)

        total = np.logaddexp(done, logsumexp(areas, axis=1))
        aim = total + np.log(_AIM + 1e-14 * np.abs(total))  # a large logarithm has few digits after the point
        rough = (errors > aim[:, None]).any(axis=0) | (np.ptp(values.guide.reshape(len(low), -1), axis=1) > 1)
        middle = low + width / 2
        split = rough & (low < middle) & (middle < high)
        split &= round_ < _MOST_ROUNDS and split.sum() <= _MOST_PANELS
        done = np.logaddexp(done, logsumexp(np.where(split, -np.inf, areas), axis=1))
        error = np.logaddexp(error, logsumexp(np.where(split, -np.inf, errors), axis=1))
        if not split.any():
            break
        panels = np.concatenate([np.stack([low, middle])[:, split], np.stack([middle, high])[:, split]], axis=1)
    return done, error

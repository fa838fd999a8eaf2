"""Simulated data and independent oracles."""

from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_psw as psw

X = ["a", "b", "g"]
THREE = ["low", "mid", "high"]
ROW = pl.int_range(pl.len())
# The simulated times are whole numbers, so Breslow's rule draws a warning.
COARSE_TIMES = pytest.mark.filterwarnings("ignore:(?s).*So many events share a time")


def simulate(n=400, seed=0):
    """Treatments z and k (three groups), covariates a, b and g, outcomes of every kind, and a survey design."""
    rng = np.random.default_rng(seed)
    a, b, level = rng.normal(size=n), rng.normal(size=n), rng.integers(3, size=n)
    z = rng.random(n) < 1 / (1 + np.exp(-(0.8 * a - 0.5 * b + 0.3 * level - 0.4)))
    k = (np.stack([0 * a, 0.5 * a, 0.4 * level - 0.5 * b - 0.3]) + rng.gumbel(size=(3, n))).argmax(axis=0)
    event, censoring = rng.exponential(10 * np.exp(-0.4 * z - 0.3 * a)), rng.exponential(25, n)
    return pl.DataFrame(
        {
            "z": z.astype(int),
            "k": np.array(THREE)[k],
            "a": a,
            "b": b,
            "g": np.array(["north", "south", "west"])[level],
            "half": np.array(["x", "y"])[rng.integers(2, size=n)],
            "y": z * (1 + a / 2) + a + level + rng.normal(size=n),
            "yes": rng.random(n) < 1 / (1 + np.exp(-(0.5 * z + 0.5 * a))),
            "visits": rng.poisson(np.exp(0.3 * z + 0.3 * b + 0.5)),
            "time": np.ceil(np.minimum(event, censoring)),
            "event": event <= censoring,
            "w": rng.uniform(0.5, 3, n),
            "stratum": np.arange(n) % 3,
            "psu": np.arange(n) // 3 % 3,
            "status": (event <= censoring) * (1 + (rng.random(n) < 0.4 + 0.1 * z)),
        }
    )


def same(left, right, tolerance=1e-9):
    assert_frame_equal(left.lazy().collect(), right.lazy().collect(), rel_tol=tolerance, abs_tol=tolerance / 10)


def numbers(table):
    return table.lazy().select("estimate", "std_error").collect()


def worst_smd(design):
    return design.balance().lazy().filter(estimand="ato").select(pl.col("smd").abs().max()).collect().item()


def influence(frame, ask, units, step=1e-5):
    """The derivative of each estimate in the log weight of each unit, by central differences (units × estimates)."""

    def estimates(unit, shift):
        return ask(frame.with_columns(nudge=np.exp(shift * (units == unit))))["estimate"].to_numpy()

    return np.array([(estimates(unit, step) - estimates(unit, -step)) / (2 * step) for unit in np.unique(units)])


def stratified_error(totals, strata):
    parts = [totals[strata == h] for h in np.unique(strata)]
    return np.sqrt(sum(len(part) * part.var(axis=0, ddof=1) for part in parts))


def shuffling(frame):
    """A query that gives the rows in another order on each read."""
    seeds = iter(range(10**6))
    return pl.defer(lambda: frame.sample(fraction=1.0, shuffle=True, seed=next(seeds)), schema=frame.schema)


def counting_reads(frame):
    """A query, and a list that grows by one each time that it is read."""
    reads = []

    def rows():
        reads.append(None)
        return frame

    return pl.defer(rows, schema=frame.schema), reads


@contextmanager
def fails(code, match=None):
    """Expect an error of this kind."""
    with pytest.raises(psw.PswError, match=match) as caught:
        yield caught
    assert caught.value.code == code


@contextmanager
def warns(code, match=None):
    """Expect warnings of this kind, and of no other."""
    with pytest.warns(psw.PswWarning, match=match) as caught:
        yield caught
    assert {warning.message.code for warning in caught} == {code}

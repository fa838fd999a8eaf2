"""Many small subgroups, against a loop of fits that get their matrices ready made."""

from functools import partial

import numpy as np
import polars as pl
from problems import race, show, sklearn_fit

import polars_psw  # noqa: F401

TERMS = [f"x{j}" for j in range(5)]
ROWS = 250


def scattered(count):
    """So many subgroups of 250 rows, whose rows are spread through the frame."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count * ROWS, len(TERMS)))
    z = rng.random(len(x)) < 1 / (1 + np.exp(-x @ np.linspace(-0.5, 0.5, len(TERMS))))
    key = rng.permutation(np.repeat(np.arange(count), ROWS))
    return pl.DataFrame(x, schema=TERMS).with_columns(key=key, z=z, y=z + x.sum(axis=1) + rng.normal(size=len(x)))


WORKS = {
    "the ATO and its error": lambda frame: frame.psw.wate("z", TERMS, "y", by="key"),
    "weights": lambda frame: frame.psw.design("z", TERMS, by="key").weights(),
    "scores with over": lambda frame: frame.with_columns(e=pl.col("z").psw.propensity(TERMS).over("key")),
}


def subgroups(_):
    """2,000 subgroups of 250 rows and 5 terms, and then ten times as many"""
    frame, large = scattered(2000), scattered(20_000)
    parts = [(part[TERMS].to_numpy(order="c"), part["z"].to_numpy()) for part in frame.partition_by("key")]
    works = [partial(work, frame) for work in WORKS.values()]
    peer, *times = race(lambda: [sklearn_fit(x, z) for x, z in parts], *works, rounds=3)
    show("scikit-learn, a loop of fits alone", f"{peer:.1f} s")
    for (name, work), ours in zip(WORKS.items(), times, strict=True):
        show(name, f"{ours:.2f} s, {peer / ours:.1f} times faster", "3", peer / ours >= 3)
        (more,) = race(partial(work, large), rounds=1)
        show("  of 20,000 subgroups", f"{more:.1f} s, {more / ours:.1f} times as long", "15", more <= 15 * ours)
    worst = frame.psw.balance("z", TERMS, by="key").filter(estimand="ato")["smd"].abs().max()
    show("largest |smd|", f"{worst:.0e}", "1e-9", worst < 1e-9)


def subgroup_options(_):
    """2,000 subgroups with a trim or with corrected errors, against the plain case"""
    effects = partial(scattered(2000).psw.wate, "z", TERMS, "y", by="key")
    works = {"trim=0.1": partial(effects, trim=0.1), 'se="corrected"': partial(effects, se="corrected")}
    plain, *times = race(effects, *works.values())
    for name, ours in zip(works, times, strict=True):
        show(name, f"{ours:.2f} s, {ours / plain:.1f} times as long", "4", ours <= 4 * plain)


def clustered_subgroups(_):
    """100 subgroups and then 1,000, whose rows are in clusters of two"""

    def effects(count):
        frame = scattered(count).sort("key").with_columns(pair=pl.int_range(pl.len()) // 2)
        return partial(frame.psw.wate, "z", TERMS, "y", by="key", cluster="pair")

    few, many = race(effects(100), effects(1000))
    show("100 subgroups", f"{few:.2f} s")
    show("1,000 subgroups", f"{many:.1f} s, {many / few:.1f} times as long", "15", many <= 15 * few)

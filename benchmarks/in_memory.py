"""From a frame to the answer, against peers that get their matrix ready made."""

from functools import partial

import numpy as np
import polars as pl
from problems import COVARIATES, NUMERIC, matrix, problem, race, rhc, seconds, show, sklearn_fit

import polars_psw as psw

MILLION = 1_000_000


def peer_for(frame):
    return partial(sklearn_fit, matrix(frame), frame["z"].to_numpy())


def fit(_):
    """a million rows and 50 terms, to the ATO and its sandwich error"""
    import pandas as pd
    import statsmodels.api as sm
    import statspai

    frame = problem(MILLION)
    peer, eager, lazy = race(
        peer_for(frame),
        lambda: frame.psw.wate("z", COVARIATES, "y"),
        lambda: frame.lazy().psw.wate("z", COVARIATES, "y").collect(),
        rounds=9,
    )
    show("scikit-learn, fit alone", f"{peer:.2f} s")
    show("polars-psw", f"{eager:.2f} s, {peer / eager:.1f} times faster", "6", peer / eager >= 6)
    show("polars-psw, from a LazyFrame", f"{lazy:.2f} s, {peer / lazy:.1f} times faster")
    worst = frame.psw.balance("z", COVARIATES).filter(estimand="ato")["smd"].abs().max()
    show("largest |smd|", f"{worst:.0e}", "1e-9", worst < 1e-9)
    x, z = sm.add_constant(matrix(frame)), frame["z"].to_numpy()
    show("statsmodels Logit, fit alone", f"{seconds(lambda: sm.Logit(z, x).fit(disp=0)):.1f} s")
    table = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(z=z, y=frame["y"].to_numpy())
    work = partial(statspai.overlap_weights, table, "y", "z", list(table)[:-2], n_bootstrap=2)
    show("statspai, with only 2 bootstrap replicates", f"{seconds(work):.1f} s")


def rebalance(_):
    """a million rows and 50 terms: the logit, the rebalanced ATE and its error"""
    frame = problem(MILLION)

    def design():
        return frame.psw.design("z", COVARIATES).rebalance()

    peer, ours = race(peer_for(frame), lambda: design().wate("y", "ate"), rounds=9)
    show("scikit-learn, fit alone", f"{peer:.2f} s")
    show("polars-psw", f"{ours:.2f} s, {peer / ours:.1f} times faster", "1.5", peer / ours >= 1.5)
    worst = design().balance("ate").filter(estimand="ate")["smd"].abs().max()
    show("largest |smd|", f"{worst:.0e}", "1e-9", worst < 1e-9)


def small(options):
    """the RHC analysis, and a large factor"""
    frame, covariates, x = rhc(options.rhc)
    peer, ours = race(
        partial(sklearn_fit, x, frame["z"].to_numpy()),
        lambda: frame.psw.wate("z", covariates, "y", ["unweighted", "ato", "ate", "att"]),
        rounds=25,
    )
    show("scikit-learn, fit alone", f"{peer * 1e3:.0f} ms")
    show("four estimates with errors", f"{ours * 1e3:.0f} ms, {ours / peer:.1f} fits", "3", ours < 3 * peer)
    wide = problem(200_000).with_columns(county=np.random.default_rng(0).integers(800, size=200_000))
    (ours,) = race(lambda: wide.psw.wate("z", [*COVARIATES, psw.factor("county")], "y"), rounds=3)
    show("200,000 rows with an 800-level factor", f"{ours:.1f} s")


def bootstrap(options):
    """refits on RHC"""
    frame, covariates, x = rhc(options.rhc)
    counts = np.random.default_rng(0).multinomial(frame.height, np.full(frame.height, 1 / frame.height), 200)
    z, replicated = frame["z"].to_numpy(), frame.with_columns(pl.Series(f"r{i}", w) for i, w in enumerate(counts))
    survey = psw.Survey(pl.lit(1), replicates=[f"r{i}" for i in range(200)], method="bootstrap")
    peer, drawn, given = race(
        lambda: [sklearn_fit(x, z) for _ in range(20)],  # quicker than with a resample's weights, which separate
        lambda: frame.psw.wate("z", covariates, "y", se=psw.Bootstrap(5000)),
        lambda: replicated.psw.wate("z", covariates, "y", survey=survey),
        rounds=3,
    )
    peer /= 20
    show("scikit-learn, one fit", f"{peer * 1e3:.0f} ms")
    for name, each, least in [
        (f"a bootstrap replicate ({drawn:.1f} s for 5,000)", drawn / 5000, 20),
        ("a replicate weight, of 200", given / 200, 6),
    ]:
        show(name, f"{each * 1e3:.1f} ms, 1/{peer / each:.0f} of a refit", f"1/{least}", peer / each >= least)


def groups(_):
    """four groups, a million rows and 50 terms, to estimates and errors"""
    frame = problem(MILLION, groups=4)
    peer, ours = race(peer_for(frame), lambda: frame.psw.wate("z", COVARIATES, "y", groups=range(4)), rounds=3)
    show("scikit-learn, multinomial fit alone", f"{peer:.1f} s")
    show("polars-psw", f"{ours:.1f} s, {peer / ours:.1f} times faster", "2", peer / ours >= 2)


def matching(_):
    """greedy pairs within a caliper of 0.2, with the fit, in scikit-learn fits of 50 terms on the same rows"""
    for n, target in [(100_000, {"mahalanobis": 5}), (MILLION, {"score": 2})]:
        frame = problem(n)
        works = {
            "mahalanobis": partial(frame.psw.match, "z", NUMERIC[:10]),
            "score": partial(frame.psw.match, "z", COVARIATES, distance="score"),
        }
        peer, *times = race(peer_for(frame), *works.values(), rounds=3)
        for name, ours in zip(works, times, strict=True):
            most = target.get(name)
            show(f"{name}, {n:,} rows", f"{ours:.2f} s, {ours / peer:.1f} fits", most, most and ours <= most * peer)


def survival(_):
    """curves at every event time, restricted means and the hazard ratio, with errors and with the fit"""
    import lifelines

    def ours(frame):
        design = frame.psw.design("z", COVARIATES)
        design.survival("time", "event"), design.rmst("time", "event", horizon=2), design.hazard_ratio("time", "event")

    def peer(table):
        for _, group in table.groupby("z"):
            lifelines.KaplanMeierFitter().fit(group["time"], group["event"], weights=group["w"])
        lifelines.CoxPHFitter().fit(table, "time", "event", weights_col="w")

    distinct = problem(MILLION)
    for name, frame in [("all distinct", distinct), ("tied", distinct.with_columns(pl.col("time").round(3)))]:
        table = frame.psw.weights("z", COVARIATES, name="w").select("time", "event", "z", "w").to_pandas()
        theirs, (mine, quarter) = (
            seconds(partial(peer, table)),
            race(partial(ours, frame), partial(ours, frame.head(MILLION // 4)), rounds=3),
        )
        show(f"lifelines without robust errors, a million times {name}", f"{theirs:.1f} s")
        show(
            f"polars-psw ({quarter:.1f} s on a quarter of the rows)",
            f"{mine:.1f} s, {theirs / mine:.1f} times faster",
            "5",
            theirs >= 5 * mine,
        )

"""How often 95% intervals cover the truth in small studies: python benchmarks/coverage.py [--samples N] [WORD ...]

It prints the table of docs/reference/simulations.md. Each setting has a seed of its own, and words pick settings by
name. Covariates are standard normal. Their sum, scaled to variance 1, is the index that drives both group and outcome.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
import polars.selectors as cs
from scipy import special

import polars_psw as psw

X = cs.starts_with("x")
NODES, MASS = np.polynomial.hermite_e.hermegauss(60)
HORIZON = 1.0


def people(rng, n, terms, intercept, spread=0.8):
    """Independent rows, with a treatment z whose effect on y is 1."""
    x = rng.normal(size=(n, terms))
    index = x.sum(axis=1) / np.sqrt(terms)
    z = rng.random(n) < special.expit(intercept + spread * index)
    frame = pl.DataFrame(x, schema=[f"x{j}" for j in range(terms)])
    return frame.with_columns(index=index, z=z, y=index + z + rng.normal(size=n))


def events(rng, n, terms, intercept, base):
    """A 0/1 outcome on which the treatment has no effect."""
    frame = people(rng, n, terms, intercept)
    return frame.with_columns(y=rng.random(n) < special.expit(base + 0.5 * frame["index"].to_numpy()))


def counts(rng, n, terms, intercept):
    """A count that the treatment multiplies by 1.5."""
    frame = people(rng, n, terms, intercept)
    return frame.with_columns(y=rng.poisson(2 * np.exp(0.3 * frame["index"].to_numpy()) * 1.5 ** frame["z"].to_numpy()))


def lifetimes(rng, n, terms, intercept):
    """Exponential times on which the treatment has no effect. About 40% are censored."""
    frame = people(rng, n, terms, intercept)
    end, censoring = rng.exponential(0.7**-1 * np.exp(-0.5 * frame["index"].to_numpy())), rng.exponential(2.5, n)
    return frame.with_columns(time=np.minimum(end, censoring), event=end <= censoring)


def true_survival(intercept):
    """At the horizon, in the overlap population of `lifetimes`."""
    score = special.expit(intercept + 0.8 * NODES)
    return np.average(np.exp(-0.7 * HORIZON * np.exp(0.5 * NODES)), weights=MASS * score * (1 - score))


def three_groups(rng, n, terms):
    """A small third group. Both effects are 1."""
    frame = people(rng, n, terms, 0)
    index = frame["index"].to_numpy()
    z = (np.stack([0 * index, 0.5 * index - 0.3, -0.5 * index - 1]) + rng.gumbel(size=(3, n))).argmax(axis=0)
    return frame.with_columns(z=z, y=index + (z > 0) + rng.normal(size=n))


def treated_clusters(rng, clusters, treated):
    """Clusters of 10 to 80 rows that are treated as a whole, and share a fifth of the outcome's noise."""
    cluster = np.repeat(np.arange(clusters), rng.integers(10, 81, clusters))
    frame, z = people(rng, len(cluster), 3, 0), cluster < treated
    y = frame["index"].to_numpy() + z + rng.normal(size=len(z)) + 0.5 * rng.normal(size=clusters)[cluster]
    return frame.with_columns(cluster=cluster, z=z, y=y)


def cluster_covariates(rng, clusters, size=40):
    """Clusters that are treated as a whole, with a chance that depends on two covariates that are constant in each."""
    cluster = np.repeat(np.arange(clusters), size)
    frame = people(rng, clusters, 2, 0)[cluster]
    return frame.with_columns(cluster=cluster, y=pl.col("y") + rng.normal(size=len(cluster)))


def clustered_lifetimes(rng, clusters, treated):
    """Clusters that are treated as a whole, to no effect, and that share a frailty."""
    frame = treated_clusters(rng, clusters, treated)
    risk = 0.5 * frame["index"].to_numpy() + 0.4 * rng.normal(size=clusters)[frame["cluster"].to_numpy()]
    end, censoring = rng.exponential(np.exp(-risk)), rng.exponential(2.5, frame.height)
    return frame.with_columns(time=np.minimum(end, censoring), event=end <= censoring)


def with_gaps(rng, n):
    """The first of five confounders is missing, completely at random, in 30% of the rows."""
    frame = people(rng, n, 5, -0.4)
    return frame.with_columns(x0=pl.when(pl.Series(rng.random(n) >= 0.3)).then("x0"))


def logit(**options):
    return lambda frame: frame.psw.design("z", X, **options)


def tudor(**options):
    return lambda frame: frame.psw.tudor("z", X, **options)


def boosted(frame):
    from sklearn.ensemble import HistGradientBoostingClassifier

    trees = HistGradientBoostingClassifier(max_depth=2, max_iter=30)
    return frame.psw.design("z", X, model=psw.Learner(trees))


def effect(estimand="ato", **options):
    return lambda design, se: design.wate("y", estimand, se=se, **options)


def hazard_ratio(design, se):
    return design.hazard_ratio("time", "event", se=se)


def rmst(design, se):
    return design.rmst("time", "event", horizon=HORIZON, se=se)


def treated_survival(design, se):
    return design.survival("time", "event", times=HORIZON, se=se).filter("group")


BY_ROW, BY_CLUSTER = logit(), logit(cluster="cluster")


@dataclass(frozen=True)
class Setting:
    """A way to draw a sample, to analyse it, and the truth that its intervals should hold."""

    name: str
    draw: Callable
    ask: Callable
    truth: float = 1.0
    design: Callable = BY_ROW
    plain: str = "sandwich"  # the error without a correction
    cost: int = 1  # it gets this many times fewer samples


RARE = partial(people, n=500, terms=8, intercept=-3.5)
SMALL_TRIAL = partial(lifetimes, n=100, terms=10, intercept=-0.8)
POOR = partial(people, n=1000, terms=5, intercept=-1, spread=2)
STRONG = partial(people, n=600, terms=5, intercept=-0.4, spread=1.5)
THREE = partial(three_groups, n=120, terms=8)
CORRECTED = [
    Setting("100 rows, 20 terms", partial(people, n=100, terms=20, intercept=-0.4), effect()),
    Setting("20 treated of 500, 8 terms", RARE, effect()),
    Setting("20 treated of 500, 8 terms, `ate`", RARE, effect("ate")),
    Setting(
        "20 unequal clusters, 4 treated", partial(treated_clusters, clusters=20, treated=4), effect(), design=BY_CLUSTER
    ),
    Setting(
        "12 clusters, 2 covariates constant in each",
        partial(cluster_covariates, clusters=12),
        effect(),
        design=BY_CLUSTER,
    ),
    Setting(
        "15 events, 35 treated of 500, difference",
        partial(events, n=500, terms=4, intercept=-2.85, base=-3.6),
        effect(),
        truth=0,
    ),
    Setting(
        "100 rows, 10 terms, augmented `ate`",
        partial(people, n=100, terms=10, intercept=-0.4),
        effect("ate", augment=True),
    ),
    Setting("Three groups, 120 rows, 8 terms", THREE, effect(), design=logit(groups=[0, 1, 2])),
    Setting("Three groups, 120 rows, 8 terms, `ate`", THREE, effect("ate"), design=logit(groups=[0, 1, 2])),
    Setting(
        "Ratio of counts, 80 rows, 10 terms",
        partial(counts, n=80, terms=10, intercept=-0.8),
        effect(scale="ratio"),
        truth=1.5,
    ),
    Setting(
        "Odds ratio, 100 rows, 10 terms",
        partial(events, n=100, terms=10, intercept=-0.8, base=-0.8),
        effect(scale="odds_ratio"),
    ),
    Setting(
        "Risk ratio, 15 events, 35 treated of 500",
        partial(events, n=500, terms=4, intercept=-2.85, base=-3.6),
        effect(scale="ratio"),
    ),
    Setting("Survival curve, 100 rows, 10 terms", SMALL_TRIAL, treated_survival, truth=true_survival(-0.8)),
    Setting("Restricted mean, 100 rows, 10 terms", SMALL_TRIAL, rmst, truth=0),
    Setting("Hazard ratio, 100 rows, 10 terms", SMALL_TRIAL, hazard_ratio),
    Setting(
        "Hazard ratio, 20 treated of 500, 8 terms", partial(lifetimes, n=500, terms=8, intercept=-3.5), hazard_ratio
    ),
    Setting(
        "Hazard ratio, 20 clusters, 4 treated",
        partial(clustered_lifetimes, clusters=20, treated=4),
        hazard_ratio,
        design=BY_CLUSTER,
    ),
    Setting(
        "Tudor, 30 treated of 150, 8 terms",
        partial(people, n=150, terms=8, intercept=-1.6),
        effect(),
        design=tudor(),
        cost=2,
    ),
    Setting(
        "Tudor with replacement, the same",
        partial(people, n=150, terms=8, intercept=-1.6),
        effect(),
        design=tudor(replace=True),
        cost=2,
    ),
]
BEYOND_CORRECTION = [
    Setting("Poor overlap (logit SD 2), 1,000 rows", POOR, effect()),
    Setting("Poor overlap (logit SD 2), 1,000 rows, `ate`", POOR, effect("ate")),
    Setting("Boosted scores, 600 rows", STRONG, effect(), design=boosted, plain="fixed", cost=10),
    Setting(
        "Boosted scores, 600 rows, augmented", STRONG, effect(augment=True), design=boosted, plain="fixed", cost=10
    ),
    Setting(
        "Indicator for a confounder 30% missing, 2,000 rows",
        partial(with_gaps, n=2000),
        effect(),
        design=logit(missing="indicator"),
    ),
]
ALARMS = {"poor_overlap", "few_units", "learned_imbalance"}


def simulate(setting, samples, methods):
    """Over the samples that have an estimate: their number, each method's coverage, and the share with a warning."""
    rng = np.random.default_rng(zlib.crc32(setting.name.encode()))
    covered, warned = [], []
    for _ in range(samples):
        frame = setting.draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                design = setting.design(frame)
                tables = [setting.ask(design, se) for se in methods]
            except psw.PswError:  # such as complete separation, or a ratio with no events
                continue
        if tables[0]["estimate"].has_nulls():
            continue
        holds = (pl.col("conf_low") <= setting.truth) & (pl.col("conf_high") >= setting.truth)
        covered.append([table.select(holds.fill_null(False).mean()).item() for table in tables])
        warned.append(any(getattr(found.message, "code", None) in ALARMS for found in caught))
    return len(covered), np.mean(covered, axis=0), np.mean(warned)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_args()
    print("| Setting | Samples | Uncorrected | Default | Corrected | Warned |\n|---|--:|--:|--:|--:|--:|")
    for setting in CORRECTED + BEYOND_CORRECTION:
        if not arguments.words or any(word in setting.name for word in arguments.words):
            methods = [setting.plain, "auto", "corrected"]
            found, coverage, warned = simulate(setting, arguments.samples // setting.cost, methods)
            figures = " | ".join(f"{100 * share:.0f}" for share in [*coverage, warned])
            print(f"| {setting.name} | {found:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()

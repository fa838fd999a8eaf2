"""Laziness, streaming and partitions give the eager answer, or say why they cannot."""

import multiprocessing
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import polars as pl
import pytest
from helpers import ROW, THREE, X, fails, same, shuffling, simulate
from sklearn.linear_model import LinearRegression, LogisticRegression

import polars_psw as psw
from polars_psw._base import progress

QUESTIONS = {
    "wate": lambda d: d.wate(["y", "yes"], ["ato", psw.Estimand("mine", lambda e: pl.col("w") * 1.0)], augment=True),
    "balance": lambda d: d.balance(["ato", "ate"]),
    "summary": lambda d: d.summary("ate"),
    "calibration": lambda d: d.recalibrate("spline").calibration(4),
    "bins": lambda d: d.wate_by_score("y", bins=2),
    "survival": lambda d: d.survival("time", "event"),
    "hazard": lambda d: d.hazard_ratio("time", "event"),
    "weights": lambda d: d.weights("ate").sort("b"),
}
GAPPY, LATE = (
    pl.when(pl.col("w") < 2.5).then("y").alias("y"),
    {"cause": 1, "entry": pl.col("time") / 2 * (pl.col("w") > 2.5)},
)
STUDY = [
    lambda d: d.subgroups(["half", "g"]).wate("y"),
    lambda d: d.subgroups("half", refit=False).risk("time", "status", times=5, **LATE),
    lambda d: d.subgroups("half", refit=False).balance(),
    lambda d: d.means(GAPPY, dropout=True),
    lambda d: d.regress("yes", modifiers="g", family="binomial"),
    lambda d: d.sensitivity("y", gamma=1.5),
    lambda d: d.tipping_point("y", se="sandwich").select("gamma"),
    lambda d: d.incidence("time", "status", **LATE),
    lambda d: d.at_risk("time", "status", times=[0, 5], **LATE),
    lambda d: d.weights(stabilize=True).sort("m", "b"),
]
DESIGNS = {
    "plain": ("z", [psw.spline("a"), "b", "g"], {"missing": "indicator", "trim": "optimal"}),
    "survey": (
        "k",
        X,
        {"groups": THREE, "by": "half", "missing": "drop", "survey": psw.Survey("w", strata="stratum", psu="psu")},
    ),
}


@pytest.fixture(scope="module")
def gappy():
    return simulate(450, seed=1).with_columns(a=pl.when(ROW % 12 != 0).then("a"), g=pl.col("g").cast(pl.Categorical))


@pytest.fixture(scope="module")
def eager_answers(gappy):
    """The answer to each question, for a design by its name."""

    @cache
    def answers(name):
        treatment, covariates, options = DESIGNS[name]
        design = gappy.psw.design(treatment, covariates, **options)
        return [ask(design) for ask in QUESTIONS.values()]

    return answers


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def parts_of(frame, executor):
    return psw.Partitions([frame.clear().lazy(), *(part.lazy() for part in frame.partition_by("z"))], executor)


@pytest.mark.quick_every(3)
@pytest.mark.filterwarnings("ignore:(?s).*under strata has no small-sample correction")  # the subgroups are small
@pytest.mark.filterwarnings("ignore:(?s).*only marked as missing")
@pytest.mark.parametrize("way", ["shuffled", "shuffled and spilled", "shuffled and streamed", "partitions"])
@pytest.mark.parametrize("name", ["plain", pytest.param("survey", marks=pytest.mark.slow)])
def test_every_way_gives_the_eager_answer(gappy, eager_answers, small_batches, threads, name, way):
    treatment, covariates, options = DESIGNS[name]
    frame = parts_of(gappy, threads) if way == "partitions" else shuffling(gappy)
    design = psw.Design(
        frame,
        treatment,
        covariates,
        memory_limit=1 if " and " in way else "1GB",
        spill="streamed" not in way,
        **options,
    )
    for ask, expected in zip(QUESTIONS.values(), eager_answers(name), strict=True):
        query = ask(design)
        assert query.collect_schema() == expected.schema
        same(query, expected, 1e-8)


@pytest.mark.parametrize(
    "way", ["spilled", *(pytest.param(way, marks=pytest.mark.slow) for way in ("streamed", "partitions"))]
)
def test_the_rest_of_a_study_gives_the_eager_answer(threads, way):
    stack = pl.concat([simulate(600, seed).with_columns(m=seed, unit=ROW % 50) for seed in range(2)])
    frame = parts_of(stack, threads) if way == "partitions" else shuffling(stack)
    options = {"imputation": "m", "cluster": "unit"}
    design = psw.Design(frame, "z", X, memory_limit=1, spill=way != "streamed", **options)
    eager = stack.psw.design("z", X, **options)
    for ask in STUDY:
        same(ask(design), ask(eager), 1e-7)


def test_streamed_ks_and_bootstrap(toy, small_batches):
    streamed, eager = toy.lazy().psw.design("z", X, memory_limit=1), toy.psw.design("z", X)
    same(streamed.balance(ks=True), eager.balance(ks=True))
    same(streamed.wate("y", se=psw.Bootstrap(20)), eager.wate("y", se=psw.Bootstrap(20)), 1e-5)
    with pytest.raises(psw.DataError, match="same order"):
        shuffling(toy).psw.wate("z", X, "y", se=psw.Bootstrap(20), memory_limit=1, spill=False).collect()


def test_nothing_is_read_until_collection_and_the_fit_is_kept(toy):
    reads = []
    design = pl.defer(lambda: reads.append(1) or toy, schema=toy.schema).psw.design("z", X)
    queries = [ask(design) for ask in QUESTIONS.values()]
    assert all(query.collect_schema() for query in queries)
    assert "not read yet" in repr(design)
    assert not reads
    pl.collect_all([design.balance(), design.summary(), design.balance("ate")])
    assert len(reads) == 1


@pytest.mark.parametrize("memory_limit", ["1GB", 1])
@pytest.mark.parametrize(
    "step",
    [
        lambda f: f.head(200).filter(pl.col("propensity") > 0.5).select("g"),
        lambda f: f.filter(z=1).head(5),
        lambda f: f.slice(140, 20).select("balancing_weight"),
        lambda f: f.filter(pl.sum_horizontal(pl.selectors.float()) > 1).select("g"),
        lambda f: f.filter(pl.col("a") > pl.col("a").mean()),
        lambda f: f.tail(3),
        lambda f: f.head(0),
        lambda f: f.select(pl.len()),
        lambda f: f.join(f, on="a").sort("a"),
    ],
)
def test_later_steps_do_not_change_the_fit(toy, small_batches, step, memory_limit):
    same(step(toy.lazy().psw.weights("z", X, memory_limit=memory_limit)), step(toy.psw.weights("z", X)))


def test_sinking(toy, small_batches, tmp_path):
    toy.write_parquet(tmp_path / "in.parquet")
    pl.scan_parquet(tmp_path / "in.parquet").psw.weights("z", X, memory_limit=1).sink_parquet(tmp_path / "out.parquet")
    same(pl.read_parquet(tmp_path / "out.parquet"), toy.psw.weights("z", X))


@pytest.mark.parametrize(
    "change",
    [
        lambda f, i: f.head(400 - i),
        lambda f, i: f.with_columns(pl.col("z").shuffle(i)),
        lambda f, i: f.with_columns(pl.col("y").shuffle(i)),
        lambda f, i: f.with_columns(pl.col("g").replace("west", f"west{i}")),
    ],
)
def test_a_source_that_changes_between_passes(toy, change):
    reads = iter(range(1000))
    source = pl.defer(lambda: change(toy, next(reads)), schema=toy.schema)
    with pytest.raises(psw.DataError, match="different rows"):
        source.psw.wate("z", X, "y", memory_limit=1, spill=False).collect()


def test_a_file_rewritten_after_the_fit(toy, tmp_path):
    path = tmp_path / "toy.parquet"
    toy.write_parquet(path)
    design = pl.scan_parquet(path).psw.design("z", X)
    design.fit()
    toy.with_columns(pl.col("a").reverse()).write_parquet(path)
    for query in (design.weights(), design.weights().head(3), design.wate("y"), design.balance()):
        with pytest.raises(psw.DataError, match=r"different rows|toy\.parquet no longer holds") as caught:
            query.collect()
        assert caught.value.code == "source_changed"


@pytest.mark.slow
def test_partitions_on_processes_send_back_only_sums(tmp_path):
    class Measuring(ProcessPoolExecutor):
        def submit(self, *job):
            future = super().submit(*job)
            future.add_done_callback(lambda done: sizes.append(len(pickle.dumps(done.result()))))
            return future

    frame, sizes, terms = simulate(20_000), [], [psw.spline("a"), "b", "g"]
    for i, part in enumerate(frame.iter_slices(10_000)):
        part.write_parquet(tmp_path / f"{i}.parquet")
    with Measuring(1, multiprocessing.get_context("spawn")) as executor:
        design = psw.Design(psw.Partitions(str(tmp_path / "*.parquet"), executor), "z", terms)
        same(design.wate("y"), frame.psw.wate("z", terms, "y"))
        design.write_weights(tmp_path / "out", "att")
    same(pl.read_parquet(tmp_path / "out"), frame.psw.weights("z", terms, "att"))
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["part-00000.parquet", "part-00001.parquet"]
    assert max(sizes) < 80_000  # less than one column of a partition


def test_what_partitions_refuse(toy, threads, tmp_path):
    parts = parts_of(toy, threads)
    (tmp_path / "old.parquet").touch()
    for call, message in [
        (lambda: psw.Design(parts, "z", X).balance(ks=True), "one place"),
        (lambda: psw.match(parts, "z", X), "one place"),
        (lambda: psw.Design(parts, "z", pl.col("a") - pl.col("a").mean()), "row by row"),
        (lambda: psw.Design(parts, "z", X).write_weights(tmp_path), "old.parquet"),
        (lambda: psw.Partitions(str(tmp_path / "none*.parquet"), threads), "No Parquet file"),
        (
            lambda: psw.Design(psw.Partitions([toy.lazy(), toy.drop("b").lazy()], threads), "z", X).fit(),
            "'b' is absent",
        ),
    ]:
        with pytest.raises(psw.DataError, match=message):
            call()


def test_a_failed_write_leaves_nothing(toy, threads, tmp_path):
    design = psw.Design(parts_of(toy, threads), "z", score=pl.when(z=1).then(0.0).otherwise(0.5))
    with pytest.raises(psw.DataError, match="infinite"):
        design.write_weights(tmp_path, "ate")
    assert not list(tmp_path.iterdir())


def test_progress(toy, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    toy.psw.wate("z", X, "y", se=psw.Bootstrap(20), progress=True)
    assert "replicates" in capsys.readouterr().err
    for wanted in (False, None):  # None: this is no terminal
        toy.psw.wate("z", X, "y", progress=wanted)
        assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform == "win32", reason="signals")
@pytest.mark.slow
@pytest.mark.parametrize("frame", ["people", "people.lazy()"])
def test_ctrl_c_stops_a_long_bootstrap(frame):
    script = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
import polars_psw as psw
people = psw.datasets.survey(2000)
{frame}.psw.wate("smoker", ["age"], "spend", se=psw.Bootstrap(10**7), progress=True).lazy().collect()
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.read(4) == b"\rpsw"  # the bar shows that the work is under way
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("role", ["score", "outcome"])
def test_a_learner_is_refused_as_soon_as_the_rows_are_known_not_to_fit(role):
    rows, given = simulate(50_000).select("z", "a", "y"), []

    def batches(columns, predicate, most, batch_size):
        for _ in range(400 if most is None else -(-most // rows.height)):
            given.append(None)
            yield rows

    query = pl.io.plugins.register_io_source(batches, schema=rows.schema)
    score = {"model": psw.Learner(LogisticRegression())} if role == "score" else {}
    outcome = {"augment": psw.Outcome(model=LinearRegression())} if role == "outcome" else {}
    with fails("too_large", "memory_limit"):
        query.psw.design("z", "a", memory_limit="4MB", **score).wate("y", **outcome).collect()
    assert len(given) < 5

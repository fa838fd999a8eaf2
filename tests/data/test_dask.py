"""Partitions on a real Dask cluster give the one-machine answers."""

import faulthandler
import os
import signal
import time
from concurrent.futures import Executor

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_psw as psw

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

X = ["age", "sex", "region", "income", psw.spline("bmi")]
EDGES = [0, 500, 1_337, 1_338, 3_000]  # uneven parts that cut through PSUs; one has a single row
PATIENCE = 120


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},  # its plain HTTP routes
        memory_limit=0,
        local_directory=str(tmp_path_factory.mktemp("dask")),
        death_timeout=PATIENCE,
    )
    with cluster, distributed.Client(cluster, timeout=PATIENCE, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def _bounded():
    """A cluster that hangs ends the run with every thread's stack."""
    faulthandler.dump_traceback_later(3 * PATIENCE, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="module")
def people():
    return psw.datasets.survey(EDGES[-1])


@pytest.fixture(scope="module")
def files(people, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for i in range(len(EDGES) - 1):
        people[EDGES[i] : EDGES[i + 1]].write_parquet(folder / f"{i}.parquet")
    return str(folder / "*.parquet")


def assert_same(there, here, tolerance=1e-9):
    assert_frame_equal(there.lazy().collect(), here, rel_tol=tolerance, abs_tol=tolerance)


@pytest.fixture
def both(client, files, people):
    def designs(treatment="smoker", **options):
        parts = psw.Partitions(files, client.get_executor())
        return psw.Design(parts, treatment, X, **options), psw.Design(people, treatment, X, **options)

    return designs


def test_the_workers_are_other_processes_on_the_loopback(client):
    pids = client.run(os.getpid)
    assert len(set(pids.values()) - {os.getpid()}) == 2
    assert all(address.startswith("tcp://127.0.0.1:") for address in [*pids, client.scheduler.address])


def test_tables_and_sandwich(both):
    there, here = both()
    assert_same(there.fit().coefficients, here.fit().coefficients)
    assert_same(there.balance(["ato", "ate"]), here.balance(["ato", "ate"]))
    assert_same(there.summary(), here.summary())
    assert_same(there.calibration(), here.calibration())
    assert_same(there.wate(["spend", "admitted"], ["ato", "att"]), here.wate(["spend", "admitted"], ["ato", "att"]))


def test_survey_variance_in_a_subset(both):
    there, here = both(survey=psw.Survey("wt", strata="stratum", psu="psu"), subset=pl.col("age") > 30)
    assert_same(there.wate("spend"), here.wate("spend"))


@pytest.mark.parametrize("options", [{}, {"cluster": "psu"}], ids=["rows", "clusters"])
def test_bootstrap(both, options):
    there, here = both(**options)
    se = psw.Bootstrap(20, seed=3)
    assert_same(there.wate("spend", se=se), here.wate("spend", se=se), 1e-5)


def test_lazy_frames_and_three_groups(client, people):
    parts = psw.Partitions([part.lazy() for part in people.iter_slices(1_100)], client.get_executor())
    there, here = (psw.Design(rows, "activity", X, groups=["low", "medium", "high"]) for rows in (parts, people))
    assert_same(there.wate("spend"), here.wate("spend"))


def test_write_weights(both, tmp_path):
    there, here = both()
    there.write_weights(tmp_path, "att")
    assert sorted(file.name for file in tmp_path.iterdir()) == [f"part-0000{i}.parquet" for i in range(4)]
    assert_same(psw.scan(tmp_path), here.weights("att"))


def test_a_fault_found_on_a_worker_keeps_its_class(client, people):
    long = people.lazy().with_columns(age=pl.col("age").cast(pl.Int64) + 10**17)
    parts = psw.Partitions([long, people.lazy().cast({"age": pl.Float64})], client.get_executor())
    with pytest.raises(psw.DataError, match=r"partition 0 .* lose digits") as caught:
        psw.Design(parts, "smoker", X).fit()
    assert caught.value.code == "files_differ"


def test_a_partition_of_another_type_is_named(client, people):
    parts = psw.Partitions([people.lazy(), people.lazy().cast({"age": pl.String})], client.get_executor())
    with pytest.raises(psw.DataError, match="partition 1 differs"):
        psw.Design(parts, "smoker", X).fit()


class Saboteur(Executor):
    """Counts jobs. The worker that takes job number `fatal` computes it, and is killed before it can answer."""

    def __init__(self, executor, log, fatal=None):
        self.executor, self.log, self.fatal, self.jobs = executor, log, fatal, 0

    def submit(self, function, /, *arguments):
        log, self.jobs = self.log, self.jobs + 1

        def run_and_die_once(*arguments):
            answer, first = function(*arguments), not log.exists()
            with log.open("a") as file:
                print(os.getpid(), file=file)
            if first:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
                time.sleep(PATIENCE)
            return answer

        return self.executor.submit(run_and_die_once if self.jobs == self.fatal else function, *arguments)


def test_a_worker_killed_in_mid_fit(client, files, people, tmp_path):
    log, parts = tmp_path / "attempts", len(EDGES) - 1
    rehearsal = Saboteur(client.get_executor(), log)
    steps = psw.Design(psw.Partitions(files, rehearsal), "smoker", X).fit().iterations
    assert steps >= 4  # each is a pass, and they come last, so the third pass from the end is a Newton step
    before = set(client.run(os.getpid).values())

    executor = Saboteur(client.get_executor(), log, fatal=rehearsal.jobs - 2 * parts)
    there, here = psw.Design(psw.Partitions(files, executor), "smoker", X), psw.Design(people, "smoker", X)
    model = there.fit()

    killed, retried = map(int, log.read_text().split())
    assert killed in before
    assert retried != killed
    assert executor.jobs == rehearsal.jobs  # two more passes followed the loss, and the fit did not start again
    assert_same(model.coefficients, here.fit().coefficients)
    assert_same(there.wate("spend"), here.wate("spend"))
    client.wait_for_workers(2, timeout=PATIENCE)
    assert killed not in client.run(os.getpid).values()

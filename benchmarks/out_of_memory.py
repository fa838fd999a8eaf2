"""Rows from Parquet: streamed on one machine, as partitions, and on Dask."""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from problems import COVARIATES, NUMERIC, problem, race, seconds, show

import polars_psw as psw

FILES = 10

# In a process of its own, so that the peak is this analysis alone. Linux reports it in /proc; ru_maxrss would be
# inherited from the parent.
STREAM = """
import json, re, resource, sys, time
from pathlib import Path
import polars as pl
import polars_psw

files, covariates, output = json.loads(sys.argv[1])
design = pl.scan_parquet(files).psw.design("z", covariates, memory_limit="200MB", progress=False)
marks = [time.perf_counter()]
for work in (design.wate("y").collect, design.balance().collect, lambda: design.weights().sink_parquet(output)):
    work()
    marks.append(time.perf_counter())
status = Path("/proc/self/status")
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) if status.exists() else None
print(json.dumps([peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, marks]))
"""


@contextmanager
def parquet_files(count=FILES):
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{seed}.parquet") for seed in range(count)]
        for seed, file in enumerate(files):
            problem(1_000_000, seed=seed).write_parquet(file)
        yield files


def bare_read(files):
    for _ in pl.scan_parquet(files).select(*COVARIATES, "z", "y").collect_batches(chunk_size=100_000):
        pass


def large(_):
    """five million rows of Parquet with memory_limit="200MB", to the ATO and its error"""
    with parquet_files(5) as files:
        effect = partial(pl.scan_parquet(files).psw.wate, "z", COVARIATES, "y", memory_limit="200MB", progress=False)
        read, ours = race(partial(bare_read, files), lambda: effect().collect())
    show("a bare read of the same columns", f"{read:.2f} s")
    show("polars-psw", f"{ours:.1f} s, {ours / read:.1f} reads", "8", ours <= 8 * read)


def streaming(options):
    """files of a million rows, with memory_limit="200MB": the effect, the balance table, and weights sunk to Parquet"""
    reads, peaks, times = [], [], []
    with parquet_files(options.millions) as files:
        for _ in range(3 if len(files) <= FILES else 1):
            reads.append(seconds(partial(bare_read, files)))
            arguments = json.dumps([files, COVARIATES, files[0] + ".out"])
            peak, marks = json.loads(subprocess.check_output([sys.executable, "-c", STREAM, arguments]))
            peaks.append(peak)
            times.append(np.diff(marks))
    read, (effect, balance, weights) = np.median(reads), np.median(times, axis=0)
    show(f"{len(files)} million rows: a bare read of the same columns", f"{read:.1f} s")
    show("the effect, with the fit", f"{effect:.1f} s, {effect / read:.1f} reads")
    show("then the balance table, and the weights", f"{balance:.1f} s, {weights:.1f} s")
    show("the peak of all three", f"{max(peaks) / 1e9:.2f} GB", "1 GB", max(peaks) < 1e9)


def partitions(_):
    """small files of 2,000 rows on two threads, with a model for each value of their hive key"""

    def effects(folder):
        with ThreadPoolExecutor(2) as executor:
            psw.Design(psw.Partitions(folder, executor), "z", NUMERIC[:5], by="key").wate("y").collect()

    with tempfile.TemporaryDirectory() as root:
        for count in (10, 100):
            frame = problem(2000 * count).select("z", "y", *NUMERIC[:5], key=pl.int_range(pl.len()) % count)
            frame.write_parquet(Path(root) / str(count), partition_by="key")
        few, many = race(*(partial(effects, Path(root) / str(count)) for count in (10, 100)), rounds=3)
    show("10 files", f"{few:.2f} s")
    show("100 files", f"{many:.1f} s, {many / few:.1f} times as long", "15", many <= 15 * few)


class Metered(Executor):
    """Counts the bytes of each job and of its result."""

    def __init__(self, executor):
        self.executor, self.jobs = executor, []

    def submit(self, function, job, *rest):
        self.jobs.append((len(job), self.executor.submit(function, job, *rest)))
        return self.jobs[-1][1]


def dask(_):
    """ten files of a million rows on two workers, to the ATO and its sandwich error"""
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with parquet_files() as files:
        alone = pl.scan_parquet(files).psw.wate("z", COVARIATES, "y", progress=False).collect()
        with LocalCluster(**settings, env={"POLARS_MAX_THREADS": "1"}) as cluster, Client(cluster) as client:
            executor, start = Metered(client.get_executor()), time.perf_counter()
            parts = psw.Partitions(Path(files[0]).parent, executor)
            shared = psw.Design(parts, "z", COVARIATES, progress=False).wate("y").collect()
            elapsed, sizes = time.perf_counter() - start, [(sent, len(f.result())) for sent, f in executor.jobs]
    gap = max(abs(shared[name].item() / alone[name].item() - 1) for name in ("estimate", "std_error"))
    show(
        f"{elapsed:.0f} s in {len(sizes) // FILES} passes; relative gap from one machine",
        f"{gap:.0e}",
        "1e-9",
        gap < 1e-9,
    )
    for number, start in enumerate(range(0, len(sizes), FILES), 1):
        sent, returned = (sum(part) / FILES / 1e3 for part in zip(*sizes[start : start + FILES], strict=True))
        show(f"pass {number}, for each partition", f"{sent:.0f} kB sent, {returned:.1f} kB returned")

"""This machine's rates, which set a floor under a fit, and the time that each of a fit's passes takes."""

import tempfile
import time
import timeit
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import polars as pl
from out_of_memory import bare_read, parquet_files
from problems import COVARIATES, problem, race, seconds, show

from polars_psw._data.sources import source

DENSE, BLOCK = 31, 32_000  # the intercept and the numeric terms; the rows that are multiplied at a time


def rates():
    blocks = np.random.default_rng(0).normal(size=(32, DENSE, BLOCK))
    single, beta = blocks.astype(np.float32), np.ones(DENSE)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool, tempfile.TemporaryFile() as file:
        works = (
            lambda: list(pool.map(partial(np.dot, beta), blocks)),
            blocks.copy,
            lambda: list(pool.map(lambda x: np.dot(x, x.T), single)),
            lambda: file.write(blocks.data),
        )
        read, copy, gram, write = (min(timeit.repeat(work, number=1, repeat=7)) for work in works)
    gigabytes = blocks.nbytes / 1e9
    show("reading memory", f"{gigabytes / read:.0f} GB/s")
    show("copying to new memory", f"{gigabytes / copy:.1f} GB/s")
    show("writing a file", f"{gigabytes / write:.1f} GB/s")
    show("a Gram matrix in single precision", f"{blocks.size * (DENSE + 1) / 2e9 / gram:.0f} billion multiplications/s")


def passes(work, rounds=5):
    """Show the median time of each pass that `work` makes, under the names of its tasks."""
    drive, times, latest, between = source.drive, defaultdict(list), [], []

    def timed(one_pass, tasks):
        start = time.perf_counter()
        sums = one_pass(tasks)
        functions = [getattr(task.function, "func", task.function) for task in tasks]
        names = dict.fromkeys(getattr(own, "__qualname__", "").split(".<")[0] for own in functions)
        latest.append(time.perf_counter() - start)
        times[len(latest), ", ".join(names)[:54]].append(latest[-1])
        return sums

    with mock.patch.object(source, "drive", lambda plan, one_pass: drive(plan, partial(timed, one_pass))):
        for _ in range(rounds):
            latest.clear()
            between.append(seconds(work) - sum(latest))
    for (number, name), own in times.items():
        show(f"  {number} {name}", f"{np.median(own) * 1e3:.0f} ms")
    show("  between the passes", f"{np.median(between) * 1e3:.0f} ms")


def floors(_):
    """the machine's rates, and the passes of a million rows in memory and of five million from Parquet"""
    rates()
    frame = problem(1_000_000)
    show("in memory", "")
    passes(lambda: frame.psw.wate("z", COVARIATES, "y"))
    with parquet_files(5) as files:
        (read,) = race(partial(bare_read, files))
        show("from Parquet, where a bare read takes", f"{read * 1e3:.0f} ms")
        passes(lambda: pl.scan_parquet(files).psw.wate("z", COVARIATES, "y", memory_limit="200MB").collect())

"""The setting of all tests, and the names that docstring examples use."""

import gc
import os
from collections import defaultdict

# Tests run in several processes, where the threads of BLAS and OpenMP would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A worker that has one Polars thread hands it every small query and waits. Waking a thread on another core can cost
# more than the query, so where there is a core for each worker, each keeps to its own.
if hasattr(os, "sched_setaffinity") and os.environ.get("POLARS_MAX_THREADS") == "1":
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == str(len(cores)):
        os.sched_setaffinity(0, [cores[worker % len(cores)]])

import polars as pl
import pytest

import polars_psw as psw


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries that the tests import leave a million objects, which need not be searched for garbage.

    The tests themselves make many short-lived objects and few cycles, so they are searched less often than is usual.
    """
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
        gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow all but every k-th case of a test that is marked `quick_every(k)`."""
    cases = defaultdict(list)
    for item in items:
        if (marker := item.get_closest_marker("quick_every")) and not item.get_closest_marker("slow"):
            cases[item.function, *marker.args].append(item)
    for (_, k), own in cases.items():
        for place, item in enumerate(own):
            if place % k:
                item.add_marker("slow")


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(pl=pl, psw=psw, people=psw.datasets.survey(2000))

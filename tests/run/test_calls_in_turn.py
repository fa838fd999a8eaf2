"""No question changes the answer to another, and none leaves more behind than the limit allows."""

import subprocess
import sys
import tracemalloc

import numpy as np
import polars as pl
import pytest
from helpers import X, same, shuffling, simulate
from sklearn.linear_model import LogisticRegression

import polars_psw as psw

WIDE = [f"wide{i}" for i in range(60)]
QUESTIONS = {
    "effect": lambda design: design.wate("y"),
    "bootstrap": lambda design: design.wate("y", se=psw.Bootstrap(10, seed=3)),
    "wide": lambda design: design.balance(covariates=WIDE),
    "augmented": lambda design: design.wate("visits", "ate", augment=True),
    "area": lambda design: design.rmst("time", "event", horizon=5),
    "weights": lambda design: design.weights().select("balancing_weight"),
}


@pytest.fixture(scope="module")
def wide(toy):
    return toy.hstack(pl.DataFrame(np.random.default_rng(0).normal(size=(400, 60)), schema=WIDE))


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("spill", [True, False])
@pytest.mark.parametrize("limit", [1, "150KB", "1GB"], ids=["nothing fits", "the wide question does not", "all fits"])
def test_the_order_of_questions_changes_nothing(wide, limit, spill):
    def new():
        return wide.lazy().psw.design("z", X, memory_limit=limit, spill=spill)

    alone = {name: ask(new()).collect() for name, ask in QUESTIONS.items()}
    for names in (list(QUESTIONS), list(QUESTIONS)[::-1]):
        design = new()
        for name in [*names, "bootstrap"]:
            same(QUESTIONS[name](design), alone[name], 1e-7)


def test_a_seeded_bootstrap_of_unordered_rows_outlasts_other_questions(wide):
    design = shuffling(wide).psw.design("z", X)
    first = QUESTIONS["bootstrap"](design).collect()
    for name in ("wide", "area", "augmented"):
        QUESTIONS[name](design).collect()
    same(QUESTIONS["bootstrap"](design), first)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_learner_outlasts_a_wide_question(wide, lazy):
    learner = psw.Learner(LogisticRegression(), folds=2)
    design = psw.Design(wide.lazy() if lazy else wide, "z", X, model=learner, memory_limit="150KB")
    QUESTIONS["wide"](design).lazy().collect()
    same(design.wate("y", augment=True), wide.psw.wate("z", X, "y", model=learner, augment=True))


def test_repeated_questions_hold_no_more_memory():
    design = simulate(20_000).psw.design("z", X)

    def held_after(rounds):
        for _ in range(rounds):
            QUESTIONS["augmented"](design)
            QUESTIONS["area"](design)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early = held_after(2)
        assert held_after(6) - early < 6 * 8 * 20_000 / 2  # less than half a column for each round
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_lazy_result_in_a_thread_that_outlives_the_main_one():
    script = """
import threading
import polars_psw as psw

def work():
    threading.main_thread().join()
    print(psw.datasets.survey(70_000).lazy().psw.wate("smoker", ["age"], "spend").collect()["n"].item())

threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (done.stdout.strip(), done.stderr) == ("70000", "")

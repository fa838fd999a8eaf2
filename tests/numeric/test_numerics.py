"""The pieces that work on arrays, against NumPy."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numeric.array_blocks import Passes

import polars_psw
from polars_psw._numeric.quantiles import quantiles
from polars_psw._numeric.solver.cholesky import Cholesky


@pytest.mark.parametrize("gather", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_quantiles_are_exact(seed, gather):
    rng = np.random.default_rng(seed)
    x = [rng.standard_cauchy(5000) ** 5, rng.integers(4, size=5000) + 1e13, rng.normal(size=3)][seed % 3]
    counts, wanted = rng.integers(1, 4, len(x)).astype(float), [0, 0.1, 0.25, 0.5, 0.99, 1]
    blocks = list(zip(np.array_split(x, 3), np.array_split(counts, 3), strict=True))
    found = Passes(blocks).run(quantiles(lambda block: block, wanted, gather=gather))
    assert found == pytest.approx(np.quantile(np.repeat(x, counts.astype(int)), wanted), rel=1e-14)


def test_quantiles_of_values_that_round_differently_in_each_pass():
    rng = np.random.default_rng(0)
    x, wanted = rng.random(3000), np.linspace(0, 1, 21)
    plan = quantiles(lambda _: (x * (1 + 3e-16 * rng.normal(size=3000)), np.ones(3000)), wanted, gather=False)
    assert Passes([None]).run(plan) == pytest.approx(np.quantile(x, wanted), rel=1e-13)


def test_the_later_of_dependent_terms_is_skipped():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 150)) * 10.0 ** rng.integers(-2, 2, 150)
    x[:, 7], x[:, 70], x[:, 140] = 0, x[:, 3] - x[:, 69], x[:, 70]
    factor, y = Cholesky(x.T @ x, np.ones(150, dtype=bool)), rng.normal(size=400)
    assert np.flatnonzero(~factor.kept).tolist() == [7, 70, 140]
    assert x @ factor.solve(x.T @ y) == pytest.approx(x @ np.linalg.lstsq(x, y)[0])
    assert factor.inverse() == pytest.approx(factor.solve(np.eye(150)), rel=1e-7, abs=1e-16)


def test_arrays_only():
    sources = (Path(polars_psw.__file__).parent / "_numeric").rglob("*.py")
    imports = [line for source in sources for line in source.read_text("utf-8").splitlines() if "import " in line]
    assert not [
        line for line in imports if "polars" in line.replace("polars_psw._numeric", "").replace("polars_psw._base", "")
    ]


@pytest.mark.slow
def test_importing_loads_no_optional_package():
    script = "import sys, polars_psw; print([*{'pyarrow', 'pandas', 'sklearn', 'altair', 'typer'} & {*sys.modules}])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"

"""The names that docstring examples use."""

import polars as pl
import pytest

import polars_psw as psw


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(pl=pl, psw=psw, people=psw.datasets.survey(2000))

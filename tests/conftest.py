import pytest
from helpers import simulate

from polars_psw._data.sources import source


@pytest.fixture(scope="session")
def toy():
    return simulate()


@pytest.fixture
def small_batches(monkeypatch):
    """With memory_limit=1, the toy data then stream in several batches."""
    monkeypatch.setattr(source, "FEWEST_ROWS", 125)

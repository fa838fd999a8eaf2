import pytest
from altair.utils.schemapi import debug_mode


@pytest.fixture(autouse=True)
def _validate_whole_charts_only():
    """Altair checks each part against its schema as it is made, and then the whole again when it is written."""
    with debug_mode(False):
        yield

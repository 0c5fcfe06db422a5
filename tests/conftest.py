import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, which is not part of the repository."""
    folder = os.environ.get("PYMC_PROJECTED_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PYMC_PROJECTED_DATA does not name the folder of measured data")
    return Path(folder).resolve()

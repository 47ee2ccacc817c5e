import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which are not ours to ship."""
    folder = Path(os.environ.get("STREAMBARY_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "ellipses.npy").exists():
        pytest.skip("the real data sets are absent; set STREAMBARY_DATA to their folder")
    return folder
